"""Getting the GIL back soon.

NumPy lets go of it thousands of times in a run. Beside a busy thread, Python then makes us wait for one
switch interval each time, which is 5 ms unless it is changed.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

SWITCH_S = 2e-6
"""An interval so short that a waiting thread asks at once. Timers would add 50 us to a longer wait."""

_lock = threading.Lock()
_blocks: list[tuple[float, float]] = []  # for each that is under way: the usual interval, and ours
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


@contextmanager
def quick_switching(interval_s: float = SWITCH_S) -> Iterator[None]:
    """Shorten Python's switch interval within the block.

    Of blocks that overlap, on any thread, the first sets it and the last restores it.
    """
    with _lock:
        if not _blocks:
            usual_s = sys.getswitchinterval()
            sys.setswitchinterval(min(interval_s, usual_s))
        _blocks.append(_blocks[0] if _blocks else (usual_s, sys.getswitchinterval()))
    try:
        yield
    finally:
        with _lock:
            usual_s, ours_s = _blocks.pop()
            if not _blocks and sys.getswitchinterval() == ours_s:  # or the program has set it meanwhile
                sys.setswitchinterval(usual_s + 1e-7)  # Python rounds down to microseconds
