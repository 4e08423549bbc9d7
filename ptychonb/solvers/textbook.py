"""Step rules as printed in the literature: no momentum, and no annealing of ours."""

import math
from copy import deepcopy
from dataclasses import dataclass

from ..errors import InputError
from ..model.estimate import Fit
from .problem import Problem
from .state import NO_LOSS_YET, State

STEP_RULES = ("fixed", "decay", "backtracking")
PATIENCE, WORTHWHILE = 10, 1e-3
"""A run ends when ten passes gain under 0.1 %: without momentum, each gains little."""
WIRTINGER_PASSES, WIRTINGER_STEP = 330, 0.4
"""t0 and mu_max of Candes, Li and Soltanolkotabi, IEEE Trans. Inf. Theory 61, 1985 (2015)."""
ROUNDING = 1e-6
"""A rise of the loss that backtracking forgives."""


@dataclass(frozen=True)
class Textbook:
    name: str
    """One of `STEP_RULES`, or "wirtinger"."""
    decay: float = 1.0

    def prepare(self, problem: Problem, state: State) -> float:
        step = state.schedule.step
        if self.name == "wirtinger":
            step *= min(1 - math.exp(-(len(state.schedule.recent) + 1) / WIRTINGER_PASSES), WIRTINGER_STEP)
        elif self.name == "decay":
            state.schedule.step *= self.decay
        elif self.name == "backtracking":
            state.previous = deepcopy(state.estimate)
            state.safe = state.safe or state.previous
        return step

    def accept(self, problem: Problem, state: State, fit: Fit) -> bool:
        """Whether the pass stands.

        It measures where the last step led, so accepting that costs no extra pass.
        """
        if self.name == "backtracking" and not fit.loss <= state.schedule.last_loss * (1 + ROUNDING):
            return False
        if not (state.estimate.is_finite and math.isfinite(fit.loss)):
            raise InputError(f"the run diverged in pass {len(state.misfits) + 1}: give a smaller step_size")
        state.safe, state.schedule.last_loss = state.previous, fit.loss
        state.schedule.recent.append(fit.loss)
        return True

    def retreat(self, problem: Problem, state: State) -> float:
        assert state.safe
        state.estimate.copy_from(state.safe)
        state.schedule.step, state.schedule.last_loss = state.schedule.step / 2, NO_LOSS_YET
        return problem.measure(state.estimate).misfit


def has_stalled(state: State) -> bool:
    return state.schedule.stalled(PATIENCE, WORTHWHILE)
