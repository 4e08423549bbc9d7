"""When refinement ends."""

import logging
from collections.abc import Callable

from .state import State

log = logging.getLogger(__name__)

MOST_PASSES = 1000
"""A run that still gains after these has a wrong model, and more would not mend that."""

Stop = Callable[[State], bool]


def after(passes: int) -> Stop:
    """Those of the start count too."""
    return lambda state: len(state.misfits) >= passes


def once(has_converged: Stop) -> Stop:
    """Or after `MOST_PASSES`."""

    def is_done(state: State) -> bool:
        if has_converged(state):
            return True
        if len(state.misfits) >= MOST_PASSES:
            log.warning("stopped after %d passes, with the misfit still falling", MOST_PASSES)
        return len(state.misfits) >= MOST_PASSES

    return is_done
