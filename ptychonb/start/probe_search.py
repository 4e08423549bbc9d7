"""Finding a far-field probe's phase, which the mean frame does not show.

A quick score proposes a defocus and an astigmatism. A short reconstruction of a few frames then checks the
proposal, and if that stays in doubt, others race against it.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ..units import format_length
from .probe_guess import FocalSeries, centred
from .trials import Trial, Trials

log = logging.getLogger(__name__)

Focus = tuple[float, ...]
"""The arguments of `FocalSeries.at`, in steps of its defocus."""

CLIMBING_STEPS = (2, 1, 0.5)
"""The score's peak is about two steps wide."""
WORTHWHILE = 1.02
"""A further term must raise the score by this factor, or noise would lead it astray."""
FAINT = 0.1
"""If less of the frames' variation is signal, a trial would only fit noise, and the score decides alone."""
NOISY, ALIKE = 0.5, 0.8
"""If less is, a proposal stands while the trial's probe has this share of its power in common with it."""
FAINT_PIXELS, FAINT_PEAKS = 2**21, 8
"""It then takes more frames for a second look at so many peaks, of which noise may have raised any."""
TRIAL_PIXELS = 2**19
"""Small frames see little of the object, so a trial takes more of them, up to twice as many."""
ROUND_PASSES = 4
MOST_ROUNDS = 10
STILL_GAINING = 0.94
"""A trial goes on while each round lowers its misfit to this share."""
FOUND = 0.05
"""With this share of the signal unexplained, the probe is as good as a few frames can make it."""
DOUBTFUL = 0.1
"""With more, it is probably a false minimum."""
HOPELESS = 0.2
"""With still more, the model lacks something, which the trial has put into its probe."""
CLEAR_WIN = 0.6
"""A rival must leave this share of that. With a wrong model, all leave about as much."""
RIVAL_ROUNDS = 3
"""Enough for a right start to pull clear of a wrong one."""


def find_probe(series: FocalSeries, trials: Trials, axes: np.ndarray, is_tried: bool = True) -> np.ndarray:
    """(H, W). Unless it `is_tried`, the score decides alone."""
    step_m = series.distances_m[1] - series.distances_m[0]

    def probe_at(focus: Focus) -> np.ndarray:
        return series.at(*np.multiply(focus, step_m))

    cropped = series.cropped(trials.agreement.beam)

    @cache
    def with_frames(count: int) -> Trials:
        return trials if count == trials.most_frames else replace(trials, most_frames=count)

    @cache
    def score_on(frames: int, focus: Focus) -> float:
        return with_frames(frames).agreement(cropped.at(*np.multiply(focus, step_m)), axes)

    score = partial(score_on, trials.most_frames)
    line: list[Focus] = [(float(round(z / step_m)), 0.0, 0.0) for z in series.distances_m]
    peaks, is_faint = _peaks(score, line), trials.signal_share < FAINT
    if is_faint:
        score = partial(score_on, max(FAINT_PIXELS // series[0].size, trials.most_frames))
    focus = _climb(score, max(peaks[:FAINT_PEAKS], key=score))
    probe = probe_at(focus)
    wider = with_frames(int(np.clip(TRIAL_PIXELS // probe.size, trials.most_frames, 2 * trials.most_frames)))
    trial = wider.searching(probe, axes) if is_tried and not is_faint else None
    if trial and not (trials.signal_share < NOISY and _confirms(trial, probe)):
        if (unexplained := _finish(trial)) > DOUBTFUL:
            rivals = {
                each: wider.searching(probe_at(each), axes) for each in _rivals(score, line) if each != focus
            }
            leader = min(rivals, key=lambda each: rivals[each].run(RIVAL_ROUNDS * ROUND_PASSES))
            if _finish(rivals[leader]) < CLEAR_WIN * unexplained:
                focus, trial, unexplained = leader, rivals[leader], 0
        if unexplained < HOPELESS:
            probe = centred(trial.state.estimate.probe[0])
    defocus_m, *astigmatism_m = np.multiply(focus, step_m)
    astigmatism = f" and an astigmatism of {format_length(np.hypot(*astigmatism_m))}" * any(astigmatism_m)
    log.info("starting from a probe with a defocus of %s%s", format_length(defocus_m), astigmatism)
    return probe


def _climb(score: Callable[[Focus], float], focus: Focus) -> Focus:
    """Uphill along the defocus, and along each line focus with the other held still."""
    lines = np.array([(1, 0, 0), (1, 1, 0), (1, -1, 0), (1, 0, 1), (1, 0, -1)]) * [[1], *[[0.5]] * 4]
    for step in CLIMBING_STEPS:
        for _ in range(len(lines) * 3):
            moves = {
                tuple((focus + way * step * line).tolist()): line[1:].any()
                for line in lines
                for way in (1, -1)
            }
            best = max(moves, key=lambda move: score(move) / WORTHWHILE ** moves[move])
            if not score(best) / WORTHWHILE ** moves[best] > max(score(focus), 0):
                break
            focus = best
    return focus


def _peaks(score: Callable[[Focus], float], line: list[Focus]) -> list[Focus]:
    """Of the score along the line, highest first."""
    scores = np.pad([score(focus) for focus in line], 1, constant_values=-np.inf)
    peaks = [focus for k, focus in enumerate(line) if scores[k] < scores[k + 1] >= scores[k + 2]]
    return sorted(peaks or line, key=score, reverse=True)


def _rivals(score: Callable[[Focus], float], line: list[Focus]) -> Iterator[Focus]:
    """The score's next peak, its mirror image, the best beam with two line foci, and a beam in focus."""
    (near, *_), *others = _peaks(score, line)
    turns = ((1, 0), (-1, 0), (0, 1), (0, -1))
    crossed = [
        ((near + z) / 2, (near - z) / 2 * a, (near - z) / 2 * b) for z, *_ in line[::3] for a, b in turns
    ]
    apart = [focus for focus in crossed if np.hypot(*focus[1:]) > CLIMBING_STEPS[0]]
    yield from (*others[:1], (-near, 0.0, 0.0), _climb(score, max(apart, key=score)), (0.0, 0.0, 0.0))


def _confirms(trial: Trial, probe: np.ndarray) -> bool:
    """After one round. More would spread noise over the window, and what that leaves would start a race."""
    trial.run(ROUND_PASSES)
    tried = trial.state.estimate.probe[0]
    powers = [(np.abs(each) ** 2).sum() for each in (probe, tried)]
    return abs((probe.conj() * tried).sum()) ** 2 > ALIKE * np.prod(powers) and trial.unexplained() < HOPELESS


def _finish(trial: Trial) -> float:
    """Run it while that pays, and give the share of the signal that it leaves unexplained."""
    is_dear = trial.readings > 2 * TRIAL_PIXELS  # and then it may end after one round
    misfit = np.inf if is_dear else trial.run(ROUND_PASSES)
    for _ in range(MOST_ROUNDS):
        before, misfit = misfit, trial.run(ROUND_PASSES)
        if (unexplained := trial.unexplained()) < FOUND or misfit > STILL_GAINING * before:
            break
    return unexplained
