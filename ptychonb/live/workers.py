"""The threads of a live reconstruction: one spills frames, one makes rounds, and one tries better starts."""

import itertools
import os
import queue
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..model.estimate import Estimate
from ..model.operator import Operator
from ..parallel.threads import Threads, check_cancelled
from ..run.options import Options
from ..scan import Scan
from ..scan.frames import BLOCK_BYTES, SelectedFrames
from ..scan.measurements import Measurements
from ..scan.screening import screen
from ..scan.widening import needed_margin_px, padded, widened
from ..start.first_estimate import first_estimate
from ..start.flat import AS_GIVEN, flat_estimate
from ..start.probe_guess import orthogonal_modes
from .preview import LEAST_FOR_PROBE, Preview, has_light
from .store import FrameStore

_ENOUGH_FOR_TRIALS = 256  # frames: their middle is then a whole patch of the scan
_MOST_IN_TRIALS = 1024  # of the latest frames, so that a start takes a bounded time
_MOST_FAULTY = 0.5  # of the pixels
_ROUNDS_PER_TURN = 12  # under a flood of new frames, the old ones get one round in so many


class Workers:
    """Keeps `preview` current, or sets `error` and stops.

    The first frame with light in it gets a rough start at once. As more come, the trials of an ordinary
    start run beside the rounds, and their preview takes over when it has caught up.
    """

    def __init__(
        self, store: FrameStore, blank: Scan, options: Options, probe: np.ndarray | None, modes: int
    ) -> None:
        self._store, self._blank, self._options = store, blank, options
        self._probe, self._modes = probe, modes
        self.preview: Preview | None = None
        self.error: BaseException | None = None
        self.pid, self.closed = os.getpid(), threading.Event()
        self._first_lit = 0
        self._is_trying = False
        self._successor: Preview | None = None
        self._stopping, self._trial_requests = threading.Event(), queue.SimpleQueue[int]()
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
        self._trial_requests.put(0)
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
        arrived, tried = self._store.arrived, 0
        for rounds in itertools.count(1):
            arrived.clear()
            check_cancelled(self._stopping)
            if self._successor:
                self._catch_up(self._successor)
                self.preview, self._successor, self._is_trying = self._successor, None, False
            preview = self.preview = self.preview or self._rough_preview()
            if preview is None:
                arrived.wait()
                continue
            # New frames come first, but the rest gets a turn even if they never let up.
            count = len(self._store)
            has_time = count - preview.shown < preview.round_frames / 2 or rounds % _ROUNDS_PER_TURN == 0
            if not self._is_trying and (preview.outshone_from or 0) > self._first_lit:  # the beam came late
                self._first_lit, tried = preview.outshone_from or 0, 0
            if has_time and not self._is_trying and _needs_trials(preview, count - self._first_lit, tried):
                tried, self._is_trying = count - self._first_lit, True
                self._trial_requests.put(count)
            if preview.is_at_rest:
                arrived.wait()
                continue
            if preview.shown < count:
                preview.take_new()
            if has_time and preview.shown:
                preview.revisit()

    def _rough_preview(self) -> Preview | None:
        while self._first_lit < len(self._store):
            check_cancelled(self._stopping)
            if has_light(self._store.read(self._first_lit, self._first_lit + 1), self._blank.mask):
                operator = self._operator(self._measurements([self._first_lit]), 1)
                if self._probe is None:
                    untried = replace(self._options, defocus=self._options.defocus or 0, background=False)
                    estimate, _ = first_estimate(operator, untried.knowledge(None))
                else:
                    estimate = flat_estimate(operator, operator.scan, orthogonal_modes(self._probe)[:1])
                return Preview(self._store, self._blank, self._options, estimate, AS_GIVEN)
            self._first_lit += 1
        return None

    def _make_trials(self) -> None:
        while count := self._trial_requests.get():
            latest = range(max(self._first_lit + 1, count - _MOST_IN_TRIALS), count)
            data = self._screened([self._first_lit, *latest])
            blank = replace(self._blank, mask=data.scan.mask)  # with the faulty pixels
            estimate, axes = self._start(data)
            successor = Preview(self._store, blank, self._options, estimate, axes)
            self._catch_up(successor)
            self._successor = successor
            self._store.arrived.set()

    def _start(self, data: Measurements) -> tuple[Estimate, np.ndarray]:
        """As a run's, with a margin for a near-field beam that is wider than the detector."""
        is_pinned = self._options.fix_probe and self._probe is not None
        if any(margin_px := (0, 0) if is_pinned else needed_margin_px(data)):
            data = widened(data, margin_px, BLOCK_BYTES)
        probe = None if self._probe is None else padded(self._probe, margin_px, "edge")
        known = replace(self._options.knowledge(probe), is_overfilled=any(margin_px))
        with closing(data):  # widened frames may be kept in a file
            return first_estimate(self._operator(data, self._modes), known)

    def _catch_up(self, successor: Preview) -> None:
        """A snapshot never has fewer frames than the one before."""
        while self.preview and successor.shown < self.preview.shown:
            check_cancelled(self._stopping)
            successor.take_new()

    def _screened(self, indices: list[int]) -> Measurements:
        """Behind a closed shutter a hot pixel has all the counts, and the others seem dead: then none is."""
        if self._options.screens:
            with suppress(InputError):  # no count is left
                screen(data := self._measurements(indices))
                if data.exclusions.pixels is None or data.exclusions.pixels.mean() < _MOST_FAULTY:
                    return data
        return self._measurements(indices)

    def _measurements(self, indices: list[int]) -> Measurements:
        frames = SelectedFrames(self._store, np.array(indices))
        frames.costly = False  # so the cache makes no file, and there is nothing to close
        scan = replace(self._blank, frames=frames, positions_m=self._store.positions_m[indices])
        return Measurements(scan, max(BLOCK_BYTES, frames.frame_bytes))

    def _operator(self, data: Measurements, modes: int) -> Operator:
        return Operator(data, modes, Threads(1, self._stopping), self._options.dtype)


def _needs_trials(preview: Preview, count: int, tried: int) -> bool:
    """`count` frames have come since the first light, and the last trials had `tried` of them."""
    if preview.outshone_from is not None and count >= 2 * max(tried, LEAST_FOR_PROBE):
        return True
    is_settled = tried >= _ENOUGH_FOR_TRIALS or (tried > 0 and not np.array_equal(preview.axes, AS_GIVEN))
    return not is_settled and count >= min(max(4 * tried, LEAST_FOR_PROBE), _ENOUGH_FOR_TRIALS)
