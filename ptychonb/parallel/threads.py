"""Plain threads that last for one call, so none is left to close, and none is missing after a fork."""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")


@dataclass(frozen=True)
class Threads:
    """How many threads share a job, and the event that cancels all further jobs."""

    count: int = 1
    cancelled: threading.Event | None = None

    def run(self, job: Callable[[int], None]) -> None:
        """Call `job` with each thread's number. The caller's own is the first."""
        check_cancelled(self.cancelled)
        with ThreadPoolExecutor(self.count, "ptychonb") as pool:
            others = [pool.submit(job, k) for k in range(1, self.count)]
            job(0)
            for other in others:
                other.result()

    def for_each(self, items: Sequence[Item], job: Callable[[Item], None]) -> None:
        """Each item goes to the next thread that is free."""
        turns = iter(items)

        def work(_: int) -> None:
            try:
                for item in turns:
                    job(item)
            finally:
                deque(turns, maxlen=0)  # so that after a failure the others stop too

        if items:
            replace(self, count=min(self.count, len(items))).run(work)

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
