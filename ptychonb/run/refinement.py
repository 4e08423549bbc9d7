"""The stage of refinement: the engine's large steps, a look at the noise, and then small or regularised ones."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..kernels.detector import AMPLITUDE, POISSON
from ..model.operator import Operator
from ..model.residuals import Residuals, sample
from ..model.sweep import Rule
from ..solvers.annealing import has_settled
from ..solvers.loop import Solver, refine
from ..solvers.problem import Problem
from ..solvers.regularisation.descent import Steady, has_come_to_rest, regularised_descent
from ..solvers.regularisation.prior import measure_noise
from ..solvers.state import Schedule, State
from ..solvers.unknowns.background import add_background_if_needed
from .options import Options
from .solver import solver_for

log = logging.getLogger(__name__)

NOISY = 0.01
"""Regularising must take out this share of the image's variance. Less is not seen, and not worth its passes."""
MOST_STRUCTURE = 0.25
"""Of the residuals. With more they are the model's errors, and smoothing those away would only hide them."""
SECOND_LOOK = 4
"""After these regularised passes the noise is measured again: the large steps had added their own."""
FEWEST_PASSES = 8
"""A run of fewer is not regularised unasked: half of them would not be enough to settle."""
FEWEST_FRAMES = 16
"""Nor is a scan of fewer, whose halves would differ by more than noise."""


def refinement(operator: Operator, state: State, options: Options) -> Iterator[None]:
    loss = Rule(POISSON if options.noise == "poisson" else AMPLITUDE)
    problem = Problem(operator, state.rng, options.fix_probe, options.refine_positions, loss)
    solver = solver_for(options, operator.modes)
    if state.schedule.noise is None and _may_regularise(operator, options):
        halfway = (options.passes or np.inf) / 2

        def is_due(state: State) -> bool:
            return solver.is_done(state) or has_settled(state) or len(state.misfits) >= halfway

        yield from refine(replace(solver, is_done=is_due), problem, state)
        if not solver.is_done(state):
            _look_at_noise(problem, state, options)
    if state.schedule.regularised is None:
        yield from refine(solver, problem, state)
        return
    if state.schedule.regularised <= SECOND_LOOK:
        yield from _regularised(solver, problem, state, options, most=SECOND_LOOK)
        if state.schedule.regularised == SECOND_LOOK and not solver.is_done(state):
            _look_at_noise(problem, state, options)
    yield from _regularised(solver, problem, state, options)


def _regularised(
    solver: Solver, problem: Problem, state: State, options: Options, most: float = np.inf
) -> Iterator[None]:
    """Until done, or until so many passes have been regularised."""
    noise = state.schedule.noise
    assert noise

    def is_done(state: State) -> bool:
        return (solver.is_done if options.passes else has_come_to_rest)(state) or (
            state.schedule.regularised or 0
        ) >= most

    engine = partial(regularised_descent, noise, options.regularise or 1.0)
    unknowns = [each for each in solver.unknowns if each is not add_background_if_needed]
    problem = replace(problem, loss=Rule(POISSON, offset=noise.offset)) if noise.offset else problem
    return refine(Solver(engine, Steady(), is_done, unknowns), problem, state)


def _may_regularise(operator: Operator, options: Options) -> bool:
    is_long = (options.passes or np.inf) >= FEWEST_PASSES and len(operator.scan) >= FEWEST_FRAMES
    return (
        options.may_regularise
        and operator.pupil is None
        and (is_long or (bool(options.regularise) and len(operator.scan) > 1))
    )


def _look_at_noise(problem: Problem, state: State, options: Options) -> None:
    """Measure it, and go over to regularised passes if it shows in the image."""
    residuals = Residuals.of(*sample(problem.operator, state.estimate))
    noise, structure = problem.operator.comm.broadcast((residuals.noise(), residuals.structure))
    del residuals
    if options.noise == "auto":
        problem = replace(problem, loss=Rule(POISSON, offset=noise.offset))
    spectrum, prior = problem.operator.comm.broadcast(measure_noise(problem, state.estimate, noise))
    state.schedule.noise = spectrum
    log.debug("%s gain %.4f error %.4f structure %.3f", noise, prior.gain, prior.error, structure)
    is_noisy = prior.gain > NOISY and structure < MOST_STRUCTURE
    if state.schedule.regularised is None and (is_noisy or options.regularise):
        log.info(
            "noise shows in the image, so the last passes are regularised (--regularise 0 prevents that)"
        )
        state.schedule = Schedule(passes=state.schedule.passes, noise=spectrum, regularised=0)
        state.previous = state.safe = None
