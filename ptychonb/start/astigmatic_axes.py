"""The scan's axes under a beam that may not be round.

Rays cross the object at their angle times the defocus. If that differs by direction, as behind two mirrors,
a round beam on a turned or mirrored scan scores nearly as well. Only a reconstruction tells the two apart.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .axes import Axes, at_peak
from .focus import FocusSearch
from .probe_guess import FocalSeries
from .trials import Trial, Trials

PASSES, EXPLAINED = 10, 0.01
"""Of a trial. If the first leaves no more of the signal unexplained, it stands."""
STEPS_DEG, MOST_STEPS = (8, 4, 2, 1), 3
"""The winner is turned by each of these angles while that gains, up to so many times."""
GAIN = 0.98
"""Other axes must leave less than this share of the misfit, or noise would choose them."""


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
    fits = [_Fit(first.misfit, *proposals[0]), fit(*proposals[1])]
    for axes, _ in proposals:
        search = FocusSearch(series, trials, axes.matrix)
        probe = search.probe_at(search.best_of_all())
        fits.append(fit(at_peak(wider.agreement, probe, axes), probe))
    best = proposed = _challenged(*fits)
    for step_deg in STEPS_DEG:
        for _ in range(MOST_STEPS):
            held = best
            best = _challenged(held, *(fit(held.axes.turned(way * step_deg), held.probe) for way in (-1, 1)))
            if best is held:
                break
    if best is not proposed:  # the score has had its say on a square angle, but these steps have not
        best = _challenged(fit(best.axes.square, best.probe), best)
    rival = min(each.misfit for each in fits if each.axes.mirrored != best.axes.mirrored)
    return best.axes, best.misfit / (rival or 1)


def _challenged(holder: _Fit, *others: _Fit) -> _Fit:
    best = min(others, key=lambda each: each.misfit)
    return best if best.misfit < GAIN * holder.misfit else holder
