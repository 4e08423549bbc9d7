"""A constraint puts an estimate back where it may be. Each tells from the problem whether it applies."""

from collections.abc import Callable

from ...model.estimate import Estimate
from ..problem import Problem
from . import bounds, measured_band, pupil, pure_phase

Constraint = Callable[[Problem, Estimate], None]

CONSTRAINTS: tuple[Constraint, ...] = (
    bounds.keep_in_bounds,
    pupil.keep_in_pupil,
    measured_band.keep_in_measured_band,
    pure_phase.keep_pure_phase,
)


def constrain(problem: Problem, estimate: Estimate) -> None:
    for constraint in CONSTRAINTS:
        constraint(problem, estimate)
