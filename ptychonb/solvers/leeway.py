"""How exact a pass must be.

A fractional position costs two FFTs more. A smooth probe can be interpolated instead, and frames whose
positions are rounded to the same fractions share those FFTs. A pass does either as far as the misfit hides.
"""

import math
from dataclasses import replace

from ..model.sweep import Leeway
from .problem import Problem
from .state import NO_LOSS_YET, State

OF_JITTER = 0.2
"""Interpolating the probe may get this much of the light wrong, times the loss and the step.

PIE's steps put half as much noise into the probe.
"""
OF_VARIANCE = 0.003
"""It may never get more than this share of what the object scatters wrong, however noisy the frames."""
STEPS = 2.0
"""The steps per pixel to which positions are rounded, if the loss equals the object's variance.

Rounding to 1 / n adds about (2 pi f / n)^2 / 12 of that variance to the loss, for detail of f cycles in a
pixel. With f = 0.15, that is 2 % of the loss.
"""
GROUP, COARSEST, FINEST = 16, 5, 13
"""Rounding is no coarser than gives groups of `GROUP` frames, within these bounds on the steps per pixel."""
FEWEST_IN_GROUP, ENOUGH_IN_GROUP = 2, 6
"""The mean size of a group from which rounding saves enough, and from which it beats interpolating."""


def with_leeway(problem: Problem, state: State, shares: int = 1) -> Problem:
    """The problem with the shortcuts that its misfit hides, for sweeps over one of `shares` of the frames.

    Positions that are being refined are not rounded.
    """
    schedule, frames = state.schedule, len(problem.operator.scan) // shares
    loss = schedule.safe_loss if schedule.safe_loss < NO_LOSS_YET else min(state.misfits, default=0)
    if not loss > 0:
        return problem
    needed = STEPS * math.sqrt(schedule.variance / loss)
    subpixels = 0 if problem.refine_positions else subpixels_for(frames, needed)
    error = min(OF_JITTER * loss * min(schedule.step, 1), OF_VARIANCE * schedule.variance)
    # The first step is judged by a thousandth of the loss.
    is_first = not (schedule.passes or state.is_large)
    is_on_trial = is_first or (schedule.first_loss < NO_LOSS_YET and not schedule.has_gained)
    if is_on_trial or 0 < ENOUGH_IN_GROUP * subpixels**2 <= frames:
        error = 0.0
    return replace(problem, leeway=Leeway(subpixels, error))


def subpixels_for(frames: int, least: float = 0.0) -> int:
    """The steps per pixel to round positions to, from `least` up; or zero, if rounding would not pay.

    The number is odd, so that the steps divide a pixel evenly.
    """
    steps = math.ceil(max(least, COARSEST, min(math.sqrt(frames / GROUP) - 1, FINEST))) | 1
    return steps if FEWEST_IN_GROUP * steps**2 <= frames else 0
