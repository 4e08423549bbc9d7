"""Getting the GIL back soon.

NumPy lets go of it thousands of times in a run. Beside a busy thread, Python then makes us wait for one
switch interval each time, which is 5 ms unless it is changed.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

SWITCH_S = 2e-6
"""So short that a waiting thread asks at once. Timers would add 50 us to a longer wait."""

_lock = threading.Lock()
_usual_s: list[float] = []  # once for each block that is under way, on any thread


@contextmanager
def quick_switching() -> Iterator[None]:
    """If there are other threads, shorten the interval until the last such block ends."""
    if threading.active_count() == 1:
        yield
        return
    with _lock:
        _usual_s.append(_usual_s[0] if _usual_s else sys.getswitchinterval())
        sys.setswitchinterval(min(SWITCH_S, _usual_s[0]))
    try:
        yield
    finally:
        with _lock:
            usual_s = _usual_s.pop()
            if not _usual_s:
                _restore(usual_s)


def _restore(usual_s: float) -> None:
    """Unless the program has lengthened it meanwhile. Python would round it down to whole microseconds."""
    if sys.getswitchinterval() < 2 * SWITCH_S:
        sys.setswitchinterval(usual_s + 1e-7)
