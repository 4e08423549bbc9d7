"""Plain threads that last for one call of the library, so none is left to close, or missing after a fork."""

import math
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

Item = TypeVar("Item")

WAKING_PIXELS = 2**15
"""A sweep takes as long over so many as it takes to set one more thread to work."""

_helpers: ContextVar[tuple[int, ThreadPoolExecutor] | None] = ContextVar("helpers", default=None)


@contextmanager
def keeping_helpers() -> Iterator[ThreadPoolExecutor]:
    """The jobs within share their threads. A run has hundreds, and many are shorter than a thread's start."""
    if (kept := _helpers.get()) and kept[0] == os.getpid():
        yield kept[1]
        return
    with ThreadPoolExecutor(sys.maxsize, "ptychonb") as pool:
        token = _helpers.set((os.getpid(), pool))
        try:
            yield pool
        finally:
            _helpers.reset(token)


@dataclass(frozen=True)
class Threads:
    """How many threads share a job, and the event that cancels all further jobs."""

    count: int = 1
    cancelled: threading.Event | None = None

    def run(self, job: Callable[[int], None]) -> None:
        """Call `job` with each thread's number. The caller's own is the first."""
        check_cancelled(self.cancelled)
        if self.count == 1:
            return job(0)
        with keeping_helpers() as pool:
            others = [pool.submit(job, k) for k in range(1, self.count)]
            try:
                job(0)
            finally:
                wait(others)
            for other in others:
                other.result()

    def at_most(self, count: int) -> Self:
        return replace(self, count=max(min(self.count, count), 1))

    def suited_to(self, pixels: float) -> Self:
        """For a job as long as a sweep over so many: pixels / n + n `WAKING_PIXELS` is least at this n."""
        return self.at_most(round(math.sqrt(pixels / WAKING_PIXELS)))

    def for_each(self, items: Sequence[Item], job: Callable[[Item], None]) -> None:
        """Each item goes to the next thread that is free."""
        turns = iter(items)

        def work(_: int) -> None:
            try:
                for item in turns:
                    job(item)
            finally:
                deque(turns, maxlen=0)  # so that after a failure the others stop too

        self.at_most(len(items)).run(work)

    def in_bands(self, image: np.ndarray, fill: Callable[[np.ndarray, int], None]) -> None:
        """Each thread fills a band of the image's rows, and is told which is its first."""
        bands = [self.share(len(image), k) for k in range(self.count)]
        self.run(lambda k: fill(image[slice(*bands[k])], bands[k][0]))

    def share(self, count: int, thread: int) -> tuple[int, int]:
        """A thread's first of so many items, and the one after its last."""
        return count * thread // self.count, count * (thread + 1) // self.count


def check_cancelled(cancelled: threading.Event | None) -> None:
    if cancelled is not None and cancelled.is_set():
        raise CancelledError("the live reconstruction has ended")
