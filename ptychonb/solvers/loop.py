"""The loop that drives an engine."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..kernels.detector import ERROR
from ..model.estimate import Fit
from .constraints import constrain
from .constraints.bounds import keep_in_bounds
from .engines import Engine
from .leeway import with_leeway
from .problem import Problem
from .state import State
from .stopping import Stop
from .unknowns import Unknown


class StepRule(Protocol):
    def prepare(self, problem: Problem, state: State) -> float:
        """Get the estimate ready for a pass, and give its step."""

    def accept(self, problem: Problem, state: State, fit: Fit) -> bool:
        """Whether the pass stands. If so, the schedule takes note of it."""

    def retreat(self, problem: Problem, state: State) -> float:
        """Undo a pass that was not accepted, and give the misfit of the estimate that is left."""


@dataclass(frozen=True)
class Solver:
    engine: Engine
    steps: StepRule
    is_done: Stop
    unknowns: Sequence[Unknown] = ()
    priors: Sequence[Callable[[Problem, State, float], None]] = ()
    """Changes to the estimate after each of the engine's passes, with a strength that follows its step."""
    is_exact: bool = False
    """Whether passes take no `leeway`."""
    held_passes: int = 0
    """The probe stays as it is until the schedule counts so many passes."""


def refine(solver: Solver, problem: Problem, state: State) -> Iterator[None]:
    """Improve the state in place, and pause after each pass."""
    while not solver.is_done(state):
        with np.errstate(all="ignore"):  # the step rule deals with a pass that overflows
            if not state.schedule.passes:  # or the first pass would be blamed for what the constraints cost
                constrain(problem, state.estimate)
            step = solver.steps.prepare(problem, state)
            constrain(problem, state.estimate)
            posed = problem if solver.is_exact else with_leeway(problem, state)
            if state.schedule.passes < solver.held_passes:
                posed = replace(posed, fix_probe=True)
            fit = solver.engine(posed, state.estimate, step)
            for prior in solver.priors:
                prior(problem, state, step)
            constrain(problem, state.estimate)  # or the step rule would take what this undoes for progress
        if solver.steps.accept(problem, state, fit):
            for update in solver.unknowns:
                update(problem, state, fit, step)
                keep_in_bounds(problem, state.estimate)
            state.misfits.append(fit.misfit)
            state.frame_errors = fit.frame_sums[:, ERROR].astype(np.float32)
        else:
            state.misfits.append(solver.steps.retreat(problem, state))
        state.schedule.passes += 1
        del fit  # a long scan's sums are large
        yield
