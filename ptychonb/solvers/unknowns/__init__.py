"""The unknowns beside object and probe. Each is updated once a pass, from the sums that the pass leaves."""

from collections.abc import Callable

from ...model.estimate import Fit
from ..problem import Problem
from ..state import State

Unknown = Callable[[Problem, State, Fit, float], None]
"""Updates one unknown in place, from the fit of a pass and its step."""
