"""What each pixel of the detector reads with no coherent light."""

import logging

import numpy as np

from ...kernels.detector import BACKGROUND_CURVATURE, BACKGROUND_SLOPE
from ...kernels.jit import brief_kernel
from ...model.estimate import Fit
from ..annealing import SETTLED_STEP, has_settled
from ..problem import Problem
from ..state import State

log = logging.getLogger(__name__)

FIRST_PASS = 2
"""The first pass that fits the background. Earlier, it would soak up what the object has yet to scatter."""
REGULARISED_PASSES = 5
"""After so many regularised passes it is held, or the object would turn its noise into detail.

A pedestal has none, and stays free: the object would make up for any error in it.
"""


def fit_background(problem: Problem, state: State, fit: Fit, step: float) -> None:
    schedule, background = state.schedule, state.estimate.background
    is_held = (schedule.regularised or 0) >= REGULARISED_PASSES and not problem.loss.is_pedestal
    if schedule.passes >= FIRST_PASS and not is_held and background.size and fit.pixel_sums.size:
        _descend(background, fit.pixel_sums)


def add_background_if_needed(problem: Problem, state: State, fit: Fit, step: float) -> None:
    """Start a background at zero if the large steps have left more misfit than counting explains."""
    schedule, noise = state.schedule, problem.operator.data.statistics.most_noise_misfit
    is_settled = step <= SETTLED_STEP or has_settled(state)  # before that, it would soak up the object
    if is_settled and not state.estimate.background.size and schedule.safe_misfit > noise:
        log.info("more misfit remains than counting noise explains: fitting a detector background too")
        for each in filter(None, (state.estimate, state.previous, state.safe)):
            each.background = np.zeros(problem.operator.scan.frame_shape)


@brief_kernel
def _descend(background: np.ndarray, pixel_sums: np.ndarray) -> None:
    """Half a Gauss-Newton step for each pixel: the probe may be answering the same residual."""
    slopes, curvatures = pixel_sums[BACKGROUND_SLOPE], pixel_sums[BACKGROUND_CURVATURE]
    for row in range(background.shape[0]):
        for col in range(background.shape[1]):
            background[row, col] -= 0.5 * slopes[row, col] / (curvatures[row, col] + 1e-30)
