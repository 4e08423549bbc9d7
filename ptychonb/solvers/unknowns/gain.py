"""Each pixel's response.

The probe can mimic it in the mean frame, but not in what the object does to that.
"""

from ...kernels.detector import EXPECTED
from ...kernels.statistics import SUM
from ...model.estimate import Fit
from ...scan.statistics import typical_intensity
from ..problem import Problem
from ..state import State

FIRST_PASS = 2
"""The first pass that fits the gain. Earlier, it would soak up what the object has yet to scatter."""
PRIOR_SHARE, PRIOR_COUNTS = 0.003, 300
"""A pixel's gain stays near one unless it has this share of a bright pixel's light, and so many counts."""


def fit_gain(problem: Problem, state: State, fit: Fit, step: float) -> None:
    """gain = (sum y + prior) / (sum m / gain + prior), the likeliest for counts."""
    gain, statistics = state.estimate.gain, problem.operator.data.statistics
    if gain.size and state.schedule.passes >= FIRST_PASS:
        seen = statistics.pixels[SUM]
        prior = max(PRIOR_SHARE * typical_intensity(seen), PRIOR_COUNTS * statistics.one_count)
        gain[...] = (seen + prior) / (fit.pixel_sums[EXPECTED] / gain + prior)
