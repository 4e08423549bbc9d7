"""Refinement: the engine's large steps, a look at the noise, and then small or regularised steps."""

import logging
from collections.abc import Generator, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..kernels.detector import AMPLITUDE, POISSON
from ..model.estimate import Fit
from ..model.fringes import Fringes
from ..model.operator import Operator
from ..model.residuals import SAMPLE_PIXELS, Residuals, sample
from ..model.roughness import roughness_of, sampled_amplitudes
from ..model.sweep import Rule
from ..solvers.annealing import has_settled
from ..solvers.constraints import constrain
from ..solvers.constraints.measured_band import measured_lines
from ..solvers.contrast import contrast, is_featureless
from ..solvers.engines import Engine
from ..solvers.leeway import with_leeway
from ..solvers.loop import Solver, refine
from ..solvers.near_field_step import with_near_field_step
from ..solvers.problem import Problem
from ..solvers.raster_pattern import remove_raster_pattern
from ..solvers.regularisation.depth import fill_dips
from ..solvers.regularisation.descent import Steady, has_come_to_rest, regularised_descent
from ..solvers.regularisation.lens import hold_to_aberrations
from ..solvers.regularisation.prior import measure_noise, wiener_filter
from ..solvers.regularisation.probe import restore_tails
from ..solvers.regularisation.shares import affordable_shares
from ..solvers.smooth_step import with_smooth_step
from ..solvers.state import NO_LOSS_YET, Schedule, State
from ..solvers.stopping import MOST_PASSES
from ..solvers.unknowns.background import FIRST_PASS, add_background_if_needed
from .options import Options
from .solver import solver_for
from .specimen import aperture_of

log = logging.getLogger(__name__)

NOISY = 0.01
"""Regularising must take out this share of the image's variance.

Less is not seen, and not worth its passes.
"""
GROWING = 4
"""Under a background, the small steps would go on to fit so many times the noise that the last look finds."""
BIASED = 0.2
"""Of the scattered light. Losing this much of it changes the image by about as much as `NOISY`."""
DRAINING = 2
"""Likewise. Where that loss would lose so much, its passes do more harm than good."""
FAINT = 0.03
"""Of the image's variance.

If noise leaves more uncertain, it also hides all of a lens but its aberrations.
"""
MOST_STRUCTURE = 0.25
"""Of the residuals. With more they are the model's errors, and smoothing those away would only hide them."""
BRIGHT = 0.2
"""Of a thick crystal's first misfit. If noise leaves less, it is not worth a pass to measure."""
CLEAN = 0.005
"""Of the object's variance. A smaller misfit leaves no noise that shows, even with little overlap."""
EARLY_LOOKS = 6
"""The most passes between looks while the engine is fitting a background's noise bit by bit."""
SECOND_LOOK = 4
"""After these regularised passes the noise is measured again: the large steps had added their own."""
LATER_LOOKS = 8
"""And then so often: the curvature changes as the model lights the dark field."""
FEWEST_PASSES = 8
"""A run of fewer is not regularised unasked: half of them would not be enough to settle."""
FEWEST_FRAMES = 16
"""Nor is a scan of fewer, whose halves would differ by more than noise."""
LARGE_OBJECT = 2**23
"""Pixels. A larger one gives up its momentum for the memory that measuring the noise takes."""
OPENING_PASSES, OPENING_GAIN = (2, 6), 0.1
"""The fewest and the most, and what two of them must gain.

Until then, a crystal's scattering would go into the probe.
"""
HELD_PASSES = 1
"""Until then, a featureless beam would take for its own the light that the object scatters beyond it.

After more, its release would raise the loss, and so halve the step too soon.
"""
VISIBLE_PATTERN = 0.01
"""Of the image's variance. A raster's pattern that has more is worth a word."""
PLACING_PASSES = 8
"""By then the residuals are small enough to show the noise."""
EXPLAINED = 0.05
"""Of the frames' signal.

With less unexplained, a crystal is found: a large step alone leaves half as much.
"""


def refinement(operator: Operator, state: State, options: Options) -> Iterator[None]:
    loss = Rule(POISSON if options.noise == "poisson" else AMPLITUDE)
    problem = Problem(operator, state.rng, options.fix_probe, bool(options.refine_positions), loss)
    problem = replace(problem, pure_phase=bool(options.pure_phase), aperture=aperture_of(operator, options))
    if not options.is_as_published:
        problem = replace(problem, measured_lines=measured_lines(operator.scan))
    yield from _passes(problem, state, options)
    if _is_probe_open(problem, options) and not options.may_go_on:
        if remove_raster_pattern(operator, state.estimate) > VISIBLE_PATTERN * state.schedule.variance:
            log.info(
                "moved a pattern with the raster's period into the probe (a known --probe prevents that)"
            )
        constrain(problem, state.estimate)


def _is_probe_open(problem: Problem, options: Options) -> bool:
    """To a raster's pattern. A given one, or an electron lens's sharp aperture, may know a true lattice."""
    is_known = options.probe is not None or options.fix_probe or problem.aperture
    return not (is_known or options.is_as_published or options.is_thick) and problem.operator.pupil is None


def _passes(problem: Problem, state: State, options: Options) -> Iterator[None]:
    operator = problem.operator
    is_thin_and_far = options.is_thin_and_far(operator.scan)
    # A beam's own turns would pass for deflections. And under a curved beam so does a smooth absorption,
    # which frames with intensities of their own leave free to drift.
    is_steady = not (state.estimate.probe_weights.size or state.estimate.frame_scale.size)
    has_long_steps = options.engine == "rpie" and not (options.is_as_published or options.is_thick)
    has_smooth_step = has_long_steps and is_thin_and_far and is_steady
    # Without that step, the image goes on improving long after the misfit has come down to the noise.
    solver = solver_for(options, operator.modes, may_hurry=has_smooth_step and state.is_large)
    if has_smooth_step and state.schedule.regularised is None:
        roughness = roughness_of(sampled_amplitudes(operator))
        solver = replace(solver, engine=partial(with_smooth_step, solver.engine, roughness, state))
    fringes = (
        Fringes.of(operator) if has_long_steps and operator.scan.geometry.propagation == "near" else None
    )
    if fringes:
        solver = replace(solver, engine=partial(with_near_field_step, solver.engine, fringes))
    if is_thin_and_far and not options.is_as_published and is_featureless(state.estimate):
        solver = replace(solver, held_passes=HELD_PASSES)
    if options.is_thick and problem.aperture:
        solver = yield from _open_crystal(problem, solver, state)
        problem = _with_likelihood(problem, solver, state, options)
    elif problem.refine_positions and is_thin_and_far and not options.is_as_published:
        yield from _place_frames(problem, solver, state)
        problem = _with_likelihood(problem, solver, state, options)
    halfway = (options.passes or np.inf) / 2

    def is_late(state: State) -> bool:
        return has_settled(state) or len(state.misfits) >= halfway

    def drains_probe(state: State) -> bool:
        """Of the faint tails that it has from the mean frame. Another probe needs the engine to fit that."""
        has_tails = is_thin_and_far and _is_probe_open(problem, options) and options.semi_angle is None
        noise = operator.data.statistics.counting_misfit
        return has_tails and bool(state.misfits) and _is_biased(state, options, noise, DRAINING)

    def is_due(state: State) -> bool:
        passes = state.schedule.passes
        is_ready = is_late(state) or passes >= _harmless_passes(operator, state) or drains_probe(state)
        return solver.is_done(state) or (is_ready and passes >= state.schedule.next_look)

    while state.schedule.noise is None and _may_regularise(operator, options) and not solver.is_done(state):
        yield from refine(replace(solver, is_done=is_due), problem, state)
        if not solver.is_done(state):
            _look_at_noise(problem, state, options, 0.0 if state.schedule.is_noisy else NOISY)
            if state.schedule.regularised is None and not is_late(state):  # the engine may yet fit it
                state.schedule.noise, passes = None, state.schedule.passes
                state.schedule.next_look = passes + min(passes + 1, EARLY_LOOKS)
    if state.schedule.regularised is None:
        yield from refine(solver, problem, state)
    else:
        yield from _regularised_passes(problem, solver, state, options, fringes)


def _regularised_passes(
    problem: Problem, solver: Solver, state: State, options: Options, fringes: Fringes | None
) -> Iterator[None]:
    engine: Engine = partial(regularised_descent, options.regularise or 1.0, state)
    if fringes and not problem.fix_probe:  # the object's own steps know their curvature
        engine = partial(with_near_field_step, engine, fringes, turns_object=False)
    unknowns = [each for each in solver.unknowns if each is not add_background_if_needed]
    is_done = solver.is_done if options.passes else has_come_to_rest

    def is_stale(state: State) -> bool:
        return is_done(state) or state.schedule.passes >= state.schedule.next_look

    while (noise := state.schedule.noise) and not is_done(state):
        noisy = replace(problem, loss=Rule(POISSON, offset=noise.offset)) if noise.offset else problem
        yield from refine(Solver(engine, Steady(), is_stale, unknowns), noisy, state)
        if not is_done(state):
            _look_at_noise(problem, state, options)


def _open_crystal(problem: Problem, solver: Solver, state: State) -> Generator[None, None, Solver]:
    """The first passes through a thick sample under a lens, and the solver for the rest.

    The loss of amplitudes finds the atoms soonest. Only the likelihood gives them their faint high angles.
    """
    schedule = state.schedule
    solver = replace(
        solver, unknowns=[*solver.unknowns, _note_if_explained], priors=[fill_dips, *solver.priors]
    )

    def is_open(state: State) -> bool:
        has_slowed = schedule.passes >= OPENING_PASSES[0] and (
            schedule.is_explained or schedule.stalled(2, OPENING_GAIN)
        )
        return (
            solver.is_done(state)
            or has_slowed
            or schedule.passes >= OPENING_PASSES[1]
            or bool(schedule.offset)
        )

    yield from refine(replace(solver, is_done=is_open), replace(problem, fix_probe=True), state)
    return solver


def _place_frames(problem: Problem, solver: Solver, state: State) -> Iterator[None]:
    """The first passes of a run that refines positions in the far field.

    The loss of amplitudes finds them soonest. But it underrates the dark field, and so would go on to
    magnify the object, by swelling the scan.
    """

    def is_over(state: State) -> bool:
        return solver.is_done(state) or state.schedule.passes >= min(
            PLACING_PASSES, _harmless_passes(problem.operator, state)
        )

    yield from refine(replace(solver, is_done=is_over), problem, state)


def _with_likelihood(problem: Problem, solver: Solver, state: State, options: Options) -> Problem:
    """For the noise that the residuals show, unless the options name a loss."""
    schedule, operator = state.schedule, problem.operator
    if (
        options.noise == "auto"
        and not schedule.offset
        and schedule.regularised is None
        and not solver.is_done(state)
    ):
        noise = Residuals.of(*sample(operator, state.estimate)).noise(operator.data.statistics.threshold)
        schedule.offset, schedule.recent = operator.comm.broadcast(noise.offset), []
        schedule.first_loss = schedule.safe_loss = schedule.last_loss = NO_LOSS_YET
    return replace(problem, loss=Rule(POISSON, offset=schedule.offset)) if schedule.offset else problem


def _note_if_explained(problem: Problem, state: State, fit: Fit, step: float) -> None:
    if not state.schedule.is_explained:
        residuals = Residuals.of(*sample(problem.operator, state.estimate, SAMPLE_PIXELS // 2))
        is_explained = residuals.unexplained < EXPLAINED + 2 * residuals.unexplained_scatter
        state.schedule.is_explained = problem.operator.comm.broadcast(bool(is_explained))


def _harmless_passes(operator: Operator, state: State) -> float:
    """How many the engine may make before it fits a threshold's zeros or a background's noise."""
    if operator.data.statistics.threshold:
        return 1
    return FIRST_PASS if state.estimate.background.size else np.inf


def _may_regularise(operator: Operator, options: Options) -> bool:
    is_long = (options.passes or np.inf) >= FEWEST_PASSES and len(operator.scan) >= FEWEST_FRAMES
    return (
        options.may_regularise
        and operator.pupil is None
        and (is_long or (bool(options.regularise) and len(operator.scan) > 1))
    )


def _is_biased(state: State, options: Options, misfit: float, share: float) -> bool:
    """The loss of amplitudes leaves as much light out of the model as the noise adds to the misfit."""
    return options.noise == "auto" and not state.schedule.offset and misfit > share * contrast(state.estimate)


def _look_at_noise(problem: Problem, state: State, options: Options, least: float = NOISY) -> None:
    """Measure it, and go over to regularised passes if it shows in the image."""
    threshold = problem.operator.data.statistics.threshold
    is_wanted = options.regularise or threshold or state.schedule.regularised is not None
    # Until a pass has gained, the object's variance is not known.
    is_clean = state.schedule.has_gained and state.schedule.safe_misfit < CLEAN * state.schedule.variance
    if is_clean and least and not (is_wanted or state.estimate.background.size):  # which dilutes the misfit
        state.schedule.next_look = state.schedule.passes + MOST_PASSES
        return
    residuals = Residuals.of(*sample(problem.operator, state.estimate))
    noise, structure = problem.operator.comm.broadcast((residuals.noise(threshold), residuals.structure))
    is_bright = state.schedule.is_explained and state.misfits[-1] < BRIGHT * state.misfits[0]
    del residuals
    if (structure > MOST_STRUCTURE or is_bright) and not is_wanted:
        state.schedule.next_look = 2 * state.schedule.passes + 1
        return
    if options.noise == "auto":
        problem = replace(problem, loss=Rule(POISSON, offset=noise.offset))
    if state.estimate.object.size > LARGE_OBJECT:
        state.previous = state.safe = None
    measured = measure_noise(
        with_leeway(replace(problem, refine_positions=False), state), state.estimate, noise
    )
    spectrum, prior = problem.operator.comm.broadcast(measured)
    state.schedule.noise = spectrum
    gain = prior.gain * (GROWING if state.estimate.background.size and has_settled(state) else 1)
    # The model's errors were counted as noise, in a variance that enters these shares squared.
    is_noisy = max(gain, prior.error) * (1 - 2 * max(structure, 0)) ** 2 > least
    if state.schedule.regularised is not None:  # the loss has changed a little
        state.schedule.next_look, state.schedule.safe_loss = state.schedule.passes + LATER_LOOKS, NO_LOSS_YET
        state.schedule.recent = []
    elif is_noisy or is_wanted or _is_biased(state, options, state.schedule.last_loss, BIASED):
        log.info(
            "noise shows in the image, so the last passes are regularised (--regularise 0 prevents that)"
        )
        passes, state.previous, state.safe = state.schedule.passes, None, None
        wiener_filter(problem, state.estimate, spectrum, prior, options.regularise or 1.0)
        if problem.aperture and not problem.fix_probe and prior.error > FAINT and problem.operator.modes == 1:
            hold_to_aberrations(problem.aperture, state.estimate)
        if options.is_thin_and_far(problem.operator.scan) and not problem.fix_probe:
            restore_tails(with_leeway(problem, state), state.estimate)
        shares = affordable_shares(state.estimate, spectrum.overlap)
        state.schedule = Schedule(
            passes=passes,
            offset=state.schedule.offset,
            variance=state.schedule.variance,
            next_look=passes + (SECOND_LOOK if shares == 1 else SECOND_LOOK // 2),
            shares=shares,
            noise=spectrum,
            regularised=0,
        )
