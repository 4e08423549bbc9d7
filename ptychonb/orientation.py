"""Finds how the scan's axes lie against the detector's: swapped, flipped or turned."""

import logging
from collections.abc import Sequence

import numpy as np

from .trials import AS_GIVEN, Trials

log = logging.getLogger(__name__)

_STEP_DEG = 15


def axes_matrix(mirrored: bool, angle_deg: float) -> np.ndarray:
    """What `--scan-axes y,-x` (if mirrored) and then `--scan-rotation` do to a position."""
    cos, sin = np.round([np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))], 15)
    return np.array([[cos, sin], [-sin, cos]]) * (1, -1 if mirrored else 1)


def find_axes(trials: Trials, probes: Sequence[np.ndarray], has_twin: bool) -> np.ndarray:
    """The best axes with the best of the probes. With a twin, half a turn more fits equally well."""
    reach_deg = 90 if has_twin else 180
    candidates = [
        (m, a) for m in (False, True) for a in range(_STEP_DEG - reach_deg, reach_deg + 1, _STEP_DEG)
    ]
    scores = np.array([[trials.agreement(probe, axes_matrix(*c)) for probe in probes] for c in candidates])

    # The best few get a short reconstruction, which is the fairer judge.
    finalists = [(*candidates[k], probes[scores[k].argmax()]) for k in np.argsort(-scores.max(axis=1))[:6]]
    mirrored, coarse_deg, probe = min(finalists, key=lambda f: trials.misfit(f[2], axes_matrix(*f[:2])))

    def misfit(angle_deg: float) -> float:
        return trials.misfit(probe, axes_matrix(mirrored, angle_deg), passes=15)

    angle_deg = float(coarse_deg)
    for step_deg in (3.0, 1.0):
        offsets_deg = step_deg * np.arange(-3, 4)
        misfits = [misfit(angle_deg + offset) for offset in offsets_deg]
        curvature, slope, _ = np.polyfit(offsets_deg, misfits, 2)
        lowest_deg = offsets_deg[np.argmin(misfits)]
        is_fine = step_deg == 1 and curvature > 0
        angle_deg += (
            np.clip(-slope / (2 * curvature), lowest_deg - 1, lowest_deg + 1) if is_fine else lowest_deg
        )
    if abs(angle_deg - (square_deg := 90 * round(angle_deg / 90))) < 2 and misfit(square_deg) < 1.02 * misfit(
        angle_deg
    ):
        angle_deg = square_deg
    angle_deg = round(angle_deg, 2)

    def is_rival(other_mirrored: bool, other_deg: float) -> bool:
        apart_deg = abs((other_deg - angle_deg + reach_deg) % (2 * reach_deg) - reach_deg)
        return other_mirrored != mirrored or apart_deg > 2 * _STEP_DEG

    rival = max((k for k, c in enumerate(candidates) if is_rival(*c)), key=lambda k: scores[k].max())
    lead = trials.misfit(probes[scores[rival].argmax()], axes_matrix(*candidates[rival]), 15) / misfit(
        angle_deg
    )
    log.log(
        logging.INFO if lead > 1.2 else logging.WARNING,
        "the scan fits best %s and turned by %g degrees; the best rival has %.2f times its misfit%s",
        "with x reversed" if mirrored else "unmirrored",
        angle_deg,
        lead,
        "" if lead > 1.2 else ", so this is not a clear win",
    )
    if has_twin:
        log.info(
            "half a turn more fits as well and conjugates the object: only --probe or --defocus can decide"
        )
    return axes_matrix(mirrored, angle_deg)


def check_for_reversal(trials: Trials, probe: np.ndarray) -> np.ndarray:
    """Far-field data fit reversed scan axes equally well, but only with the probe's conjugate twin."""
    if not trials.misfit(probe, -AS_GIVEN) < 0.7 * trials.misfit(probe) - 1e-3:
        return AS_GIVEN
    log.warning(
        "the probe fits far better with both scan axes reversed, so they are taken that way; if it is "
        "the probe's defocus that has the wrong sign, the image will be turned and conjugated"
    )
    return -AS_GIVEN
