"""Whether the frames have a bias: what the pixels read with no coherent light."""

from collections.abc import Callable, Sequence

import numpy as np

from .flat import Bias
from .haze import find_haze
from .trials import Trial, Trials

PERCENTILE = 10
"""Of the mean frame. Even a wide beam leaves that many pixels dark."""
SHARES = (0.02, 0.99)
"""Of the mean reading. A smaller bias harms only a weak object, and is then a haze. More leaves no beam."""
MISFIT = 0.9
"""With a bias, a trial must end below this share of the misfit without: trials differ by less."""
OVERFILLED_MISFIT = 2 / 3
"""Or this, if the beam leaves no pixel dark: so high a level then harms more than a small bias."""
EVEN_MISFIT = 1.1
"""Or below this, if the level is even, as scattering seldom is. At a low dose, an object fits it as well."""
BLOCKS, EVEN = 12, 0.75
"""The mean frame is cut into so many a side. Its darkest tenth is even if it has this share of the median."""
BEAM = 0.5
"""Of the brightest block, at most. A frame that is even throughout shows no beam to set a bias apart from."""


def find_bias(
    trials: Trials, guess: Callable[[Bias], Sequence[np.ndarray]], may_be_hazy: bool, is_overfilled: bool
) -> Bias:
    """`guess` gives the probes that would suit one."""
    operator = trials.whole
    mean_frame, gain = operator.data.statistics.mean_frame, operator.scan.gain
    readings = mean_frame if gain is None else mean_frame * gain
    level = _even_level(readings) if operator.scan.geometry.propagation == "far" else 0.0
    floor = level or float(np.percentile(readings, PERCENTILE))
    is_large = SHARES[0] < floor / readings.mean() < SHARES[1]
    if may_be_hazy and not (level and is_large) and (haze := find_haze(operator)) is not None:
        return haze
    if not is_large:
        return 0.0

    def tried(bias: float) -> Trial:
        own, guesses = trials.with_bias(bias), guess(bias)
        return own.short(guesses[own.agreement.best_of(guesses) if len(guesses) > 1 else 0])

    plain, biased = tried(0.0), tried(floor)
    most = EVEN_MISFIT if level else OVERFILLED_MISFIT if is_overfilled else MISFIT
    is_better = biased.misfit < most * plain.misfit
    if is_better and not level:  # a bias also shortens the steps, and that alone lowers a noisy misfit
        is_better = biased.residuals().unexplained < plain.residuals().unexplained
    return operator.comm.broadcast(floor if is_better else 0.0)


def _even_level(readings: np.ndarray) -> float:
    """That of the darker half of the frame, if it is even; or zero."""
    rows, cols = (max(side // BLOCKS, 1) for side in readings.shape)
    blocks = readings[: len(readings) // rows * rows, : readings.shape[1] // cols * cols]
    blocks = blocks.reshape(len(readings) // rows, rows, -1, cols).mean(axis=(1, 3))
    darkest, median = np.percentile(blocks, (PERCENTILE, 50))
    return float(median) if EVEN * median < darkest and median < BEAM * blocks.max() else 0.0
