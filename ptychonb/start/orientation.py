"""Finds how the scan's axes lie against the detector's: swapped, flipped or turned."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..scan import Scan
from .agreement import Agreement
from .angle import refined_angle
from .astigmatic_axes import tried_axes
from .axes import Axes, at_peak
from .flat import AS_GIVEN
from .probe_guess import FocalSeries
from .trials import Trials
from .twin import electrons_twin, photons_twin

log = logging.getLogger(__name__)

_GIVEN = Axes(False, 0)
_STEP_DEG = 15  # the agreement's peak is about twice as wide
_CLEAR = 0.8  # a rival that scores less than this share of the best is beaten
_REVERSED = 0.7  # reversed axes must fit better by this factor
_HARMLESS_MISFIT = 1e-3  # and by this much, or both fit
_LONGEST_ELECTRON_M = 12e-12  # from 10 kV up; photons would need 100 keV


class _Scores(NamedTuple):
    candidates: list[Axes]
    agreement: Agreement
    scores: np.ndarray
    """(candidates, probes)."""
    is_clear: bool

    @property
    def beats_given(self) -> bool:
        given = self.scores[self.candidates.index(_GIVEN)]
        return bool(self.is_clear and given.max() < _CLEAR * self.scores.max())


def has_electrons(scan: Scan) -> bool:
    return scan.geometry.wavelength_m < _LONGEST_ELECTRON_M


def find_axes(trials: Trials, probes: Sequence[np.ndarray], has_twin: bool, trust_given: bool) -> np.ndarray:
    """The best axes with the best of the probes. With a twin, half a turn more fits equally well.

    Axes that are trusted stay as they are unless others win clearly.
    """
    reach_deg = 90 if has_twin else 180
    found = _coarse_scores(trials, probes, reach_deg)
    candidates, agreement, scores, is_clear = found
    if trust_given and not trials.whole.comm.broadcast(found.beats_given):  # or ranks could part ways
        return AS_GIVEN
    # More frames, because a stage's local errors look like a turn of a degree or two.
    wider = trials.with_frames(4 * trials.most_frames)
    agreement = max(agreement, wider.agreement, key=len)

    def proposal(*mirrored: bool) -> tuple[Axes, np.ndarray]:
        allowed = np.where([[each.mirrored in mirrored] for each in candidates], scores, -np.inf)
        row, col = np.unravel_index(allowed.argmax(), scores.shape)
        return at_peak(agreement, probe := probes[int(col)], candidates[row], trials.is_faint), probe

    axes, probe = proposal(False, True)
    share = _rivals_share(found, axes, reach_deg)
    is_electrons = has_electrons(trials.whole.scan)
    may_try = not (trials.is_faint or (is_electrons and trials.whole.slab))  # no thin trial fits a crystal
    if may_try and isinstance(probes, FocalSeries) and not is_electrons:
        tried, by_trial = tried_axes(trials, wider, probes, [(axes, probe), proposal(not axes.mirrored)])
        axes, share = tried, min(share, by_trial) if tried.mirrored == axes.mirrored else by_trial
    elif may_try:
        axes = refined_angle(wider, probe, axes)
    if has_twin:
        axes, why = (
            electrons_twin(agreement, probe, axes) if is_electrons else photons_twin(wider, probe, axes)
        )
    _report(axes, share, is_win=is_clear and share < _CLEAR)
    if has_twin:
        log.info(
            "half a turn more fits as well and conjugates the object: "
            "only --probe or --defocus can decide (%s)",
            why,
        )
    return axes.matrix


def _rivals_share(found: _Scores, best: Axes, reach_deg: int) -> float:
    """Of the highest score, that of the best candidate on another peak."""

    def is_rival(other: Axes) -> bool:
        apart_deg = abs((other.angle_deg - best.angle_deg + reach_deg) % (2 * reach_deg) - reach_deg)
        return other.mirrored != best.mirrored or apart_deg > 2 * _STEP_DEG

    rival = found.scores[[is_rival(each) for each in found.candidates]].max()
    return float(max(rival, 0) / max(found.scores.max(), 1e-30))


def _report(axes: Axes, share: float, is_win: bool) -> None:
    mirrored, angle_deg = axes
    log.log(
        logging.INFO if is_win else logging.WARNING,
        "the scan fits best %s and turned by %g degrees (--scan-axes=%s --scan-rotation=%gdeg on what was "
        "read); the best rival does %.0f %% as well%s",
        "with x reversed" if mirrored else "unmirrored",
        angle_deg,
        "y,-x" if mirrored else "y,x",
        angle_deg,
        100 * share,
        "" if is_win else ", so this is not a clear win",
    )


def fit_other_axes_better(trials: Trials, probes: Sequence[np.ndarray], has_twin: bool) -> bool:
    return _coarse_scores(trials, probes, 90 if has_twin else 180).beats_given


def _coarse_scores(trials: Trials, probes: Sequence[np.ndarray], reach_deg: int) -> _Scores:
    angles_deg = range(_STEP_DEG - reach_deg, reach_deg + 1, _STEP_DEG)
    candidates = [Axes(mirrored, angle_deg) for mirrored in (False, True) for angle_deg in angles_deg]
    matrices = [each.matrix for each in candidates]
    return _Scores(candidates, *trials.scored(lambda agreement: agreement.of_axes(probes, matrices)))


def check_for_reversal(trials: Trials, probe: np.ndarray) -> np.ndarray:
    """Far-field data fit reversed scan axes equally well, but only with the probe's conjugate twin."""
    if trials.agreement(probe) >= trials.agreement(probe, -AS_GIVEN):
        return AS_GIVEN
    if (
        not trials.short(probe, -AS_GIVEN, passes=4).misfit
        < _REVERSED * trials.short(probe, passes=4).misfit - _HARMLESS_MISFIT
    ):
        return AS_GIVEN
    log.warning(
        "the probe fits far better with both scan axes reversed, so they are taken that way; if it is "
        "the probe's defocus that has the wrong sign, the image will be turned and conjugated"
    )
    return -AS_GIVEN
