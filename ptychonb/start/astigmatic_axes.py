"""The scan's axes under a beam that may not be round.

Rays cross the object at their angle times the defocus. If that differs by direction, as behind two mirrors,
a round beam on a turned or mirrored scan scores nearly as well. Only a reconstruction tells the two apart.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .axes import Axes, at_peak
from .focus import FocusSearch
from .probe_guess import FocalSeries
from .trials import Trial, Trials

PASSES, EXPLAINED = 10, 0.01
"""Of a trial. If the first leaves no more of the signal unexplained, it stands."""
STEPS_DEG, MOST_STEPS = (8, 4, 2, 1), 3
"""By which the winner is turned, each so often."""
GAIN = 0.98
"""Of the misfit. A turn must bring it below that, or noise would lead it."""


@dataclass(frozen=True)
class _Fit:
    misfit: float
    axes: Axes
    probe: np.ndarray


def tried_axes(
    trials: Trials, wider: Trials, series: FocalSeries, proposals: Sequence[tuple[Axes, np.ndarray]]
) -> tuple[Axes, float]:
    """From the best axes and round probe of each mirror sense, the better first. `wider` has more frames.

    Also gives the winner's misfit over that of the other sense; or one, if that was not tried.
    """

    def trial(axes: Axes, probe: np.ndarray) -> Trial:
        (each := wider.searching(probe, axes.matrix)).run(PASSES)
        return each

    def fit(axes: Axes, probe: np.ndarray) -> _Fit:
        return _Fit(trial(axes, probe).misfit, axes, probe)

    first = trial(*proposals[0])
    if trials.whole.comm.broadcast(first.residuals().unexplained < EXPLAINED):
        return proposals[0][0], 1.0
    fits, best_of = (
        [_Fit(first.misfit, *proposals[0]), fit(*proposals[1])],
        partial(min, key=lambda f: f.misfit),
    )
    for axes, _ in proposals:
        search = FocusSearch(series, trials, axes.matrix)
        probe = search.probe_at(search.best_of_all())
        fits.append(fit(at_peak(wider.agreement, probe, axes), probe))
    best = best_of(fits)
    rival = best_of(each for each in fits if each.axes.mirrored != best.axes.mirrored)
    for step_deg in STEPS_DEG:
        for _ in range(MOST_STEPS):
            turned = best_of(fit(best.axes.turned(way * step_deg), best.probe) for way in (-1, 1))
            if not turned.misfit < GAIN * best.misfit:
                break
            best = turned
    is_square = GAIN * fit(best.axes.square, best.probe).misfit < best.misfit
    return best.axes.square if is_square else best.axes, best.misfit / (rival.misfit or 1)
