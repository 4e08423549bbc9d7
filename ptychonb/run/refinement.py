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
from ..model.roughness import graininess_of, roughness_of, sampled_amplitudes
from ..model.sweep import Rule
from ..scan import Scan
from ..solvers.constraints import constrain
from ..solvers.constraints.measured_band import measured_lines
from ..solvers.contrast import is_featureless
from ..solvers.loop import Solver, refine
from ..solvers.near_field_step import with_near_field_step
from ..solvers.problem import Problem
from ..solvers.raster_pattern import remove_raster_pattern
from ..solvers.regularisation.depth import fill_dips
from ..solvers.regularisation.spectrum import Fading
from ..solvers.smooth_step import with_smooth_step
from ..solvers.state import State
from ..solvers.unknowns.distortion import distort_scan
from ..solvers.unknowns.plane import refocus
from ..start.fourier import level_pupil
from ..start.given import likeness
from .options import Options
from .regularising import harmless_passes, refine_until_noise_shows, regularised_passes
from .solver import solver_for
from .specimen import aperture_of

log = logging.getLogger(__name__)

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
PERIODIC_ERROR = 0.1
"""Of the rest of a stale probe's error, at most: few of a probe's many shapes have a raster's period."""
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
    _note_given_probe(state, options)
    yield from _passes(problem, state, options)
    if options.may_go_on:
        return
    given, state.given_probe = state.given_probe, None
    if options.fix_probe or options.is_as_published:
        return
    if operator.pupil is not None:
        level_pupil(operator, state.estimate)
    elif not (problem.aperture or options.is_thick):  # a lens's sharp aperture may know a true lattice
        is_credible = partial(_is_credible, operator.scan, given, state.estimate.probe.copy())
        moved = remove_raster_pattern(operator, state.estimate, is_credible)
        if moved > VISIBLE_PATTERN * state.schedule.variance:
            cure = "a known --probe" if given is None else "--fix-probe"
            log.info("moved a pattern with the raster's period into the probe (%s prevents that)", cure)
        constrain(problem, state.estimate)


def _note_given_probe(state: State, options: Options) -> None:
    """A checkpoint brings its own, unless that is from coarser frames."""
    probe = state.estimate.probe
    if state.given_probe is None or state.given_probe.shape != probe.shape:
        state.given_probe = None if options.probe is None else probe.copy()


def _is_credible(scan: Scan, given: np.ndarray | None, refined: np.ndarray, patterned: np.ndarray) -> bool:
    """Whether a raster's pattern can be the given probe's error, and need not be a true lattice.

    Refining has shown the part of that error which the frames can see. The part that they cannot is smaller.
    """
    if given is None:
        return True
    is_far = scan.geometry.propagation == "far"
    known = True if is_far or scan.mask is None else ~scan.mask  # a wide beam's margin was only guessed
    seen, whole = (1 - likeness(given * known, each * known, scan) for each in (refined, patterned))
    return whole < (1 + PERIODIC_ERROR) * seen


def _suited_solver(problem: Problem, state: State, options: Options, fringes: Fringes | None) -> Solver:
    """That of the options, with the long steps and the priors that suit the geometry."""
    operator = problem.operator
    is_thin_and_far = options.is_thin_and_far(operator.scan) and not options.is_as_published
    # A beam's own turns would pass for deflections. And under a curved beam so does a smooth absorption,
    # which frames with intensities of their own leave free to drift.
    is_steady = not (state.estimate.probe_weights.size or state.estimate.frame_scale.size)
    has_smooth_step = options.engine == "rpie" and is_thin_and_far and is_steady
    # Without that step, the image goes on improving long after the misfit has come down to the noise.
    may_hurry = has_smooth_step and state.is_large
    solver = solver_for(options, operator.modes, may_hurry, _is_crystal(problem, options))
    if has_smooth_step and state.schedule.regularised is None:
        roughness = roughness_of(sampled_amplitudes(operator))
        solver = replace(solver, engine=partial(with_smooth_step, solver.engine, roughness, state))
    if fringes:
        solver = replace(solver, engine=partial(with_near_field_step, solver.engine, fringes, state))
    if operator.pupil is not None and options.may_regularise:
        graininess = graininess_of(sampled_amplitudes(operator))
        fading = Fading(solver.engine, options.regularise, graininess, is_batch=options.engine == "gd")
        solver = replace(solver, engine=fading)
    # With the loss of amplitudes it would never let the scan grow, and a probe that varies has places too.
    may_distort = options.noise != "amplitude" and not state.estimate.probe_weights.size
    if is_thin_and_far and problem.refine_positions and may_distort:
        solver = replace(solver, unknowns=[*solver.unknowns, distort_scan])
    if is_thin_and_far and not problem.fix_probe:
        solver = replace(solver, held_passes=HELD_PASSES * is_featureless(state.estimate))
        if not problem.pure_phase:  # whose image cannot be out of focus
            solver = replace(solver, unknowns=[*solver.unknowns, refocus])
    return solver


def _fringes_for_long_step(operator: Operator, options: Options) -> Fringes | None:
    """The near field's step takes two sweeps. Other engines' passes, if they are counted, stay one each."""
    if operator.scan.geometry.propagation != "near" or options.is_as_published or options.is_thick:
        return None
    return Fringes.of(operator) if options.engine == "rpie" or not options.passes else None


def _is_crystal(problem: Problem, options: Options) -> bool:
    return bool(options.is_thick and problem.aperture)


def _passes(problem: Problem, state: State, options: Options) -> Iterator[None]:
    fringes = _fringes_for_long_step(problem.operator, options)
    solver = _suited_solver(problem, state, options, fringes)
    is_thin_and_far = options.is_thin_and_far(problem.operator.scan)
    if _is_crystal(problem, options):
        solver = yield from _open_crystal(problem, solver, state)
        problem = _with_likelihood(problem, solver, state, options)
    elif problem.refine_positions and is_thin_and_far and not options.is_as_published:
        yield from _place_frames(problem, solver, state)
        problem = _with_likelihood(problem, solver, state, options)
    yield from refine_until_noise_shows(problem, solver, state, options)
    if state.schedule.regularised is None:
        yield from refine(solver, problem, state)
    else:
        yield from regularised_passes(problem, solver, state, options, fringes)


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
            PLACING_PASSES, harmless_passes(problem.operator, state)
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
        schedule.offset = operator.comm.broadcast(noise.offset)
        schedule.forget_losses()
    return replace(problem, loss=Rule(POISSON, offset=schedule.offset)) if schedule.offset else problem


def _note_if_explained(problem: Problem, state: State, fit: Fit, step: float) -> None:
    if not state.schedule.is_explained:
        residuals = Residuals.of(*sample(problem.operator, state.estimate, SAMPLE_PIXELS // 2))
        is_explained = residuals.unexplained < EXPLAINED + 2 * residuals.unexplained_scatter
        state.schedule.is_explained = problem.operator.comm.broadcast(bool(is_explained))
