"""Where each frame was really taken."""

import math
from itertools import product

import numpy as np

from ...kernels.detector import ERROR, SIGNAL
from ...kernels.jit import brief_kernel
from ...kernels.sample import POSITION_CURVATURE, POSITION_SLOPE
from ...kernels.statistics import LIT
from ...model.estimate import Fit
from ...model.operator import Operator
from ...model.residuals import restricted
from ..problem import Problem
from ..state import State

MOST_MOVE_PX = 0.5
"""A frame's longest move in a pass. The slope is that of neighbouring pixels, and says nothing beyond."""
MOST_GLOBAL_PX = 2
"""The longest move in a step of the whole scan, whose middle shows the way for its rim."""
FIRST_SINGLE_PASS = 2
"""The first pass that moves single frames. Earlier, the object can place only the whole scan."""
DAMPING = 0.01
"""The share of the mean curvature that is added to each, to hold frames where the object shows little."""
CHANCE = 0.75
"""The most that noise alone gives a slope's square over its curvature, in variances of a reading.

In simulation it gives 0.2 to 0.6, for a detector sees but half of a wave's change, and less in the dark.
"""
HARMFUL_PX = 0.15
"""The noise in one step that does harm: more adds up to a walk of a pixel, which the object follows."""
PASSES_PER_JUMP = 8
"""A jump needs some passes to settle before its frame is judged again."""
STRAY_MISFIT = 3
"""A frame is a stray with so many times the median misfit. Noise and contrast spread the misfits by less."""
FRAMES_PER_STRAY = 30
"""One in so many frames may jump. Each costs 81 trials, so more would outlast the passes between jumps."""
JUMPS_PX = np.array(list(product(np.arange(-8.0, 9, 2), repeat=2)))
"""(81, 2) the jumps that a stray tries. Descent covers the pixel between two of them."""


def move_positions(problem: Problem, state: State, fit: Fit, step: float) -> None:
    """A Gauss-Newton step: at first for the scan as a whole, and then for each frame."""
    positions_px, step = state.estimate.positions_px, 2 * math.sqrt(min(step, 1))
    if state.schedule.regularised is not None:  # no frame has moved the object toward itself
        step /= 2
    if state.schedule.passes >= FIRST_SINGLE_PASS:
        step *= _trusted_share(fit.frame_sums, problem.operator.data.statistics.pixels[LIT].sum())
        _move(positions_px, fit.frame_sums, step, np.empty(len(fit.frame_sums)))
    else:
        positions_px += _affine_moves(positions_px, step, fit.frame_sums)


def _trusted_share(sums: np.ndarray, lit_readings: float) -> float:
    """The share of a step to take: all but the noise's share of the slopes' power, where that does harm."""
    slopes, curvatures = sums[:, POSITION_SLOPE:POSITION_CURVATURE], sums[:, POSITION_CURVATURE:][:, :2]
    variance, curvature = sums[:, ERROR].sum() / lit_readings + 1e-150, curvatures.mean()
    power = (slopes**2 / (curvatures + DAMPING * curvature + 1e-150)).mean()
    noise_share = CHANCE * variance / max(power, CHANCE * variance)
    return float(1 - noise_share / (1 + min(HARMFUL_PX**2 * curvature / variance, 1e9) ** 2))


def _affine_moves(positions_px: np.ndarray, step: float, sums: np.ndarray) -> np.ndarray:
    """(N, 2): the frames' moves in a Gauss-Newton step on the whole scan's rotation, stretches and shear."""
    curvatures = sums[:, POSITION_CURVATURE : POSITION_CURVATURE + 2].mean(axis=1) + 1e-150
    offsets_px = positions_px - np.average(positions_px, axis=0, weights=curvatures)
    normal = np.einsum("n,ni,nj->ij", curvatures, offsets_px, offsets_px)
    slopes = np.einsum("ni,nj->ij", offsets_px, sums[:, POSITION_SLOPE:POSITION_CURVATURE])
    moves_px = np.einsum("ni,ij->nj", offsets_px, -step * np.linalg.pinv(normal) @ slopes)
    return moves_px / max(np.abs(moves_px).max() / MOST_GLOBAL_PX, 1)


def jump_strays(problem: Problem, state: State, fit: Fit, step: float) -> None:
    """Try jumps for the frames that fit far worse than most: descent has trapped them."""
    if (state.schedule.passes + 1) % PASSES_PER_JUMP:
        return
    operator = problem.operator
    totals = operator.data.statistics.frame_totals
    scales = np.where(totals > 0, np.maximum(totals, fit.frame_sums[:, SIGNAL]), np.inf)
    misfits = fit.frame_sums[:, ERROR] / scales
    is_stray = misfits > STRAY_MISFIT * np.median(misfits[totals > 0])
    count = min(is_stray.sum(), 1 + len(misfits) // FRAMES_PER_STRAY)
    strays, at_once = np.argsort(-misfits)[:count], operator.data.most_in_subset
    for first in range(0, count, at_once):
        _jump(operator, state, strays[first : first + at_once])


def _jump(operator: Operator, state: State, strays: np.ndarray) -> None:
    """Move each of these frames by the one of `JUMPS_PX` at which it fits best."""
    few, trial = restricted(operator, estimate := state.estimate, strays)
    room_px, errors = np.subtract(estimate.object.shape, estimate.probe.shape[1:]), []
    for jump_px in JUMPS_PX:
        trial.positions_px = np.clip(estimate.positions_px[strays] + jump_px, 1, room_px - 1)
        errors.append(few.sweep(trial).frame_sums[:, ERROR])
    jumps_px = JUMPS_PX[operator.comm.broadcast(np.argmin(errors, axis=0))]
    for each in filter(None, (estimate, state.previous)):  # so a jump has no momentum
        each.positions_px[strays] += jumps_px


@brief_kernel
def _move(positions_px: np.ndarray, sums: np.ndarray, step: float, moves_px: np.ndarray) -> None:
    """A damped Gauss-Newton step for each frame, in place. `moves_px` is (N,) scratch."""
    count, damping = len(sums), 1e-150
    for k in range(count):
        damping += DAMPING * (sums[k, POSITION_CURVATURE] + sums[k, POSITION_CURVATURE + 1]) / count
    for axis in range(2):
        mean_px = 0.0
        for k in range(count):
            slope, other_slope = sums[k, POSITION_SLOPE + axis], sums[k, POSITION_SLOPE + 1 - axis]
            own, other = (
                sums[k, POSITION_CURVATURE + axis] + damping,
                sums[k, POSITION_CURVATURE + 1 - axis] + damping,
            )
            mixed = sums[k, POSITION_CURVATURE + 2]
            moves_px[k] = -step * (other * slope - mixed * other_slope) / (own * other - mixed * mixed)
            mean_px += moves_px[k] / count
        for k in range(count):  # the whole scan stays put
            positions_px[k, axis] += min(max(moves_px[k] - mean_px, -MOST_MOVE_PX), MOST_MOVE_PX)
