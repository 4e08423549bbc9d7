"""Each frame's intensity."""

import numpy as np

from ...kernels.detector import ERROR, SIGNAL
from ...model.estimate import Fit
from ..problem import Problem
from ..state import State

FIRST_PASS = 3
"""Before it, the factors would take the object's absorption for the source's."""
MOST_CHANGE = 1.25
"""In a pass. The object has to follow."""


def scale_frames(problem: Problem, state: State, fit: Fit, step: float) -> None:
    """Half of the way to each frame's best factor, whose root is sum sqrt(model data) / sum model."""
    scale, totals = state.estimate.frame_scale, problem.operator.data.statistics.frame_totals
    if scale.size and state.schedule.passes >= FIRST_PASS:
        signal = fit.frame_sums[:, SIGNAL]
        root = np.divide(
            signal + totals - fit.frame_sums[:, ERROR], 2 * signal, np.ones_like(scale), where=signal > 0
        )
        scale *= np.clip(root, 1 / MOST_CHANGE, MOST_CHANGE)
        scale /= np.average(scale, weights=totals)
