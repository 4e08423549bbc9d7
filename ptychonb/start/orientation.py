"""Finds how the scan's axes lie against the detector's: swapped, flipped or turned."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..scan import Scan
from .agreement import Agreement
from .flat import AS_GIVEN
from .trials import Trials

log = logging.getLogger(__name__)

_STEP_DEG = 15  # the agreement's peak is about twice as wide
_FINE_STEPS_DEG = (3.0, 0.8, 0.2)  # seven of each cover a step of the last
_CLEAR = 0.8  # a rival that scores less than this share of the best is beaten
_SQUARE = 0.995  # most stages are square to the detector, so that angle wins with this share
_SQUARE_IF_FAINT = 0.95  # noise alone gives the best angle a few percent
_REVERSED = 0.7  # reversed axes must fit better by this factor
_HARMLESS_MISFIT = 1e-3  # and by this much, or both fit
_LONGEST_ELECTRON_M = 12e-12  # from 10 kV up; photons would need 100 keV


class _Scores(NamedTuple):
    candidates: list[tuple[bool, int]]
    """Whether mirrored, and the angle in degrees."""
    agreement: Agreement
    scores: np.ndarray
    """(candidates, probes)."""
    is_clear: bool

    @property
    def beats_given(self) -> bool:
        given = self.scores[self.candidates.index((False, 0))]
        return bool(self.is_clear and given.max() < _CLEAR * self.scores.max())


def axes_matrix(mirrored: bool, angle_deg: float) -> np.ndarray:
    """What `--scan-axes y,-x` (if mirrored) and then `--scan-rotation` do to a position."""
    cos, sin = np.round([np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))], 15)
    return np.array([[cos, sin], [-sin, cos]]) * (1, -1 if mirrored else 1)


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
    best, best_probe = np.unravel_index(scores.argmax(), scores.shape)
    mirrored, coarse_deg = candidates[best]
    # More frames, because a stage's local errors look like a turn of a degree or two.
    wider = max(agreement, trials.with_frames(4 * trials.most_frames).agreement, key=len)
    probe = probes[int(best_probe)]
    angle_deg = _fine_angle_deg(wider, probe, mirrored, coarse_deg, trials.is_faint)
    # An electron microscope's scan can lie at any angle, but matter always advances an electron's phase.
    by_phase = has_twin and has_electrons(trials.whole.scan) and (mirrored or angle_deg != 0)
    if by_phase and wider.phase_skew(probe, axes_matrix(mirrored, angle_deg)) < 0:
        angle_deg = round(angle_deg % 360 - 180, 1)

    def is_rival(other_mirrored: bool, other_deg: float) -> bool:
        apart_deg = abs((other_deg - angle_deg + reach_deg) % (2 * reach_deg) - reach_deg)
        return other_mirrored != mirrored or apart_deg > 2 * _STEP_DEG

    rival = max(scores[k].max() for k, candidate in enumerate(candidates) if is_rival(*candidate))
    share = max(rival, 0) / max(scores.max(), 1e-30)
    is_win = is_clear and share < _CLEAR
    log.log(
        logging.INFO if is_win else logging.WARNING,
        "the scan fits best %s and turned by %g degrees (--scan-axes=%s --scan-rotation=%gdeg on what was "
        "read); the best rival scores %.0f %% as well%s",
        "with x reversed" if mirrored else "unmirrored",
        angle_deg,
        "y,-x" if mirrored else "y,x",
        angle_deg,
        100 * share,
        "" if is_win else ", so this is not a clear win",
    )
    if has_twin:
        log.info(
            "half a turn more fits as well and conjugates the object: "
            "only --probe or --defocus can decide (%s)",
            "this way the phase has more peaks than pits" if by_phase else "this is the smaller turn",
        )
    return axes_matrix(mirrored, angle_deg)


def fit_other_axes_better(trials: Trials, probes: Sequence[np.ndarray], has_twin: bool) -> bool:
    return _coarse_scores(trials, probes, 90 if has_twin else 180).beats_given


def _coarse_scores(trials: Trials, probes: Sequence[np.ndarray], reach_deg: int) -> _Scores:
    angles_deg = range(_STEP_DEG - reach_deg, reach_deg + 1, _STEP_DEG)
    candidates = [(mirrored, angle_deg) for mirrored in (False, True) for angle_deg in angles_deg]
    matrices = [axes_matrix(*each) for each in candidates]
    return _Scores(candidates, *trials.scored(lambda agreement: agreement.of_axes(probes, matrices)))


def _fine_angle_deg(
    agreement: Agreement, probe: np.ndarray, mirrored: bool, coarse_deg: float, is_faint: bool
) -> float:
    def score(angle_deg: float) -> float:
        return agreement(probe, axes_matrix(mirrored, angle_deg), whole_pixels=False)

    angle_deg = float(coarse_deg)
    for step_deg in _FINE_STEPS_DEG:
        angles_deg = [angle_deg + step_deg * k for k in range(-3, 4)]
        angle_deg = angles_deg[np.argmax(agreement.map(score, angles_deg))]
    square_deg = 90 * round(angle_deg / 90)
    share = _SQUARE_IF_FAINT if is_faint else _SQUARE
    return square_deg if score(square_deg) > share * score(angle_deg) else round(angle_deg, 1)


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
