"""When a run looks at its noise, and the regularised passes that follow if that shows in the image."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..kernels.detector import POISSON
from ..model.estimate import Estimate, Fit
from ..model.fringes import Fringes
from ..model.operator import Operator
from ..model.residuals import Noise, Residuals, sample
from ..model.sweep import Rule
from ..solvers.annealing import has_settled
from ..solvers.contrast import contrast
from ..solvers.engines import Engine
from ..solvers.leeway import with_leeway
from ..solvers.loop import Solver, refine
from ..solvers.near_field_step import with_near_field_step
from ..solvers.problem import Problem
from ..solvers.regularisation.descent import Steady, has_come_to_rest, regularised_descent
from ..solvers.regularisation.lens import hold_to_aberrations
from ..solvers.regularisation.prior import measure_noise, wiener_filter
from ..solvers.regularisation.probe import beam_misfit, restore_tails
from ..solvers.regularisation.shares import affordable_shares, shares_in_pass
from ..solvers.state import NoiseSpectrum, Schedule, State, is_cramped
from ..solvers.stopping import MOST_PASSES
from ..solvers.unknowns.background import FIRST_PASS, add_background_if_needed
from .options import Options

log = logging.getLogger(__name__)

NOISY = 0.01
"""Regularising must take out this share of the image's variance.

Less is not seen, and not worth its passes.
"""
GROWING = 4
"""Under a background, the small steps would go on to fit so many times the noise that the last look finds."""
ONLY_NOISE = 0.1
"""Residuals with less structure leave the engine only noise to fit.

Where a background hides the dark field, its passes then go on adding fine grain,
up to ten times what a look would find.
"""
SPARSE = {"near": 0.2, "far": 0.05}
"""Of the scattered light. Losing this much of it changes the image by about as much as `NOISY`.

In the near field all detail fades a little. In the far field the finest is lost, with the dark field.
"""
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


def refine_until_noise_shows(
    problem: Problem, solver: Solver, state: State, options: Options
) -> Iterator[None]:
    """The engine's passes, until a look finds noise in the image, or finds for good that it has none."""
    operator = problem.operator

    def is_late(state: State) -> bool:
        passes_left = (options.passes or np.inf) - len(state.misfits)
        return has_settled(state) or state.schedule.passes + 1 >= passes_left

    def is_due(state: State) -> bool:
        passes = state.schedule.passes
        is_ready = is_late(state) or passes >= harmless_passes(operator, state)
        is_ready = is_ready or _would_only_drain(problem, state, options)
        return solver.is_done(state) or (is_ready and passes >= state.schedule.next_look)

    while state.schedule.noise is None and _may_regularise(operator, options) and not solver.is_done(state):
        yield from refine(replace(solver, is_done=is_due), problem, state)
        if not solver.is_done(state):
            _look_at_noise(problem, state, options, 0.0 if state.schedule.is_noisy else NOISY)
            may_yet_fit_it = not is_late(state) or (_is_veiled(problem, state) and not options.passes)
            if state.schedule.regularised is None and may_yet_fit_it:
                state.schedule.noise, passes = None, state.schedule.passes
                state.schedule.next_look = passes + min(passes + 1, EARLY_LOOKS)


def regularised_passes(
    problem: Problem, solver: Solver, state: State, options: Options, fringes: Fringes | None
) -> Iterator[None]:
    engine: Engine = partial(_regularised_pass, state, options)
    if fringes and not problem.fix_probe:
        engine = partial(with_near_field_step, engine, fringes, state)
    unknowns = [each for each in solver.unknowns if each is not add_background_if_needed]
    is_done = solver.is_done if options.passes else has_come_to_rest

    def is_stale(noise: NoiseSpectrum, state: State) -> bool:
        return is_done(state) or state.schedule.noise is not noise

    while (noise := state.schedule.noise) and not is_done(state):
        noisy = replace(problem, loss=_likelihood(noise)) if noise.offset else problem
        yield from refine(Solver(engine, Steady(), partial(is_stale, noise), unknowns), noisy, state)


def _regularised_pass(
    state: State, options: Options, problem: Problem, estimate: Estimate, step: float
) -> Fit:
    """If a look at the noise is due, the same sweep serves for both."""
    schedule, gradients = state.schedule, None
    if schedule.passes >= schedule.next_look and shares_in_pass(schedule) == 1:
        problem, noise, _ = _with_noise(problem, estimate, options)
        spectrum, _, gradients = measure_noise(with_leeway(problem, state), estimate, noise)
        schedule.noise = problem.operator.comm.broadcast(spectrum)
        schedule.next_look = schedule.passes + LATER_LOOKS
        schedule.forget_losses()  # the loss has changed a little
    return regularised_descent(options.regularise or 1.0, state, problem, estimate, step, gradients)


def harmless_passes(operator: Operator, state: State) -> float:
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


def _is_veiled(problem: Problem, state: State) -> bool:
    """Whether a background lies over a dark field."""
    return problem.operator.scan.geometry.propagation == "far" and state.estimate.background.size > 0


def _may_have_tails(problem: Problem, state: State, options: Options) -> bool:
    """Whether the faint light that all frames share is the probe's."""
    return options.is_thin_and_far(problem.operator.scan) and not state.estimate.background.size


def _would_only_drain(problem: Problem, state: State, options: Options) -> bool:
    """Whether the engine would do harm, with a probe that does not need it to fit the mean frame."""
    statistics = problem.operator.data.statistics
    if problem.aperture or not (state.misfits and _may_have_tails(problem, state, options)):
        return False
    noise = statistics.counting_misfit
    is_draining = options.noise == "auto" and not state.schedule.offset and _is_sparse(state, noise, DRAINING)
    return is_draining and beam_misfit(statistics, state.estimate) < noise


def _is_sparse(state: State, misfit: float, share: float) -> bool:
    """Whether so much of the scattered light comes as lone counts: as much as the noise adds to the misfit.

    The loss of amplitudes leaves them out of the model. The likelihood slowly fits each, long after a look.
    """
    return misfit > share * contrast(state.estimate)


def _with_noise(problem: Problem, estimate: Estimate, options: Options) -> tuple[Problem, Noise, float]:
    """The problem with the loss that suits the residuals, their noise, and their structure."""
    operator = problem.operator
    residuals, threshold = Residuals.of(*sample(operator, estimate)), operator.data.statistics.threshold
    may_be_pedestal = options.noise == "auto" and estimate.background.size > 0 and not threshold
    noise = (residuals.noise_over(estimate.background) if may_be_pedestal else None) or residuals.noise(
        threshold
    )
    noise, structure = operator.comm.broadcast((noise, residuals.structure))
    loss = _likelihood(noise) if options.noise == "auto" else problem.loss
    return replace(problem, loss=loss), noise, structure


def _likelihood(noise: Noise | NoiseSpectrum) -> Rule:
    return Rule(POISSON, offset=noise.offset, is_pedestal=noise.is_pedestal)


def _look_at_noise(problem: Problem, state: State, options: Options, least: float) -> None:
    """Measure it, and go over to regularised passes if it shows in the image."""
    is_wanted = options.regularise or problem.operator.data.statistics.threshold
    # Until a pass has gained, the object's variance is not known.
    is_clean = state.schedule.has_gained and state.schedule.safe_misfit < CLEAN * state.schedule.variance
    if is_clean and least and not (is_wanted or state.estimate.background.size):  # which dilutes the misfit
        state.schedule.next_look = state.schedule.passes + MOST_PASSES
        return
    problem, noise, structure = _with_noise(problem, state.estimate, options)
    is_bright = state.schedule.is_explained and state.misfits[-1] < BRIGHT * state.misfits[0]
    if (structure > MOST_STRUCTURE or is_bright) and not is_wanted:
        state.schedule.next_look = 2 * state.schedule.passes + 1
        return
    if is_cramped(state.estimate):  # the measure needs their memory
        state.safe = state.previous = None
    held = with_leeway(replace(problem, fix_probe=True, refine_positions=False), state)
    spectrum, prior = problem.operator.comm.broadcast(measure_noise(held, state.estimate, noise)[:2])
    state.schedule.noise = spectrum
    gain = prior.gain * (GROWING if state.estimate.background.size and has_settled(state) else 1)
    # The model's errors were counted as noise, in a variance that enters these shares squared.
    is_noisy = max(gain, prior.error) * (1 - 2 * max(structure, 0)) ** 2 > least
    is_noisy |= _is_veiled(problem, state) and structure < ONLY_NOISE
    is_sparse = _is_sparse(state, state.misfits[-1], SPARSE[problem.operator.scan.geometry.propagation])
    if is_noisy or is_wanted or (is_sparse and options.noise != "amplitude"):
        log.info(
            "noise shows in the image, so the last passes are regularised (--regularise 0 prevents that)"
        )
        passes, state.previous, state.safe = state.schedule.passes, None, None
        wiener_filter(problem, state.estimate, spectrum, prior, options.regularise or 1.0)
        if problem.aperture and not problem.fix_probe and prior.error > FAINT and problem.operator.modes == 1:
            hold_to_aberrations(problem.aperture, state.estimate)
        shares = affordable_shares(state.estimate, spectrum.overlap)
        if _may_have_tails(problem, state, options) and not problem.fix_probe:
            restore_tails(with_leeway(problem, state), state.estimate, shares)
        state.schedule = Schedule(
            passes=passes,
            offset=state.schedule.offset,
            variance=state.schedule.variance,
            next_look=passes + (SECOND_LOOK if shares == 1 else SECOND_LOOK // 2),
            shares=shares,
            noise=spectrum,
            regularised=0,
        )
