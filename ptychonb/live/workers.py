"""The threads of a live reconstruction: one spills frames, one makes rounds, and one tries better starts."""

import itertools
import os
import queue
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass

import numpy as np

from ..parallel.threads import check_cancelled
from ..run.options import Options
from ..scan import Scan
from .preview import Preview
from .starts import Starts
from .store import FrameStore

_ROUNDS_PER_TURN = 12  # under a flood of new frames, the old ones get one round in so many


@dataclass
class Trials:
    """What the thread of the rounds asks of that of the trials, and the answer once there is one."""

    indices: list[int]
    successor: Preview | None = None


class Workers:
    """Keeps `preview` current, or sets `error` and stops.

    The first frame with light in it gets a rough start at once. As more come, the trials of an ordinary
    start run beside the rounds, and their preview takes over when it has caught up.
    """

    def __init__(
        self, store: FrameStore, blank: Scan, options: Options, probe: np.ndarray | None, modes: int
    ) -> None:
        self.preview: Preview | None = None
        self.trials: Trials | None = None
        """Those under way, whose preview is yet to take over."""
        self.error: BaseException | None = None
        self.pid, self.closed = os.getpid(), threading.Event()
        self._store, self._stopping = store, threading.Event()
        self._starts = Starts(store, blank, options, probe, modes, self._stopping)
        self._requests = queue.SimpleQueue[Trials | None]()
        self._threads = [
            # A forgotten run must not keep the program from exiting.
            threading.Thread(target=self._guarded, args=(job,), name="ptychonb-live", daemon=True)
            for job in (store.spill, self._make_rounds, self._make_trials)
        ]
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        """Returns once the threads have ended."""
        self._signal_stop()
        for thread in self._threads:
            if thread is not threading.current_thread():  # the garbage collector may call from anywhere
                thread.join()

    def close(self) -> None:
        if self.pid == os.getpid():  # a forked child has no threads, and perhaps locks that stay held
            self.closed.set()
            self.stop()
            self._store.close()

    def _signal_stop(self) -> None:
        self._stopping.set()
        self._requests.put(None)
        self._store.seal()

    def _guarded(self, job: Callable[[], None]) -> None:
        try:
            job()
        except CancelledError:
            pass
        except BaseException as error:
            self.error = self.error or error
            self._signal_stop()

    def _make_rounds(self) -> None:
        arrived = self._store.arrived
        for rounds in itertools.count(1):
            arrived.clear()
            check_cancelled(self._stopping)
            if self.trials and (successor := self.trials.successor):
                self._catch_up(successor)
                self.preview, self.trials = successor, None
            preview = self.preview = self.preview or self._starts.rough()
            if preview is None:
                arrived.wait()
                continue
            # New frames come first, but the rest gets a turn even if they never let up.
            count = len(self._store)
            has_time = count - preview.shown < preview.round_frames / 2 or rounds % _ROUNDS_PER_TURN == 0
            if has_time and not self.trials and (indices := self._starts.next_trials(preview, count)):
                self.trials = Trials(indices)
                self._requests.put(self.trials)
            if preview.is_at_rest:
                arrived.wait()
                continue
            if preview.shown < count:
                preview.take_new()
            if has_time and preview.shown:
                preview.revisit()

    def _make_trials(self) -> None:
        while trials := self._requests.get():
            successor = self._starts.tried_on(trials.indices)
            self._catch_up(successor)
            trials.successor = successor
            self._store.arrived.set()  # wakes the rounds

    def _catch_up(self, successor: Preview) -> None:
        """Give it the frames that the preview has, so that no snapshot has fewer than the one before."""
        while self.preview and successor.shown < self.preview.shown:
            check_cancelled(self._stopping)
            successor.take_new()
