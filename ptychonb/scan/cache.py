"""Frames for the sweep, within a memory budget."""

import logging
import math
import mmap
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import suppress
from typing import IO

import numpy as np

from ..errors import InputError
from ..parallel.threads import Threads
from .frames import ArrayFrames, FrameSource, SelectedFrames

log = logging.getLogger(__name__)

DEFAULT_MEMORY_BYTES = 128e6
PASSING_BYTES = 2**24
"""The most of the pool that is used for frames that are needed only once.

Touching fresh memory is slower than reading.
"""
MOST_READERS = 4
"""The most threads that read at once. Decoding takes a few blocks of memory for each."""


class FrameCache:
    """Holds frames in their stored type: all of them if they fit, and otherwise a few blocks at a time."""

    def __init__(self, source: FrameSource, budget_bytes: float, threads: Threads = Threads()) -> None:
        self._source, self._copy_lock = source, threading.Lock()
        is_light = not source.costly or source.chunk_frames == 1  # a decoded chunk can be huge
        self._readers = threads.at_most(MOST_READERS if is_light else 1)
        self._copy: IO[bytes] | None = None
        self._copied: set[int] = set()
        self._may_copy = source.costly
        if (
            isinstance(source, ArrayFrames)
            and source.array.dtype == source.dtype
            and source.array.flags.c_contiguous
            and not np.ma.isMaskedArray(source.array)
        ):
            self._block, self.pool, self._held = len(source), source.array, [0]
            return
        if budget_bytes < source.frame_bytes:
            raise InputError(
                f"memory must hold at least one frame of {source.frame_bytes} bytes, not {budget_bytes:g}"
            )
        self._block, room = source.block_frames(budget_bytes), int(budget_bytes) // source.frame_bytes
        slots = len(source) if room >= len(source) else room - room % self._block
        self.pool = frame_store((slots, *source.shape[1:]), source.dtype)
        self._held = [-1] * -(-slots // self._block)

    def groups(
        self, order: np.ndarray, is_read_once: bool = False
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Load the frames in groups that fit, and give each group's indices and its slots in `pool`.

        A group keeps the order it was given in, and blocks come in the order of their first mention.
        """
        if len(self.pool) == len(self._source):
            if -1 in self._held:
                self._hold(list(range(len(self._held))))
            yield order, order
            return
        blocks, visits = _by_block(order, self._block)
        place, first = np.zeros(blocks[-1] + 1, int), [turns[0] for turns in visits]
        room = len(self._held)
        if is_read_once:
            room = min(room, max(PASSING_BYTES // (self._block * self._source.frame_bytes), 1))
        for group in np.array_split(np.argsort(first), -(-len(blocks) // room)):
            self._hold(blocks[group].tolist())
            place[blocks[group]] = np.arange(len(group))
            frames = order[np.sort(np.concatenate([visits[k] for k in group]))]
            yield frames, place[frames // self._block] * self._block + frames % self._block

    def pick(self, indices: np.ndarray) -> np.ndarray:
        """A (K, H, W) copy of these frames. Where single ones are quick to read, no blocks are loaded."""
        frames = np.zeros((len(indices), *self.pool.shape[1:]), self.pool.dtype)
        if self._reads_singly():
            self._readers.at_most(len(frames)).in_bands(
                frames, lambda band, first: SelectedFrames(self._source, indices).read_into(first, band)
            )
            return frames
        for found, slots in self.groups(np.unique(indices), is_read_once=True):
            is_here = np.isin(indices, found)
            frames[is_here] = self.pool[slots[np.searchsorted(found, indices[is_here])]]
        return frames

    def _reads_singly(self) -> bool:
        is_quick = not self._source.costly or (self._source.chunk_frames == 1 and not self._copied)
        return is_quick and len(self.pool) < len(self._source)

    def close(self) -> None:
        """Free the pool and the decoded copy of a streamed scan. It can still be read."""
        self._drop_copy()
        self.empty()

    def empty(self) -> None:
        """Free the pool of a streamed scan, until frames are asked for again."""
        if len(self.pool) < len(self._source):
            self.forget()

    def forget(self) -> None:
        """Drop the frames in the pool, even if all fit. The new pool takes no memory until it is filled."""
        self.pool, self._held = frame_store(self.pool.shape, self.pool.dtype), [-1] * len(self._held)

    def _drop_copy(self) -> None:
        if self._copy:
            self._copy.close()
        self._copy, self._copied = None, set()

    def _hold(self, blocks: list[int]) -> None:
        """Load these blocks into the first places of the pool, unless they are there already."""

        def hold(place: int) -> None:
            self._held[place], block = -1, blocks[place]
            count = min(self._block, len(self._source) - block * self._block)
            self._read(block, self.pool[place * self._block :][:count])
            self._held[place] = block

        self._readers.for_each(
            [place for place, block in enumerate(blocks) if self._held[place] != block], hold
        )

    def _read(self, block: int, out: np.ndarray) -> None:
        """Read a block. Compressed frames are decoded once, and then come from a plain temporary copy."""
        offset = block * self._block * self._source.frame_bytes
        with self._copy_lock:
            if self._copy and block in self._copied:
                self._copy.seek(offset)
                self._copy.readinto(out.data.cast("B"))  # type: ignore[attr-defined]
                return
        self._source.read_into(block * self._block, out)
        with self._copy_lock:
            if self._may_copy and len(self.pool) < len(self._source):
                self._keep_copy(block, offset, out)

    def _keep_copy(self, block: int, offset: int, frames: np.ndarray) -> None:
        try:
            self._copy = self._copy or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            self._copy.seek(offset)
            if self._copy.write(frames.data) == frames.nbytes:
                self._copied.add(block)
        except OSError as error:
            log.warning(
                "no room for a decoded copy of the frames (%s): passes will be slower", error.strerror
            )
            self._may_copy = False
            self._drop_copy()


def frame_store(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An unfilled array in small pages of memory.

    NumPy would ask Linux for pages of 2 MB, whose first touch can take milliseconds.
    """
    if sys.platform != "linux" or not math.prod(shape):
        return np.empty(shape, dtype)
    memory = mmap.mmap(-1, math.prod(shape) * dtype.itemsize, mmap.MAP_PRIVATE)
    with suppress(OSError):  # a kernel without huge pages
        memory.madvise(mmap.MADV_NOHUGEPAGE)
    return np.frombuffer(memory, dtype).reshape(shape)


def _by_block(order: np.ndarray, block_frames: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """The blocks that the order visits, and at which turns. In narrow types, for a scan may be very long."""
    narrow = np.min_scalar_type(max(order.max(), len(order), block_frames))
    block_of = order.astype(narrow) // block_frames
    counts = np.bincount(block_of)
    blocks, turns = np.flatnonzero(counts), np.argsort(block_of, kind="stable").astype(narrow)
    return blocks, np.split(turns, np.cumsum(counts[blocks])[:-1])


class RegionCache(FrameCache):
    """A cache of one rank's frames, which go by their indices in the whole scan.

    `groups` skips the frames of other ranks, and `pick` gives zeros for them.
    """

    def __init__(self, source: FrameSource, budget_bytes: float, threads: Threads, own: np.ndarray) -> None:
        self._own, self._is_own = own, np.isin(np.arange(len(source)), own)
        super().__init__(SelectedFrames(source, self._own), budget_bytes, threads)

    def _reads_singly(self) -> bool:
        return False  # its source counts the frames in another way

    def groups(
        self, order: np.ndarray, is_read_once: bool = False
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        if len(local := np.searchsorted(self._own, order[self._is_own[order]])):
            for frames, slots in super().groups(local, is_read_once):
                yield self._own[frames], slots
