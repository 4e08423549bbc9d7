"""The scan's axes under a beam that may not be round.

Rays cross the object at their angle times the defocus. If that differs by direction, as behind two mirrors,
a round beam on a turned or mirrored scan scores nearly as well. Only a reconstruction tells the two apart.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .angle import refined_angle
from .axes import Axes, at_peak
from .focus import FocusSearch
from .probe_guess import FocalSeries
from .trials import Trial, Trials

PASSES, EXPLAINED = 10, 0.01
"""Of a trial. If the first leaves no more of the signal unexplained, it stands."""
BEHIND = 2
"""Times the least misfit. Trials within that go on as long again: a slow one can still win."""
GAIN = 0.98
"""Other axes must leave less than this share of the misfit, or noise would choose them."""


class _Fit(NamedTuple):
    axes: Axes
    trial: Trial


def tried_axes(
    trials: Trials, wider: Trials, series: FocalSeries, proposals: Sequence[tuple[Axes, np.ndarray]]
) -> tuple[Axes, float]:
    """From the best axes and round probe of each mirror sense, the better first. `wider` has more frames.

    Also gives the winner's misfit over that of the other sense; or one, if that was not tried.
    """

    def refined(axes: Axes, trial: Trial) -> Axes:
        return refined_angle(wider, trial.probe, axes, trial.misfit)

    def fit(axes: Axes, probe: np.ndarray) -> _Fit:
        (trial := wider.searching(probe, axes.matrix)).run(PASSES)
        return _Fit(axes, trial)

    first, agreed = fit(*proposals[0]), trials.whole.comm.broadcast
    if agreed(first.trial.residuals().unexplained < EXPLAINED):
        return refined(*first), 1.0
    fits = [first, fit(*proposals[1])]
    for axes, _ in proposals:
        search = FocusSearch(series, trials, axes.matrix)
        probe = search.probe_at(search.best_of_all())
        fits.append(fit(at_peak(wider.agreement, probe, axes), probe))
    least = min(each.trial.misfit for each in fits)
    for each in fits:
        if agreed(each.trial.misfit < BEHIND * least):
            each.trial.run(PASSES)
    misfits = [each.trial.misfit * (GAIN if each is first else 1) for each in fits]
    best = fits[agreed(int(np.argmin(misfits)))]
    rival = min(each.trial.misfit for each in fits if each.axes.mirrored != best.axes.mirrored)
    return refined(*best), best.trial.misfit / (rival or 1)
