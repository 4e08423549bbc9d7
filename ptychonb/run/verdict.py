"""Whether the image can be trusted, and if not, why."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..kernels.statistics import COUNT
from ..model.filters import common_power, inner
from ..model.fringes import Fringes
from ..model.operator import Operator
from ..model.preconditioners import illumination, overlap_of
from ..model.residuals import Residuals, sample
from ..scan.descan import SUSPECT
from ..solvers.contrast import contrast, direct_beam, share_beyond_beam
from ..solvers.drift import distortion, is_drifting
from ..solvers.engines import ENGINES
from ..solvers.state import State
from ..solvers.unknowns.curvature import curvature_variance
from ..start.first_estimate import DEFOCUS_STRIDE
from ..start.flat import AS_GIVEN, beam_pattern
from ..start.middle import central_frames
from ..start.orientation import fit_other_axes_better, has_electrons
from ..start.probe_guess import Beam, FocalSeries, probe_guesses
from ..start.thick import in_slices, trial_slabs
from ..start.trials import Trials
from ..units import format_length
from .fourier.verdict import fourier_doubts
from .options import Options
from .remedies import REMEDIES, Patch, Remedy
from .specimen import needs_descan
from .worst_part import WorstPart

WRONG_AXES = "The scan's axes seem to be swapped, mirrored or turned: try --find-geometry."
IN_PART = "Around frame {}, the model misses {:.0%} of what the frames show beyond their noise."
TOO_THICK = (
    "Most likely the sample is too thick for one slice, as the depth resolution is about {}: "
    "give its --thickness."
)
STRETCHED = (
    "Refining has stretched the scan by {:.0%}, which a wrong probe can cause too: "
    "check the geometry, or give a --probe."
)
UNREFERENCED = (
    "Much of its detail scatters beyond the beam's own angles, where a wrong image fits nearly as well: "
    "{}scan with a more divergent or structured beam."
)
TOO_EVEN = (
    "The beam is too even for the frames to fix the phase of large features: "
    "add a diffuser, distance or dose."
)
TOO_EVEN_FOR_FIT = (
    "The model misses {:.1%} of what the frames show, which under so even a beam can be most of the phase "
    "of large features: try --auto, or add a diffuser or distance."
)
HIDDEN = (
    "{:.0%} of the direct beam falls on masked or saturated pixels, so a wrong image can fit as well: "
    "{}record more of it, attenuated if need be."
)
CURVED = (
    "A drift of the beam looks just like a curvature of the phase, which leaves {:.0%} or more of its "
    "contrast uncertain: scan in a Fermat spiral or in random order, or include a level area."
)
DESCANNED = (
    "The beam moves on the detector in proportion to the scan, which bends the phase: try --descan{}. "
    "If the sample's own phase is a bowl or a saddle, give --no-descan."
)
NO_BEAM = "The frames show no beam, only dark counts: check the shutter."
TWIN = (
    "The scan's axes were searched for, and half a turn more would fit as well, with the opposite phase: "
    "only --probe or --defocus can decide."
)
GRADES = ("good", "doubtful", "poor")
# Each pair is where an image becomes doubtful, and where poor.
UNEXPLAINED = (0.02, 0.3)
"""Of the frames' signal. In simulation, the image's error is about as large, and more for a false minimum."""
BEYOND_BEAM, UNEXPLAINED_THERE = 0.25, 0.001
"""Of the scattered light, and the limit that then holds: the image's error is 10 to 300 times as large."""
NOISE = (0.3, 0.6)
"""Of the image's variance."""
PHASE_NOISE = 0.01
"""Of the contrast, in the near field. In simulation, the image's error is several times as large."""
UNEXPLAINED_IF_EVEN = 0.001
"""Times the beam's share, if that is above one. A thick body that is mostly missing leaves little more."""
CURVATURE = 0.05
"""Of the image's variance, under a beam that turns. The error can be several times as large."""
OVERLAP = (2.0, 1.3)
"""Frames that light a typical pixel. With fewer, a wrong image fits as well as the right one."""
SCATTERS = 3
"""Standard errors by which what is unexplained must exceed its limit."""
NOISE_SCATTERS, MOST_PIXELS = 2, 2**21
"""So many, from so many readings, add to the noise: the fainter the signal, the more that is underrated."""
STILL_MOVING = 0.02
"""Of the image's variance, in the last four passes. Less, continued, would not change what it shows."""
PATCH_FRAMES, PATCH_PIXELS, PATCH_PASSES = (32, 64), 2**18, 6
"""For trying a remedy: enough to show half of what it can do, in a fifth of a run's time."""
PATIENT_PASSES = 16
"""For a second try of the best one, if it gained but little."""
HELPS = 0.15
"""A remedy must explain this share of what is unexplained."""
SIMPLER = 0.6
"""One with fewer unknowns is named if it gains this share of the most that any does."""
FEWEST_FRAMES = 12
"""With fewer, an unknown probe and the object can fit any frames between them."""
NOTICEABLE = 0.01
"""Of the contrast. Less uncertainty is not worth a word."""
MOST_HIDDEN, MOST_HIDDEN_IF_KNOWN = 0.8, 0.97
"""Of the direct beam. Errors grow from about 0.9, but a wrong probe can show 0.2 too little."""
MOST_STRETCH = 0.05
"""Stages and distances are seldom off by more."""
PATTERNLESS = 0.1
"""Of the mean frame's variance. Noise leaves neighbours a few percent in common, and a beam most of it."""
GROSS = 0.1
"""Wrong axes leave more than this unexplained, so only then are others tried."""


@dataclass(frozen=True)
class Verdict:
    image: str
    """One of `GRADES`."""
    reasons: list[str]
    evidence: dict[str, float]

    def __str__(self) -> str:
        return " ".join([f"the image is {self.image}.", *self.reasons])


Doubt = tuple[int, str]
"""An index into `GRADES`, and its reason."""


def judge(operator: Operator, state: State, options: Options) -> Verdict:
    """Every rank of a run must call it, and gets the same."""
    evidence = operator.comm.broadcast(_evidence(operator, state, options))
    if operator.pupil is None:
        doubts = list(_about_model(operator, state, options, evidence))
    else:
        doubts, own_evidence = fourier_doubts(operator, state.estimate, options)
        evidence |= own_evidence
    doubts += _about_data(operator, state, options, evidence)
    if not doubts:
        doubts.append((0, "The model explains the frames but for their noise."))
        if evidence["noise"] >= NOTICEABLE:
            doubts.append((0, f"That noise leaves about {evidence['noise']:.0%} of its contrast uncertain."))
    if _may_be_twin(operator, state, options):
        doubts.append((0, TWIN))
    grades, reasons = zip(*doubts, strict=True)
    return operator.comm.broadcast(Verdict(GRADES[max(grades)], list(dict.fromkeys(reasons)), evidence))


def _may_be_twin(operator: Operator, state: State, options: Options) -> bool:
    is_unknown = options.probe is None and options.beam.defocus_m is None
    is_far = operator.scan.geometry.propagation == "far"
    return is_far and is_unknown and not np.array_equal(state.axes, AS_GIVEN)


def _evidence(operator: Operator, state: State, options: Options) -> dict[str, float]:
    residuals, schedule = Residuals.of(*sample(operator, state.estimate)), state.schedule
    noise = schedule.noise.error if schedule.noise and schedule.regularised is not None else 0.0
    if operator.comm.broadcast(_most_noise(noise, residuals.unexplained_scatter) > NOISE[0] / 2):
        residuals = Residuals.of(*sample(operator, state.estimate, MOST_PIXELS))
    light = illumination(operator, state.estimate)
    evidence = {
        "unexplained": float(np.clip(residuals.unexplained, -9, 9)),
        "scatter": min(residuals.unexplained_scatter, 9),
        "noise": noise,
        "overlap": overlap_of(light, state.estimate.probe_intensity),
    }
    if operator.scan.geometry.propagation == "near" and not options.pure_phase:
        fringes = Fringes.of(operator)
        variance, evidence["beam_share"] = fringes.phase_noise(light, residuals.noise()), fringes.beam_share
        evidence["phase_noise"] = min(variance / (contrast(state.estimate) or 1), 9)
    if state.estimate.probe_weights.size and not options.fix_probe:
        evidence["curvature"] = min(curvature_variance(state) / schedule.variance, 9)
    return evidence


def _most_noise(noise: float, scatter: float) -> float:
    return noise + NOISE_SCATTERS * scatter


def _about_model(
    operator: Operator, state: State, options: Options, evidence: dict[str, float]
) -> Iterator[Doubt]:
    missed = evidence["unexplained"]
    certain = missed - SCATTERS * evidence["scatter"]
    unexplained = certain - evidence["noise"]  # regularising leaves out on purpose what noise has swamped
    grade = sum(not unexplained < limit for limit in UNEXPLAINED)
    is_frail = certain > UNEXPLAINED_THERE and _lacks_reference(operator, state)
    worst = WorstPart.of(operator, state)
    if grade or is_frail:
        share = f"{missed:.{int(missed < UNEXPLAINED[0])}%} of" if unexplained < 0.9 else "all of"
        yield max(grade, 1), f"The model misses {share} what the frames show beyond their noise."
        if grade:
            yield grade, _cause(operator, state, options, unexplained, worst)
        if is_frail:
            yield 1, UNREFERENCED.format("give a known --probe, or " * (options.probe is None))
    elif worst and (there := _unexplained_in(worst, operator, evidence["noise"])) > UNEXPLAINED[0]:
        yield 1, IN_PART.format(worst.frames[0], worst.residuals.unexplained)
        yield 1, _cause(operator, state, options, there, worst)
    elif options.refine_positions and not options.fix_probe and (stretch := _stretch(state)) > MOST_STRETCH:
        yield 1, STRETCHED.format(stretch)
    elif options.passes and is_drifting(state.schedule, STILL_MOVING):
        yield 1, "It was still changing in the last passes: give more, or leave out --passes."
    elif evidence.get("phase_noise", 0) > PHASE_NOISE:  # late, for what a model misses would count as noise
        yield 1, TOO_EVEN
    elif certain > UNEXPLAINED_IF_EVEN * max(evidence.get("beam_share", np.inf), 1):
        yield 1, TOO_EVEN_FOR_FIT.format(missed)


def _unexplained_in(part: WorstPart, operator: Operator, noise: float) -> float:
    certain = part.residuals.unexplained - SCATTERS * part.residuals.unexplained_scatter
    return operator.comm.broadcast(certain - noise)


def _about_data(
    operator: Operator, state: State, options: Options, evidence: dict[str, float]
) -> Iterator[Doubt]:
    """Whether they fix the image, however well it fits them."""
    overlap, noise = evidence["overlap"], evidence["noise"]
    is_blank = _most_noise(noise, evidence["scatter"]) > NOISE[0]
    if is_blank and _lacks_beam(operator):
        yield 2, NO_BEAM
        return
    lit = np.count_nonzero(operator.data.statistics.frame_totals)
    if grade := sum(overlap < limit for limit in OVERLAP):
        cause = "the step is too large for this probe, or the probe is wrong"
        yield grade, f"Only {overlap:.1f} frames light each point, so the data do not fix it: {cause}."
    elif np.ptp(state.estimate.positions_px, axis=0).max() < 1:
        yield 2, "All frames are of one place, so the data do not fix it: check the unit of the positions."
    elif lit < FEWEST_FRAMES and not options.fix_probe and operator.pupil is None:
        yield 1, f"{lit} frames are too few to tell the probe from the object: give more, or --fix-probe."
    if operator.scan.geometry.propagation == "far":
        yield from _about_beam(operator, state, is_known=options.probe is not None)
    if advice := _about_descan(operator, options):
        yield 1, advice
    if evidence.get("curvature", 0) > CURVATURE:
        yield 1, CURVED.format(min(evidence["curvature"], 1))
    if noise_grade := sum(noise > limit for limit in NOISE):
        yield noise_grade, f"Noise leaves {noise:.0%} of its contrast uncertain: only more dose helps."
    elif is_blank:
        yield 1, "The frames show too little beyond their noise to check it by: only more dose helps."
    if (noise_grade or is_blank) and not options.passes and has_wrong_axes(operator, state, options):
        yield 1, WRONG_AXES  # which scramble a faint signal into noise


def _lacks_beam(operator: Operator) -> bool:
    """Only in the far field, for elsewhere a beam may be even."""
    statistics = operator.data.statistics
    is_read, amplitudes = statistics.pixels[COUNT] > 0, np.sqrt(np.maximum(statistics.mean_frame, 0))
    pattern = (amplitudes - amplitudes[is_read].mean()) * is_read
    beam = max(common_power(pattern), float(pattern.max()) ** 2)  # a plane wave lights a single pixel
    return operator.scan.geometry.propagation == "far" and beam <= PATTERNLESS * inner(pattern, pattern)


def _about_descan(operator: Operator, options: Options) -> str | None:
    is_suspect = needs_descan(operator.data, options, SUSPECT)
    return DESCANNED.format(" in place of --vary-probe" * bool(options.vary_probe)) if is_suspect else None


def _about_beam(operator: Operator, state: State, is_known: bool) -> Iterator[Doubt]:
    """Behind a beamstop the frames are a dark field, in which nothing is a reference for the phase."""
    hidden = operator.data.statistics.share_left_out(
        direct_beam(state.estimate.probe / state.estimate.probe_norm)
    )
    if hidden > (MOST_HIDDEN_IF_KNOWN if is_known else MOST_HIDDEN):
        yield 1, HIDDEN.format(hidden, "give a known --probe, or " * (not is_known))


def _lacks_reference(operator: Operator, state: State) -> bool:
    """As under a pinhole. A false minimum then leaves little unexplained, which can pass for noise."""
    return operator.scan.geometry.propagation == "far" and share_beyond_beam(state.estimate) > BEYOND_BEAM


def _stretch(state: State) -> float:
    """Of the scan by refining, in the direction where it is largest."""
    matrix = distortion(state.initial_positions_px, state.estimate.positions_px)
    return float(np.abs(np.linalg.svd(np.eye(2) + matrix, compute_uv=False) - 1).max())


def _cause(
    operator: Operator, state: State, options: Options, unexplained: float, worst: WorstPart | None
) -> str:
    """Of a misfit, by trials: on the worst part, if there is one."""
    if options.passes or options.is_as_published:
        return "It may not have converged: a default run, without --passes, names the cause."
    if unexplained > GROSS and has_wrong_axes(operator, state, options):
        return WRONG_AXES
    if advice := _about_descan(operator, options):
        return advice
    if options.pure_phase and not options.is_thick and not has_electrons(operator.scan):
        return "Most likely the sample absorbs: leave out --pure-phase."
    if options.is_thick:
        others = "--modes 3, --refine-positions" + ", --no-pure-phase" * bool(options.pure_phase)
        others += ", a known --probe" * (options.probe is None)
        return f"Check the --thickness, and that the --slices are enough. Or try one of {others}."
    count = int(np.clip(PATCH_PIXELS // state.estimate.probe.size, *PATCH_FRAMES))
    frames = worst.frames if worst else central_frames(operator.data)
    return _best_remedy(operator, state, options, unexplained, frames[:count])


def has_wrong_axes(operator: Operator, state: State, options: Options) -> bool:
    if options.find_geometry or operator.pupil is not None or not np.array_equal(state.axes, AS_GIVEN):
        return False
    guesses = probe_guesses(operator, Beam(), beam_pattern(operator, 0))
    probes = [guesses[k] for k in range(0, len(guesses), DEFOCUS_STRIDE)]
    trials = Trials(operator, ENGINES["gd"])
    return operator.comm.broadcast(fit_other_axes_better(trials, probes, isinstance(guesses, FocalSeries)))


def _best_remedy(
    operator: Operator, state: State, options: Options, unexplained: float, frames: np.ndarray
) -> str:
    patch, options = Patch(operator, state.estimate, frames), replace(options, modes=None)
    plain = patch.residuals(patch.refined(patch.start, options, PATCH_PASSES))
    gains = _gains(operator, patch, plain, options)
    best = max(gains.values(), default=0)
    least = max(HELPS * plain.unexplained, SIMPLER * best, 0)
    if operator.comm.broadcast(best < (SIMPLER if unexplained > GROSS else HELPS) * plain.unexplained):
        for slab in trial_slabs(operator):
            thick = Patch(operator.through(slab), state.estimate, frames)
            start = in_slices(thick.start, operator.through(slab))
            left = thick.residuals(thick.refined(start, replace(options, engine="rpie"), PATCH_PASSES))
            if operator.comm.broadcast(thick.gain(plain, left) > max(least, best / SIMPLER)):
                return TOO_THICK.format(format_length(slab.depth_resolution_m))
    or_auto = "" if options.auto else ", or --auto, which finds all that the model lacks"
    for remedy, gain in gains.items():
        if gain >= least:
            return f"Most likely {remedy.cause}: try {remedy.flag}{or_auto}."
    flags = ", ".join(remedy.flag for remedy in REMEDIES)
    checks = "Check" if options.auto else "Try --auto, which also tries a varying probe, and check"
    return f"The cause is not known: {flags} do not help. {checks} the geometry, mask and gain."


def _gains(operator: Operator, patch: Patch, plain: Residuals, options: Options) -> dict[Remedy, float]:
    """Of the remedies that the run lacks, until one gains so much that no later one could be named."""

    def gain(remedy: Remedy, passes: int) -> float:
        tried = patch.refined(patch.start, remedy.applied_to(options), passes)
        return patch.gain(plain, patch.residuals(tried))

    used, gains = vars(options) | {"modes": operator.modes > 1}, {}
    for remedy in (each for each in REMEDIES if not used[each.option]):
        gains[remedy] = gain(remedy, PATCH_PASSES)
        if operator.comm.broadcast(gains[remedy] > SIMPLER * plain.unexplained):
            break
    leader = max(gains, key=gains.__getitem__, default=None)
    if leader and operator.comm.broadcast(0 < gains[leader] < HELPS * plain.unexplained):  # it may be slow
        gains[leader] = gain(leader, PATIENT_PASSES)
    return gains
