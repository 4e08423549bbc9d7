"""Every frame of a live scan: the latest in a ring in memory, the others in a temporary file."""

import queue
import tempfile
import threading
from concurrent.futures import CancelledError
from typing import IO

import numpy as np

from ..errors import InputError
from ..kernels.arrays import copy
from ..scan.cache import frame_store
from ..scan.frames import BLOCK_BYTES, ArrayFrames, FrameSource, cast_into, kernel_dtype


class FrameStore(FrameSource):
    """The ring is also the queue: a slot is free once `spill` has written its frame to the file.

    Readers take no lock that `append` needs, so they cannot stall the detector's thread.
    """

    def __init__(self, frame_shape: tuple[int, int], budget_bytes: float) -> None:
        if budget_bytes < (least_bytes := 2 * 4 * frame_shape[0] * frame_shape[1]):
            raise InputError(
                f"memory must hold two float32 frames, {least_bytes} bytes, not {budget_bytes:g}"
            )
        self.shape, self.dtype = (0, *frame_shape), np.dtype(np.float32)
        self.arrived = threading.Event()
        self._budget_bytes, self._ring = int(budget_bytes), np.zeros(self.shape, self.dtype)
        self._positions_m = np.empty((1024, 2))
        self._begun = self._spilled = 0
        self._room, self._crowded, self._is_sealed = threading.Condition(), threading.Event(), False
        self._file: IO[bytes] | None = None
        self._file_lock, self._is_closed = threading.Lock(), False

    @property
    def positions_m(self) -> np.ndarray:
        count = len(self)  # first, because `append` may move the positions
        return self._positions_m[:count]

    def append(self, frame: np.ndarray, position_m: tuple[float, float], wait: bool) -> None:
        """Copy a frame, or raise `queue.Full`. The first frame sets the stored type."""
        with self._room:
            if not len(self) and not self._is_sealed:
                self.dtype = kernel_dtype(frame.dtype)
                self._ring = frame_store((self._budget_bytes // self.frame_bytes, *frame.shape), self.dtype)
            if self.dtype.kind != "f" and kernel_dtype(frame.dtype) != self.dtype:
                raise InputError(f"the frame is {frame.dtype}, but the scan began with {self.dtype}")
            if not self._room.wait_for(self._can_append, None if wait else 0):
                raise queue.Full("frames come faster than the disk takes them: this one was not added")
            if self._is_sealed:
                raise CancelledError("the live reconstruction has ended")
            count = len(self)
            self._begun = count + 1
            _copy(frame, self._ring[count % len(self._ring)])
            if count == len(self._positions_m):
                self._positions_m = np.resize(self._positions_m, (2 * count, 2))
            self._positions_m[count] = position_m
            self.shape = (count + 1, *self.shape[1:])
            if self._is_crowded() and not self._crowded.is_set():
                self._crowded.set()
        if not self.arrived.is_set():
            self.arrived.set()

    def spill(self) -> None:
        """Keep half of the ring free until the store is sealed. A short scan never touches the disk."""
        while self._crowded.wait():
            self._crowded.clear()
            while self._is_crowded() and not self._is_sealed:
                self._write_block()
            if self._is_sealed:
                return

    def read_into(self, start: int, out: np.ndarray) -> None:
        if self._is_closed:
            raise CancelledError("the live reconstruction was closed")
        ring = self._ring
        if len(ring):
            for k in range(max(start, self._begun - len(ring)), start + len(out)):
                _copy(ring[k % len(ring)], out[k - start])
        # Asked afterwards, this also covers a slot that was reused while we copied it.
        if (evicted := self._begun - len(ring) - start) > 0:
            with self._file_lock:
                if self._file is None:
                    raise CancelledError("the live reconstruction was closed")
                self._file.seek(start * self.frame_bytes)
                self._file.readinto(out[:evicted].data)  # type: ignore[attr-defined]

    def seal(self) -> None:
        """Take no more frames, and wake whoever waits."""
        with self._room:
            self._is_sealed = True
            self._room.notify_all()
        self._crowded.set()
        self.arrived.set()

    def settled(self) -> FrameSource:
        """The frames for a last run, whose cache will need the memory. Call it once `spill` has returned.

        They are the ring itself if it holds them all. Otherwise all go to the file, and the ring is freed.
        """
        if len(self) <= len(self._ring):
            return ArrayFrames(self._ring[: len(self)])
        while self._spilled < len(self):
            self._write_block()
        self._ring = self._ring[:0].copy()
        return self

    def close(self) -> None:
        with self._file_lock:
            file, self._file, self._is_closed = self._file, None, True
            self._ring = self._ring[:0].copy()
        if file:
            file.close()

    def _can_append(self) -> bool:
        return self._is_sealed or len(self) - self._spilled < len(self._ring)

    def _is_crowded(self) -> bool:
        return 2 * (len(self) - self._spilled) >= len(self._ring)

    def _write_block(self) -> None:
        with self._file_lock:
            if self._is_closed:
                raise CancelledError("the live reconstruction was closed")
            most = min(len(self) - self._spilled, 1 + BLOCK_BYTES // self.frame_bytes)
            block = self._ring[self._spilled % len(self._ring) :][:most]
            try:
                self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
                self._file.seek(self._spilled * self.frame_bytes)
                left = block.data.cast("B")
                while left:
                    left = left[self._file.write(left) :]
            except OSError as error:
                message = f"cannot keep frames in {tempfile.gettempdir()}: {error.strerror} (set TMPDIR)"
                raise OSError(error.errno, message) from error
        with self._room:
            self._spilled += len(block)
            self._room.notify_all()


def _copy(frame: np.ndarray, out: np.ndarray) -> None:
    if frame.dtype == out.dtype and not np.ma.isMaskedArray(frame):
        copy(frame, out)
    else:
        cast_into(out, frame)
