"""When refinement ends."""

from collections.abc import Callable

from .state import State

MOST_PASSES = 1000
"""A run that still gains after these has a wrong model, and more would not mend that."""

Stop = Callable[[State], bool]


def after(passes: int) -> Stop:
    """Stop after so many passes, those of the start included."""
    return lambda state: len(state.misfits) >= passes


def once(has_converged: Stop) -> Stop:
    """Stop once the run has converged, or after `MOST_PASSES`."""
    return lambda state: has_converged(state) or len(state.misfits) >= MOST_PASSES
