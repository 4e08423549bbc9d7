"""A probe that varies along the scan.

Frame n's first mode is probe[0] + sum_k weights[n, k] components[k].
"""

from typing import NamedTuple

import numpy as np

from .detector import Strip
from .jit import subroutine
from .packs.arithmetic import LANES, conj_times, dot, total, zeros
from .packs.memory import columns, load, store
from .sample import FRAME_SUMS

# Further columns of the sums per frame. Component k's are 2 k further on.
COMPONENT_SLOPE = FRAME_SUMS  # Re <component * window, chi>, with the component shifted as the probe is
COMPONENT_CURVATURE = FRAME_SUMS + 1  # |component * window|^2, to the nearest pixel


class Variation(NamedTuple):
    """The arrays are empty if the probe does not vary."""

    components: np.ndarray
    """(K, ...) encoded as the probe is."""
    intensities: np.ndarray
    """(K, H, W) their squared moduli at the sample."""
    weights: np.ndarray
    """(N, K)."""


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
def return_to_first_mode(
    obj: np.ndarray,
    corner: tuple[int, int],
    strip: Strip,
    waves: np.ndarray,
    variation: Variation,
    returned: np.ndarray,
    frame_sums: np.ndarray,
) -> None:
    """Keep the strip's conj(window) chi in `returned`, and add its share of each curvature."""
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
                    store(returned, (0, row, col), conj_times(window, load(waves, (0, row - first, col))))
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
