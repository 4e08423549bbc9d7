"""When refinement ends."""

from collections.abc import Callable

from .state import State

MOST_PASSES = 1000
"""A run that still gains after these has a wrong model, and more would not mend that."""

Stop = Callable[[State], bool]


def after(passes: int) -> Stop:
    """Those of the start count too."""
    return lambda state: len(state.misfits) >= passes


def once(has_converged: Stop) -> Stop:
    """Or after `MOST_PASSES`."""
    return lambda state: has_converged(state) or len(state.misfits) >= MOST_PASSES
