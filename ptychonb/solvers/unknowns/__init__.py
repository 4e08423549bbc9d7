"""The unknowns beside object and probe. Each is updated once a pass, from the sums that the pass leaves."""

from collections.abc import Callable

from ...model.estimate import Fit
from ..problem import Problem
from ..state import State

Unknown = Callable[[Problem, State, Fit, float], None]
"""Its last argument is the pass's step."""
