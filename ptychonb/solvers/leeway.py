"""How finely a pass must place its frames.

A fractional position costs two FFTs more. Frames whose positions are rounded to the same fractions share
those, so a pass rounds them as far as the misfit hides.
"""

import math
from dataclasses import replace

from .problem import Problem
from .state import State

STEPS = 2.0
"""In a pixel, if the loss equals the object's variance.

Rounding to 1 / n adds about (2 pi f / n)^2 / 12 of that variance to the loss, for detail of f cycles in a
pixel. With f = 0.15, that is 2 % of the loss.
"""
GROUP, COARSEST, FINEST = 16, 5, 13
"""The steps are no coarser than gives groups of so many frames, as far as these bounds allow."""
FEWEST_IN_GROUP = 2
"""On average. Fewer would save too little."""


def with_rounding(problem: Problem, state: State) -> Problem:
    """Positions that are being refined are left as they are."""
    schedule, frames = state.schedule, len(problem.operator.scan)
    if problem.refine_positions or not schedule.safe_loss > 0:
        return problem
    needed = STEPS * math.sqrt(schedule.variance / schedule.safe_loss)
    return replace(problem, subpixels=subpixels_for(frames, needed))


def subpixels_for(frames: int, least: float = 0.0) -> int:
    """An odd number of steps from `least` up, which so divide a pixel evenly; or zero, if none would pay."""
    steps = math.ceil(max(least, COARSEST, min(math.sqrt(frames / GROUP) - 1, FINEST))) | 1
    return steps if FEWEST_IN_GROUP * steps**2 <= frames else 0
