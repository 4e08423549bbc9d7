"""`--auto`: keep each addition to the model that predicts hidden readings better."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from ..model.estimate import Estimate
from ..model.residuals import Residuals, sample
from ..parallel.threads import Threads
from ..scan import Scan
from ..scan.descan import EVIDENT
from ..scan.measurements import Measurements
from ..scan.screening import screen
from ..solvers.drift import distortion
from ..start.flat import with_axes
from ..start.middle import central_frames
from ..start.orientation import has_electrons
from ..start.trials import FAINT
from ..units import format_length
from .findings import Findings
from .options import Options
from .remedies import Patch, as_flag
from .specimen import needs_descan
from .stages import Run
from .verdict import UNEXPLAINED, has_wrong_axes
from .worst_part import WorstPart

log = logging.getLogger(__name__)

FRAMES, PIXELS = (100, 200), 2**21
"""The search takes as many frames within these bounds as have so many pixels."""
PASSES = 16
"""Of each trial. Positions and modes need about as many to show what they can do."""
EXPLAINED = 0.008
"""With no more of the signal unexplained, nothing is missing that would show in the image."""
LEAST_STRUCTURE = 0.1
"""Nor if neighbouring errors correlate less: they are noise, which any addition would fit."""
CERTAIN = 5
"""Unless the verdict's limit is passed by so many standard errors: faint frames drown even a gross flaw."""
UNMASKED = 0.3
"""An addition that failed is tried again once others have left this share: their flaws hid its own."""
SCRAMBLED = 0.1
"""Wrong axes leave more than this."""
TURNED = 0.05
"""Three degrees. A smaller turn is left to the positions, for noise alone can give it."""
LEAST_GAIN, LEAST_SHARE = 0.008, 0.1
"""An addition must gain this much of the signal, and this share of what is unexplained."""
SIMPLER = 0.7
"""An earlier one wins with this share of the most that any gains."""
SUSPECT, MORE_PASSES, DISTORTED = 0.0025, 24, 0.0045
"""A stretch, shear or turn that a trial finds, and after so many more passes. A true scan drifts by less."""
UNEVEN = 0.04
"""A spread of the pixels' gains that begins to show in the image."""
SLOW = 0.98
"""A trial that half as many passes again bring below this share has not converged. A flaw stays as it is."""
NOTHING = "The search found nothing to add to the model."
MODES = (3, 5, 8)
"""To try in turn."""


def choose_model(scan: Scan, given: Options) -> Findings:
    """Every rank of a run makes the same search. What the options give is not searched for."""
    options = _for_trials(given)
    middle, chosen = _first_look(scan, options)
    options = replace(options, **chosen)

    best = _Trial.first(middle, options)
    turned = _if_turned(best, scan, middle) if given.find_geometry is None else None
    if not turned and best.is_far_off and best.is_slow and _is_explained(middle, options, best):
        return _findings(chosen, _described(best, chosen, scan))
    first = turned or best
    best = _with_additions(first, given, chosen)
    if given.find_geometry is None and best is not first:  # flaws can hide wrong axes, or pass for them
        if turned and (straight := _if_straight(best, middle)):
            best, turned = _with_additions(straight, given, chosen), None
        elif not turned and (turned := _if_turned(best, scan, middle)):
            best = _with_additions(turned, given, chosen)
    if turned:
        chosen = {"find_geometry": True} | chosen
    if given.fit_gain is None and (even := _if_uneven(best)):
        best, chosen["fit_gain"] = even, True
    may_move = best.options.refine_positions is None and not best.is_faint
    is_off = may_move and (bool(turned) or best.is_sheared(scan))
    moved = _if_distorted(best, is_off) if may_move else None
    if moved and not is_off and (blurred := _if_blurred(best, moved)):
        best, chosen["modes"], moved = blurred, MODES[0], _if_distorted(blurred, is_off)
    if moved:
        best, chosen["refine_positions"] = moved, True
    return _findings(chosen, _described(best, chosen, scan))


def grown(found: Findings, scan: Scan, given: Options, worst: WorstPart, axes: np.ndarray) -> Findings | None:
    """With what else the worst part of a run's scan needs, if that is anything."""
    if not worst.residuals.unexplained > EXPLAINED:
        return None
    log.info("searching again around frame %d, which the model fits worst", worst.frames[0])
    given, chosen = replace(given, **found.options), dict[str, Any]()
    part = with_axes(scan.select(np.sort(worst.frames[: trial_frames(scan)])), axes)
    best = _Trial.first(part, replace(_for_trials(given), find_geometry=False))
    best = _with_additions(best, given, chosen)
    if not chosen:
        return None
    sentences = [*(found.sentences if found.options else []), *_described(best, chosen, scan)]
    return _findings(found.options | chosen, sentences)


def _for_trials(given: Options) -> Options:
    options = replace(given, auto=False, output=None, resume=False, communicator=None, passes=None)
    return replace(options, threads=options.threads or given.comm.cores())


def trial_frames(scan: Scan) -> int:
    return int(np.clip(PIXELS // np.prod(scan.frame_shape), *FRAMES))


def _findings(chosen: dict[str, Any], sentences: Iterable[str]) -> Findings:
    flags = [as_flag(*each) for each in chosen.items()]
    return Findings(chosen, sentences=list(sentences) or [NOTHING], flags=flags)


class _Trial:
    """A short run from a flat object. A model that lacks something wrecks its estimate, so none is reused."""

    def __init__(self, patch: Patch, options: Options, axes: np.ndarray) -> None:
        self.patch, self.options, self.axes, self._has_gone_on = patch, options, axes, False
        self.estimate = patch.refined(patch.start, self.options, PASSES, is_flat=True)
        self.residuals: Residuals = patch.residuals(self.estimate)

    @classmethod
    def first(cls, scan: Scan, options: Options) -> "_Trial":
        with closing(Run(scan, options, is_aside=True)) as run:
            lit = central_frames(run.operator.data)
            return cls(Patch(run.operator, run.state.estimate, lit), options, run.state.axes)

    @property
    def is_faint(self) -> bool:
        return self.residuals.signal_share < FAINT

    @property
    def is_far_off(self) -> bool:
        return self.residuals.unexplained > EXPLAINED and self.residuals.structure > LEAST_STRUCTURE

    @property
    def lacks_something(self) -> bool:
        least = UNEXPLAINED[0] + CERTAIN * self.residuals.unexplained_scatter
        return self.is_far_off or self.residuals.unexplained > least

    @property
    def is_slow(self) -> bool:
        later = self.patch.refined(self.estimate, self.options, PASSES // 2)
        return self.patch.residuals(later).unexplained < SLOW * self.residuals.unexplained

    def is_sheared(self, scan: Scan) -> bool:
        """Evidently. A trial would take too many passes to gain by mending that."""
        if not self.options.is_thin_and_far(scan) or self.estimate.probe_weights.size:
            return False
        return self.patch.asked_distortion(self.estimate, self.options.fix_probe) > DISTORTED

    def go_on(self) -> None:
        """For `MORE_PASSES`, once."""
        if not self._has_gone_on:
            self.estimate = self.patch.refined(self.estimate, self.options, MORE_PASSES)
            self.residuals, self._has_gone_on = self.patch.residuals(self.estimate), True

    @property
    def _matrix(self) -> np.ndarray:
        """Afresh, for `go_on` changes it."""
        return distortion(self.patch.start.positions_px, self.estimate.positions_px)

    @property
    def distortion(self) -> float:
        """An even stretch counts half: the trials' loss swells a true scan, and too few modes shrink it."""
        (a, b), (c, d) = self._matrix
        return float(max(abs(a - d) / 2, abs(b), abs(c), abs(a + d) / 4))

    @property
    def shear(self) -> float:
        """The part of it that changes the scan's shape, and not only its size or direction."""
        (a, b), (c, d) = self._matrix
        return float(np.hypot(a - d, b + c) / 2)


def _is_turn(axes: np.ndarray) -> bool:
    return bool(np.abs(axes - np.eye(2)).max() > TURNED)


def _first_look(scan: Scan, options: Options) -> tuple[Scan, dict[str, Any]]:
    """Screen all frames. Gives those for the trials, and a descan as a choice: no trial could show it."""
    count = trial_frames(scan)
    if len(scan) <= count and not has_electrons(scan):
        return scan, {}
    with closing(Measurements(scan, options.memory_bytes, threads=Threads(options.threads or 1))) as data:
        if options.screens:
            screen(data, is_steady=not options.frame_scale)
        middle = scan.select(np.sort(central_frames(data)[:count])) if len(scan) > count else scan
        has_descan = not options.vary_probe and needs_descan(data, options, EVIDENT)
    return middle, {"descan": True} if has_descan else {}


def _if_turned(best: _Trial, scan: Scan, middle: Scan) -> _Trial | None:
    if best.is_faint:
        if (axes := _other_axes(scan, best.options)) is None:
            return None
        turned = _Trial.first(with_axes(middle, axes), best.options)
        turned.axes = axes
        return turned
    if not best.residuals.unexplained > SCRAMBLED:
        return None
    log.info("trying --find-geometry")
    turned = _Trial.first(middle, replace(best.options, find_geometry=True))
    is_better = _is_turn(turned.axes) and best.patch.gain(best.residuals, turned.residuals) > LEAST_GAIN
    return turned if is_better else None


def _if_straight(turned: _Trial, middle: Scan) -> _Trial | None:
    """The scan's own axes need only do as well. But on faint frames any would, so there they must gain."""
    log.info("trying the scan's own axes again")
    own = _Trial.first(middle, replace(turned.options, find_geometry=False))
    if turned.is_faint:
        return own if own.patch.gain(turned.residuals, own.residuals) > 0 else None
    return None if own.patch.gain(own.residuals, turned.residuals) > LEAST_GAIN else own


def _other_axes(scan: Scan, options: Options) -> np.ndarray | None:
    """If they clearly fit better. From the whole scan, for a few faint frames would choose by their noise."""
    with closing(Run(scan, options, is_aside=True)) as run:
        if not has_wrong_axes(run.operator, run.state, options):
            return None
    log.info("trying --find-geometry")
    with closing(Run(scan, replace(options, find_geometry=True), is_aside=True)) as run:
        return run.state.axes if _is_turn(run.state.axes) else None


def _is_explained(scan: Scan, options: Options, trial: _Trial) -> bool:
    """By a whole plain run. Under a strong object, any addition would gain just by hastening a trial.

    A run that gets far beyond the trial need only be good: what it leaves is its probe's, still on its way.
    """
    run = Run(scan, replace(options, background=bool(options.background)), is_aside=True)
    run.finish()
    enough = np.clip(UNMASKED * trial.residuals.unexplained, EXPLAINED, UNEXPLAINED[0])
    return bool(Residuals.of(*sample(run.operator, run.state.estimate)).unexplained < enough)


def _with_additions(best: _Trial, given: Options, chosen_inout: dict[str, Any]) -> _Trial:
    failed_at = dict[str, float]()
    while best.lacks_something and (better := _best_addition(best, given, failed_at)):
        (name, value), best = better
        chosen_inout[name] = value
    return best


def _best_addition(
    best: _Trial, given: Options, failed_at: dict[str, float]
) -> tuple[tuple[str, Any], _Trial] | None:
    """`failed_at` keeps what was unexplained when an addition last gained too little."""
    unexplained, tried = best.residuals.unexplained, []
    least = max(LEAST_GAIN, LEAST_SHARE * unexplained)
    for name, value in _additions(best, given):
        if unexplained > UNMASKED * failed_at.get(name, np.inf):
            continue
        log.info("%.1f%% of the signal is unexplained: trying %s", 100 * unexplained, as_flag(name, value))
        trial = _Trial(best.patch, replace(best.options, **{name: value}), best.axes)
        is_known = name == "modes" and len(best.estimate.probe) > 1  # so a small gain is no accident
        gain = best.patch.gain(best.residuals, trial.residuals)
        if gain < (LEAST_SHARE * unexplained if is_known else least):
            failed_at[name] = unexplained
            continue
        tried.append((gain, (name, value), trial))
        if trial.residuals.unexplained < max(EXPLAINED, LEAST_SHARE * unexplained):  # no other can beat it
            break
    most = max((gain for gain, *_ in tried), default=0)
    return next(((addition, trial) for gain, addition, trial in tried if gain >= SIMPLER * most), None)


def _if_uneven(best: _Trial) -> _Trial | None:
    """A pixel's gain is its own, so neighbours have nothing of its error in common."""
    if best.residuals.unevenness < UNEVEN:
        return None
    log.info("trying --fit-gain")
    trial = _Trial(best.patch, replace(best.options, fit_gain=True), best.axes)
    return trial if best.patch.gain(best.residuals, trial.residuals) > 0 else None


def _if_distorted(best: _Trial, is_known: bool) -> _Trial | None:
    """A stretch or a small turn distorts the image, but the probe adapts, and little residual shows it."""
    log.info("trying --refine-positions")
    trial = _Trial(best.patch, replace(best.options, refine_positions=True), best.axes)
    if trial.distortion > SUSPECT:  # a true one goes on growing
        trial.go_on()
    if is_known:
        return trial
    if trial.distortion <= DISTORTED:
        return None
    least = 0.0
    if len(best.estimate.probe) > 1:  # modes come so slowly that the further passes alone would gain
        best.go_on()
        if trial.shear <= DISTORTED:  # and a true scan gains by shrinking or turning in their place
            least = LEAST_SHARE * best.residuals.unexplained
    return trial if best.patch.gain(best.residuals, trial.residuals) > least else None


def _if_blurred(best: _Trial, moved: _Trial) -> _Trial | None:
    """A blur too slight to count as a flaw still shrinks a refined scan along it."""
    if best.options.modes or best.options.fix_probe or len(best.estimate.probe) > 1:
        return None
    log.info("trying %s", as_flag("modes", MODES[0]))
    trial = _Trial(best.patch, replace(best.options, modes=MODES[0]), best.axes)
    trial.go_on()
    return trial if best.patch.gain(moved.residuals, trial.residuals) > 0 else None


def _additions(best: _Trial, given: Options) -> Iterator[tuple[str, Any]]:
    """The later can mimic the earlier."""
    for name in ("frame_scale", "refine_positions", "vary_probe"):
        is_held = name == "vary_probe" and best.options.descan  # which holds the tilts
        if getattr(best.options, name) is None and not is_held:
            yield name, True
    more = [count for count in MODES if count > len(best.estimate.probe)]
    if given.modes is None and not given.fix_probe and more:
        yield "modes", more[0]
    if given.background is None and not best.estimate.background.size:
        yield "background", True


def _described(best: _Trial, chosen: dict[str, Any], scan: Scan) -> Iterator[str]:
    estimate, pixel_m = best.estimate, float(scan.pixel_size_m.mean())
    if "find_geometry" in chosen:
        angle_deg = np.degrees(np.arctan2(-best.axes[1, 0], best.axes[0, 0]))
        mirrored = "mirrored, and " if np.linalg.det(best.axes) < 0 else ""
        yield f"The scan's axes are {mirrored}turned by {angle_deg:.1f} degrees."
    if "descan" in chosen:
        yield "The beam moves on the detector in proportion to the scan: the descan is imperfect."
    if "frame_scale" in chosen:
        yield f"The source's intensity varies by {estimate.frame_scale.std():.1%} rms."
    if "refine_positions" in chosen:
        yield _about_positions(best.patch.start, estimate, pixel_m)
    if "vary_probe" in chosen:
        yield f"The beam changes along the scan: it turns by {estimate.probe_tilts_px.std():.2g} pixels rms."
    if "background" in chosen:
        yield f"The detector has a background of {estimate.background.mean():.3g} a pixel."
    if "fit_gain" in chosen:
        spread = np.sqrt(np.cov(np.log(estimate.gain).ravel(), aweights=best.residuals.usual.clip(0).ravel()))
        yield f"The response of the detector's lit pixels varies by {spread:.0%} rms."
    if "modes" in chosen:
        yield f"The beam is partly coherent, or the frames are blurred: that takes {chosen['modes']} modes."


def _about_positions(before: Estimate, after: Estimate, pixel_m: float) -> str:
    (a, b), (c, d) = matrix = distortion(before.positions_px, after.positions_px)
    rest_px = (after.positions_px - before.positions_px @ (np.eye(2) + matrix)).std(axis=0).mean()
    rest_m = float(f"{rest_px * pixel_m:.2g}")
    return (
        f"The positions are off by {format_length(rest_m)} rms, beyond a turn of "
        f"{np.degrees((c - b) / 2):.2f} degrees, stretches of {a:.1%} and {d:.1%} "
        f"and a shear of {(b + c) / 2:.1%}."
    )
