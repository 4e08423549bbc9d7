"""How a job is shared among threads."""

import math
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

from .gil import quick_switching
from .helpers import keeping_helpers, run_together

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

WAKING_PIXELS = 2**15
"""The cost of setting one more thread to work, as the pixels that a sweep covers in that time."""


@contextmanager
def library_call() -> Iterator[None]:
    """Enclose a program's call of the library: the GIL is switched quickly, and helper threads are kept."""
    with quick_switching(), keeping_helpers():
        yield


@dataclass(frozen=True)
class Threads:
    """How many threads share a job, and the event that cancels all further jobs."""

    count: int = 1
    cancelled: threading.Event | None = None

    def run(self, job: Callable[[int], None]) -> None:
        """Call `job` with each thread's number. The caller's own is the first."""
        check_cancelled(self.cancelled)
        return job(0) if self.count == 1 else run_together(job, self.count)

    def at_most(self, count: int) -> Self:
        return replace(self, count=max(min(self.count, count), 1))

    def suited_to(self, pixels: float) -> Self:
        """As many of the threads as pay for a job as long as a sweep over so many pixels.

        That is the n at which pixels / n + n `WAKING_PIXELS` is least.
        """
        return self.at_most(round(math.sqrt(pixels / WAKING_PIXELS)))

    def for_each(self, items: Sequence[Item], job: Callable[[Item], None]) -> None:
        """Call `job` with each item, on the next thread that is free."""
        turns = iter(items)

        def work(_: int) -> None:
            try:
                for item in turns:
                    job(item)
            finally:
                deque(turns, maxlen=0)  # so that after a failure the others stop too

        self.at_most(len(items)).run(work)

    def map(self, job: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
        """`for_each`, with the outcomes in the items' order."""
        outcomes: dict[int, Outcome] = {}
        self.for_each(range(len(items)), lambda k: outcomes.update({k: job(items[k])}))
        return [outcomes[k] for k in range(len(items))]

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
