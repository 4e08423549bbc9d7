"""An object that absorbs nothing."""

import numpy as np

from ...model.estimate import Estimate
from ..problem import Problem


def keep_pure_phase(problem: Problem, estimate: Estimate) -> None:
    for transmission in estimate.slices if problem.pure_phase else ():
        transmission *= 1 / np.maximum(np.abs(transmission), 1e-20)
