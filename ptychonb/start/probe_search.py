"""Finding a far-field probe's phase, which the mean frame does not show.

A quick score proposes a lens's beam, and a pinhole's if the mean frame looks like one. A short reconstruction
of a few frames then checks each proposal, and if the lens's stays in doubt, others race against it.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np

from ..model.refraction import is_deflected
from ..scan import Scan
from ..units import format_length
from .agreement import Agreement
from .focus import Focus, FocusSearch
from .pinhole import beams_behind, pinhole_diameter_m
from .probe_guess import FocalSeries, centred
from .trials import Trial, Trials

log = logging.getLogger(__name__)

NOISY, CHECKING_PASSES = 0.5, 2
"""If under this share of the frames' variation is signal, so many passes may do to check a proposal."""
ALIKE, STRUCTURE = 0.93, 0.1
"""A proposal stands if the trial's probe shares this much of its power, and leaves less `structure`."""
TRIAL_PIXELS = 2**19
"""The readings that a trial aims for, with up to twice the frames: small ones see little of the object."""
ROUND_PASSES = 4
MOST_ROUNDS = 10
STILL_GAINING = 0.94
"""A trial goes on while each round lowers its misfit to this share."""
FOUND, PINHOLE_FOUND = 0.05, 0.002
"""With this share of the signal unexplained, the probe is as good as a few frames can make it.

A narrow beam's false minima leave far less than a lens's.
"""
DOUBTFUL = 0.1
"""With more of the signal unexplained, the probe is probably a false minimum."""
HOPELESS = 0.2
"""With more of it unexplained, the model lacks something, which the trial has put into its probe."""
CLEAR_WIN = 0.6
"""A rival must leave under this share of what the holder leaves. A wrong model leaves all about as much."""
RIVAL_ROUNDS = 3
"""The rounds of a race: enough for a right start to pull clear of a wrong one."""
LEAST_OVERLAP = 1.5
"""A probe so small that fewer frames light each point fits any of them, so its fit proves nothing."""


@dataclass(frozen=True)
class _Candidate:
    name: str
    probe: np.ndarray
    misfit: float = np.inf
    """The misfit of its trial. Infinite if it had none, or if that proves nothing."""
    to_beat: float = np.inf
    """A rival must leave less of the signal unexplained than this."""
    is_found: bool = False
    is_doubted: bool = False


def find_probe(
    series: FocalSeries,
    trials: Trials,
    axes: np.ndarray,
    is_tried: bool = True,
    diameter_m: float | None = None,
) -> np.ndarray:
    """The (H, W) probe that suits the frames best. `diameter_m` is that of a known pinhole.

    The score decides alone if the frames are faint, or unless it `is_tried`.
    """
    diameter_m = diameter_m or pinhole_diameter_m(trials.whole.scan, series.pattern)
    found = (_by_trials if is_tried and not trials.is_faint else _by_score)(series, diameter_m, trials, axes)
    log.info("starting from %s", found.name)
    return found.probe


def _by_score(series: FocalSeries, diameter_m: float | None, trials: Trials, axes: np.ndarray) -> _Candidate:
    search = FocusSearch(series, trials, axes)
    lens = _lens(search, search.best)
    if not diameter_m:
        return lens
    pinhole = _best_pinhole(series, trials.whole.scan, search.agreement, axes, diameter_m)
    return max(lens, pinhole, key=lambda each: search.agreement(each.probe, axes))


def _by_trials(series: FocalSeries, diameter_m: float | None, trials: Trials, axes: np.ndarray) -> _Candidate:
    scan, comm = trials.whole.scan, trials.whole.comm
    pinhole = _best_pinhole(series, scan, trials.agreement, axes, diameter_m) if diameter_m else None
    wider = trials.with_frames(min(TRIAL_PIXELS // series.pattern.size, 2 * trials.most_frames))
    is_noisy, enough = trials.signal_share < NOISY, PINHOLE_FOUND if pinhole else FOUND
    if pinhole:
        trial = wider.searching(pinhole.probe, axes, held_passes=ROUND_PASSES)
        pinhole = _tried(pinhole, trial, enough, is_noisy)
        if comm.broadcast(pinhole.is_found):  # trials on threads differ, and ranks go on together
            return pinhole
    search = FocusSearch(series, trials, axes)
    lens = _lens(search, search.best)
    lens = _tried(lens, wider.searching(lens.probe, axes), enough, is_noisy)
    best = min(lens, pinhole or lens, key=lambda each: each.misfit)
    # A body that deflects the beam can hide the score's peak, and it swells the signal, of which even a wrong
    # probe then leaves little unexplained.
    is_misled = not best.is_found and is_deflected(trials.whole.data.statistics)
    is_raced = comm.broadcast(best.is_doubted or is_misled)
    return _raced(best, search, wider.spread_out(), axes) if is_raced else best


def _lens(search: FocusSearch, focus: Focus) -> _Candidate:
    return _Candidate(search.describe(focus), search.probe_at(focus))


def _best_pinhole(
    series: FocalSeries, scan: Scan, agreement: Agreement, axes: np.ndarray, diameter_m: float
) -> _Candidate:
    beams = beams_behind(scan, series.pattern, diameter_m)
    distance_m = list(beams)[agreement.best_of(list(beams.values()), axes)]
    name = f"the beam {format_length(distance_m)} behind a pinhole of {format_length(diameter_m)}"
    return _Candidate(name, beams[distance_m])


def _tried(proposal: _Candidate, trial: Trial, enough: float, is_noisy: bool) -> _Candidate:
    """The proposal after its trial, with the trial's probe unless that took in noise or a model's errors."""
    trial.run(CHECKING_PASSES)
    if is_noisy and _confirms(trial, proposal.probe):
        return replace(proposal, misfit=trial.misfit, is_found=True)
    trial.run(ROUND_PASSES - CHECKING_PASSES)
    unexplained, is_tiny = _finish(trial, enough), trial.overlap < LEAST_OVERLAP
    return _Candidate(
        proposal.name,
        centred(trial.probe) if unexplained < HOPELESS else proposal.probe,
        np.inf if is_tiny else trial.misfit,
        to_beat=max(CLEAR_WIN * unexplained, DOUBTFUL * is_tiny),
        is_found=unexplained < enough and not is_tiny,
        is_doubted=unexplained > DOUBTFUL or is_tiny,
    )


def _raced(holder: _Candidate, search: FocusSearch, trials: Trials, axes: np.ndarray) -> _Candidate:
    """The best of the search's rivals, if it clearly beats the holder; or else the holder."""
    rivals = {focus: trials.searching(search.probe_at(focus), axes) for focus in search.rivals(trials.step_m)}
    leader = min(rivals, key=lambda focus: rivals[focus].run(RIVAL_ROUNDS * ROUND_PASSES))
    rivals[leader].run(ROUND_PASSES)
    unexplained, to_beat = _finish(rivals[leader], FOUND), holder.to_beat
    if trials.thinning > 1 and to_beat <= unexplained < DOUBTFUL:  # the holder had an easier, smaller area
        to_beat = _tried(holder, trials.searching(holder.probe, axes), FOUND, is_noisy=False).to_beat
    if unexplained < to_beat:
        return _Candidate(search.describe(leader), centred(rivals[leader].probe))
    return holder


def _confirms(trial: Trial, probe: np.ndarray) -> bool:
    """Whether a brief trial has kept the probe, and leaves mere noise.

    More passes would spread noise over the window, and what that leaves would start a race.
    """
    powers = [(np.abs(each) ** 2).sum() for each in (probe, trial.probe)]
    if abs((probe.conj() * trial.probe).sum()) ** 2 < ALIKE * np.prod(powers):
        return False
    residuals = trial.residuals()
    return residuals.structure < STRUCTURE and residuals.unexplained < HOPELESS


def _finish(trial: Trial, enough: float) -> float:
    """Run the trial on while that pays, and give the share of the signal that it leaves unexplained."""
    is_dear = trial.readings > 2 * TRIAL_PIXELS  # and then one round may do
    unexplained = trial.residuals().unexplained if is_dear else np.inf
    for _ in range(MOST_ROUNDS):
        if unexplained < enough:
            break
        before, misfit, unexplained = trial.misfit, trial.run(ROUND_PASSES), trial.residuals().unexplained
        if misfit > STILL_GAINING * before:
            break
    return unexplained
