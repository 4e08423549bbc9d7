"""What happens at the sample: the wave leaves as probe times object, and returns to each of the two.

Here `waves` holds just one strip, which so stays in the first-level cache.
"""

from typing import NamedTuple

import numpy as np

from .detector import Strip
from .jit import subroutine
from .packs.arithmetic import (
    LANES,
    conj_times,
    dot,
    largest,
    maximum,
    minimum,
    reciprocal,
    sqrt,
    total,
    zeros,
)
from .packs.memory import columns, load, load_as, prefetch, store

# Further columns of the sums per frame.
POSITION_SLOPE = 4  # along rows, then along columns
POSITION_CURVATURE = 6  # the same, then mixed
POSITION_MOMENT = 9  # both slopes with each pixel's share times its row, and then times its column
FRAME_SUMS = 13

_LANE_COLUMNS = np.arange(float(LANES), dtype=np.float32)


class Weight(NamedTuple):
    """A returning wave chi adds step * conj(a) chi / ((1 - alpha) |a|^2 + alpha peak), as in rPIE.

    `a` is the other factor of the exit wave. With the defaults, this is the plain adjoint.
    """

    step: float = 1.0
    alpha: float = 1.0
    peak: float = 1.0
    taper: float = 0.0
    """If not zero, the object's share has the further factor taper |a|, as in the original PIE."""


@subroutine
def illuminate(
    obj: np.ndarray,
    corner: tuple[int, int],
    probe: np.ndarray,
    strip: Strip,
    waves: np.ndarray,
    finds_peak: bool,
) -> float:
    """waves = probe * object. Gives max |object|^2 if asked, and otherwise zero."""
    (first, last, width), peak = strip, zeros(obj)
    obj, probe, waves = columns(obj, corner[1], width), columns(probe, 0, width), columns(waves, 0, width)
    for mode in range(len(waves)):
        for row in range(first, last):
            for col in range(0, width, LANES):
                prefetch(obj, (corner[0] + row + 1, col))
                window = load(obj, (corner[0] + row, col))
                store(waves, (mode, row - first, col), load(probe, (mode, row, col)) * window)
                if finds_peak:
                    peak = maximum(dot(window, window), peak)
    return largest(peak)


@subroutine
def return_to_object(
    target: np.ndarray,
    corner: tuple[int, int],
    probe: np.ndarray,
    strip: Strip,
    waves: np.ndarray,
    weight: Weight,
    pure_phase: bool,
) -> None:
    first, last, width = strip
    target, probe, waves = (
        columns(target, corner[1], width),
        columns(probe, 0, width),
        columns(waves, 0, width),
    )
    step, alpha, peak, taper = weight
    if step == alpha == peak == 1 and not (
        taper or pure_phase
    ):  # the plain adjoint is worth a loop of its own
        for mode in range(len(waves)):
            for row in range(first, last):
                for col in range(0, width, LANES):
                    pixel = (corner[0] + row, col)
                    prefetch(target, (corner[0] + row + 1, col))
                    back = conj_times(load(probe, (mode, row, col)), load(waves, (mode, row - first, col)))
                    store(target, pixel, load(target, pixel) + back)
        return
    tapers = int(minimum(np.ceil(taper), 1))
    for row in range(first, last):
        for col in range(0, width, LANES):
            a = load(probe, (0, row, col))
            back, light = conj_times(a, load(waves, (0, row - first, col))), dot(a, a)
            for mode in range(1, len(waves)):
                a = load(probe, (mode, row, col))
                back += conj_times(a, load(waves, (mode, row - first, col)))
                light += dot(a, a)
            factor = step * reciprocal((1 - alpha) * light + alpha * peak)
            for _ in range(tapers):  # under a plain `if`, LLVM takes the slow root either way
                factor *= taper * sqrt(light)
            pixel = (corner[0] + row, col)
            prefetch(target, (corner[0] + row + 1, col))
            moved = load(target, pixel) + back * factor
            if pure_phase:  # a step of Newton's towards a modulus of one, which never goes beyond it
                moved *= 2 * reciprocal(1 + dot(moved, moved))
            store(target, pixel, moved)


@subroutine
def return_to_probe(
    obj: np.ndarray,
    corner: tuple[int, int],
    strip: Strip,
    waves: np.ndarray,
    weight: Weight,
    target: np.ndarray,
    add: bool,
) -> None:
    """The probe's share, added to a strip or in place of it. That strip may be `waves` itself."""
    first, last, width = strip
    obj, waves, target = columns(obj, corner[1], width), columns(waves, 0, width), columns(target, 0, width)
    step, alpha, peak, _ = weight
    for mode in range(len(waves)):
        for row in range(first, last):
            for col in range(0, width, LANES):
                pixel, a = (mode, row - first, col), load(obj, (corner[0] + row, col))
                back = conj_times(a, load(waves, pixel))
                if alpha == 1:
                    back *= step / peak
                else:
                    back *= step / ((1 - alpha) * dot(a, a) + alpha * peak)
                store(target, pixel, load(target, pixel) + back if add else back)


@subroutine
def return_to_position(
    obj: np.ndarray,
    corner: tuple[int, int],
    probe: np.ndarray,
    strip: Strip,
    waves: np.ndarray,
    height: int,
    below: np.ndarray,
    frame_sums: np.ndarray,
) -> None:
    """The loss's slope and Gauss-Newton curvature: a move changes the wave by probe * grad(object).

    For the strips from last to first. `below` hands on the object's row under each, as it was before PIE
    changed it: a slope against the frame's own step would push every frame the same way.
    """
    first, last, width = strip
    left, obj, right = (
        columns(obj, corner[1] - 1, width),
        columns(obj, corner[1], width),
        columns(obj, corner[1] + 1, width),
    )
    probe, waves = columns(probe, 0, width), columns(waves, 0, width)
    below, kept_row = columns(below, 0, width), last if last < height else -1
    slope_row = slope_col = curvature_row = curvature_col = mixed = zeros(obj)
    row_down = row_across = col_down = col_across = zeros(obj)
    lanes = load_as(_LANE_COLUMNS, (0,), zeros(obj))
    for mode in range(len(waves)):
        for row in range(first, last):
            for col in range(0, width, LANES):
                y = corner[0] + row
                a, chi = load(probe, (mode, row, col)), load(waves, (mode, row - first, col))
                under = load(below, (0, col)) if row + 1 == kept_row else load(obj, (y + 1, col))
                down = a * (under - load(obj, (y - 1, col)))
                across = a * (load(right, (y, col)) - load(left, (y, col)))
                by_row, by_col, cols = dot(down, chi), dot(across, chi), lanes + col
                slope_row, slope_col = slope_row + by_row, slope_col + by_col
                row_down, row_across = row_down + by_row * row, row_across + by_col * row
                col_down, col_across = col_down + by_row * cols, col_across + by_col * cols
                curvature_row += dot(down, down)
                curvature_col += dot(across, across)
                mixed += dot(down, across)
    for col in range(0, width, LANES):
        store(below, (0, col), load(obj, (corner[0] + first, col)))
    frame_sums[POSITION_SLOPE] += total(slope_row) / 2
    frame_sums[POSITION_SLOPE + 1] += total(slope_col) / 2
    frame_sums[POSITION_CURVATURE] += total(curvature_row) / 4
    frame_sums[POSITION_CURVATURE + 1] += total(curvature_col) / 4
    frame_sums[POSITION_CURVATURE + 2] += total(mixed) / 4
    frame_sums[POSITION_MOMENT] += total(row_down) / 2
    frame_sums[POSITION_MOMENT + 1] += total(row_across) / 2
    frame_sums[POSITION_MOMENT + 2] += total(col_down) / 2
    frame_sums[POSITION_MOMENT + 3] += total(col_across) / 2
