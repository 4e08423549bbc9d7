"""Plain threads that last for one call of the library, so none is left to close, or missing after a fork.

The pools of `concurrent.futures` would not do: Ctrl-C can leave one of their locks held, and they refuse
work once the main thread has ended. A `SimpleQueue` takes its lock in C, where no interrupt lands.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import takewhile
from queue import SimpleQueue

Outcomes = SimpleQueue[BaseException | None]

_kept = threading.local()


class _Helper(threading.Thread):
    def __init__(self, number: int) -> None:
        super().__init__(name=f"ptychonb_{number}", daemon=True)
        self.number, self.jobs = number, SimpleQueue[tuple[Callable[[int], None], Outcomes] | None]()

    def run(self) -> None:
        for job, outcomes in iter(self.jobs.get, None):
            outcome = None
            try:
                job(self.number)
            except BaseException as error:
                outcome = error
            del job  # or its arrays would be kept until the next one
            outcomes.put(outcome)


@contextmanager
def keeping_helpers() -> Iterator[list[_Helper]]:
    """Keep the helper threads until the block ends, so that the jobs within share them.

    A run has hundreds of jobs, and many are shorter than a thread's start.
    """
    by_process = vars(_kept).setdefault("helpers", {})  # a forked child has none of its parent's
    if (process := os.getpid()) in by_process:
        yield by_process[process]
        return
    try:
        yield by_process.setdefault(process, [])
    finally:
        _dismiss(by_process.pop(process, []))


def run_together(job: Callable[[int], None], count: int) -> None:
    """Call `job` with each number below `count` at once, 0 on this thread. No call outlasts an error."""
    outcomes = Outcomes()
    with keeping_helpers() as helpers:
        try:
            for number in range(len(helpers) + 1, count):
                helpers.append(_Helper(number))
                helpers[-1].start()
            for helper in helpers[: count - 1]:
                helper.jobs.put((job, outcomes))
            job(0)
            for _ in range(count - 1):
                if (error := outcomes.get()) is not None:
                    raise error
        except BaseException:  # an interrupt can come at any line, so who is still at work is not known
            _dismiss(helpers)
            raise


def run_watched(
    job: Callable[[int], None],
    count: int,
    threads: int,
    progress: Callable[[int, int], None],
    ended: threading.Event,
) -> None:
    """Helpers take the numbers below `count` in turn, while this thread tells `progress` how many are done.

    `ended` is set at the end, or at the first error, for long jobs to stop by.
    """
    turns, outcomes = iter(range(count)), Outcomes()

    def watch() -> None:
        try:
            for done in range(1, count + 1):
                if (error := outcomes.get()) is not None:
                    raise error
                progress(done, count)
        finally:
            ended.set()

    def work() -> None:
        try:
            for number in takewhile(lambda _: not ended.is_set(), turns):
                job(number)
                outcomes.put(None)
        except BaseException as error:
            outcomes.put(error)

    run_together(lambda thread: work() if thread else watch(), 1 + min(threads, count))


def _dismiss(helpers: list[_Helper]) -> None:
    """End the helpers, each once it has done its jobs, and wait for them."""
    leaving, helpers[:] = helpers.copy(), []
    for helper in leaving:
        helper.jobs.put(None)
    for helper in filter(_Helper.is_alive, leaving):
        helper.join()
