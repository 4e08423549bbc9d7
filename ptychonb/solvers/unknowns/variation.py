"""A probe that changes along the scan."""

from ...errors import InputError
from ...model.estimate import Estimate, Fit
from ...scan.statistics import Statistics
from ..problem import Problem
from ..state import State


def begin_variation(estimate: Estimate, statistics: Statistics) -> None:
    raise InputError("vary_probe is not available")


def vary_probe(problem: Problem, state: State, fit: Fit, step: float) -> None:
    pass
