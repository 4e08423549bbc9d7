"""A probe that varies along the scan.

Frame n's first mode is probe[0] + sum_k weights[n, k] components[k]. All its modes are then shifted, and
tilted by exp(i u t), with t the frame's tilt in detector pixels and u = 2 pi (r - side // 2) / side.
"""

from typing import NamedTuple

import numpy as np

from .detector import Strip
from .jit import subroutine
from .packs.arithmetic import LANES, conj_times, dot, times_i, total, zeros
from .packs.memory import columns, load, store
from .sample import FRAME_SUMS
from .shifts import phasor

# Further columns of the sums per frame, each pair for rows and then columns.
TILT_SLOPE = FRAME_SUMS  # Re <i u probe * window, chi>
TILT_CURVATURE = FRAME_SUMS + 2  # |u probe * window|^2
# Component k's are 2 k further on.
COMPONENT_SLOPE = FRAME_SUMS + 4  # Re <component * window, chi>, with the component moved as the probe is
COMPONENT_CURVATURE = FRAME_SUMS + 5  # |component * window|^2, to the nearest pixel


class Variation(NamedTuple):
    components: np.ndarray
    """(K, ...) encoded as the probe is."""
    intensities: np.ndarray
    """(K, H, W) their squared moduli at the sample."""
    weights: np.ndarray
    """(N, K)."""
    tilts_px: np.ndarray
    """(N, 2)."""
    angles: np.ndarray
    """(2, longer side) u along rows and along columns."""


@subroutine
def vary(probe: np.ndarray, variation: Variation, frame: int, varied: np.ndarray) -> None:
    """The frame's own modes, into `varied`."""
    for mode in range(len(probe)):
        for row in range(probe.shape[1]):
            for col in range(0, probe.shape[2], LANES):
                wave = load(probe, (mode, row, col))
                for k in range(len(variation.components) if mode == 0 else 0):
                    wave += load(variation.components, (k, row, col)) * variation.weights[frame, k]
                store(varied, (mode, row, col), wave)


@subroutine
def tilt_ramps(variation: Variation, frame: int, ramps: np.ndarray) -> None:
    """exp(i u t), along rows and along columns."""
    for axis in range(2):
        angles, tilt_px = variation.angles[axis], variation.tilts_px[frame, axis]
        term, turn = phasor(angles[0] * tilt_px), phasor((angles[1] - angles[0]) * tilt_px)
        for k in range(len(angles)):
            ramps[axis, k] = term
            term *= turn


@subroutine
def tilt_strip(waves: np.ndarray, offset: int, ramps: np.ndarray, strip: Strip, undo: np.bool) -> None:
    """In place. The strip's rows are `offset` further down in `waves`."""
    first, last, width = strip
    waves, across = columns(waves, 0, width), columns(ramps, 0, width)
    for mode in range(len(waves)):
        for row in range(first, last):
            for col in range(0, width, LANES):
                pixel = (mode, row + offset, col)
                ramp, wave = ramps[0, row] * load(across, (1, col)), load(waves, pixel)
                store(waves, pixel, conj_times(ramp, wave) if undo else ramp * wave)


@subroutine
def return_to_tilt(
    obj: np.ndarray,
    corner: tuple[int, int],
    probe: np.ndarray,
    strip: Strip,
    waves: np.ndarray,
    angles: np.ndarray,
    frame_sums: np.ndarray,
) -> None:
    first, last, width = strip
    obj, probe, waves = columns(obj, corner[1], width), columns(probe, 0, width), columns(waves, 0, width)
    across = columns(angles, 0, width)
    slope_row = slope_col = curvature_row = curvature_col = zeros(obj)
    for mode in range(len(waves)):
        for row in range(first, last):
            for col in range(0, width, LANES):
                turned = times_i(load(probe, (mode, row, col)) * load(obj, (corner[0] + row, col)))
                slope, curvature = dot(turned, load(waves, (mode, row - first, col))), dot(turned, turned)
                u, v = angles[0, row], load(across, (1, col))
                slope_row, curvature_row = slope_row + slope * u, curvature_row + curvature * (u * u)
                slope_col, curvature_col = slope_col + slope * v, curvature_col + curvature * v * v
    frame_sums[TILT_SLOPE] += total(slope_row)
    frame_sums[TILT_SLOPE + 1] += total(slope_col)
    frame_sums[TILT_CURVATURE] += total(curvature_row)
    frame_sums[TILT_CURVATURE + 1] += total(curvature_col)


@subroutine
def return_to_first_mode(
    obj: np.ndarray,
    corner: tuple[int, int],
    strip: Strip,
    waves: np.ndarray,
    variation: Variation,
    ramps: np.ndarray,
    returned: np.ndarray,
    frame_sums: np.ndarray,
) -> None:
    """Keep the strip's conj(tilt window) chi in `returned`, and add its share of each curvature."""
    first, last, width = strip
    obj, waves, returned = (
        columns(obj, corner[1], width),
        columns(waves, 0, width),
        columns(returned, 0, width),
    )
    for k in range(len(variation.intensities)):
        curvature = zeros(obj)
        for row in range(first, last):
            for col in range(0, width, LANES):
                window = load(obj, (corner[0] + row, col))
                curvature += dot(window, window) * load(variation.intensities, (k, row, col))
                if k == 0:
                    tilted = ramps[0, row] * load(ramps, (1, col)) * window
                    store(returned, (0, row, col), conj_times(tilted, load(waves, (0, row - first, col))))
        frame_sums[COMPONENT_CURVATURE + 2 * k] += total(curvature)


@subroutine
def return_to_components(
    returned: np.ndarray,
    scale: float,
    variation: Variation,
    frame: int,
    frame_sums: np.ndarray,
    component_sum: np.ndarray,
) -> None:
    """`returned[0]` is encoded as they are, and `scale` makes its products those at the sample."""
    components = variation.components
    returned = columns(returned, 0, components.shape[2])
    for k in range(len(components)):
        slope, weight = zeros(components), variation.weights[frame, k]
        for row in range(components.shape[1]):
            for col in range(0, components.shape[2], LANES):
                pixel, back = (k, row, col), load(returned, (0, row, col))
                slope += dot(load(components, pixel), back)
                if component_sum.size:
                    store(component_sum, pixel, load(component_sum, pixel) + back * weight)
        frame_sums[COMPONENT_SLOPE + 2 * k] += scale * total(slope)
