"""A scan as solvers use it: this rank's frames in a cache, with their statistics."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import numpy as np

from ..parallel.communicator import SERIAL, Communicator
from ..parallel.threads import Threads
from .cache import DEFAULT_MEMORY_BYTES, FrameCache, RegionCache
from .exclusions import Exclusions
from .frames import ArrayFrames, ceiling
from .scan import Scan, masked_pixels
from .statistics import measure_statistics

SUBSET_PIXELS = 2**22
"""The most readings in a subset. It is held outside the cache's budget, so it takes 16 MB at most."""
LARGE_SUBSET_PIXELS = 2**19
"""The readings in a subset above which the cache makes room, for work on it takes several copies."""
FEWEST_IN_SUBSET = 9
"""A subset may hold three frames by three, however large they are, or they would hardly overlap."""
STATISTICS_COST = 0.2
"""The time that the statistics take, over that of a sweep."""
WHOLE = np.s_[:, :]


class Measurements:
    """A scan's cached frames, their statistics, and which of their readings count.

    Making one reads every frame once. Under MPI, every rank must make the same calls. Frames that come with
    their exclusions are not screened again, so what only screening needs is not measured.
    """

    def __init__(
        self,
        scan: Scan,
        memory_bytes: float = DEFAULT_MEMORY_BYTES,
        comm: Communicator = SERIAL,
        exclusions: Exclusions | None = None,
        threads: Threads = Threads(),
    ) -> None:
        self.scan, self.comm, self.threads, self._may_screen = scan, comm, threads, exclusions is None
        self.own = comm.region(scan.positions_m)
        """The indices of this rank's frames that are in use."""
        self.cache = (
            FrameCache(scan.frames, memory_bytes, threads)
            if comm.size == 1
            else RegionCache(scan.frames, memory_bytes, threads, self.own)
        )
        try:
            self.exclude(exclusions or Exclusions())
        except BaseException:
            self.close()
            raise

    def exclude(self, exclusions: Exclusions) -> None:
        """Apply these exclusions, and measure the statistics anew. Faulty pixels join the mask of `scan`."""
        scan, self.exclusions = self.scan, exclusions
        if exclusions.pixels is not None:
            self.scan = scan = replace(scan, mask=exclusions.pixels | masked_pixels(scan))
        self.in_use = np.ones(len(scan), bool)
        self.in_use[exclusions.frames] = False
        self.own = self.own[self.in_use[self.own]]
        ceilings = ceiling(self.cache.pool.dtype) if exclusions.ceilings is None else exclusions.ceilings
        self._ceilings = np.where(masked_pixels(scan), 0.0, ceilings)
        limits = (exclusions.lowest, self._ceilings)
        self.statistics = measure_statistics(
            scan, self.cache, self.own, limits, self.comm, self.threads, self._may_screen
        )

    def groups(self, order: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """As `FrameCache.groups`, of the frames that are in use."""
        if len(order := order[self.in_use[order]] if len(self.exclusions.frames) else order):
            yield from self.cache.groups(order)

    def is_valid(self, frames: np.ndarray, window: tuple[slice, ...] = WHOLE) -> np.ndarray:
        """True for the readings of (..., H, W) frames that count. The frames may be cut to a window."""
        ceilings = self._ceilings[window]
        return (frames >= self.exclusions.lowest) & (frames < ceilings) & (ceilings > 0)

    def readings(self, window: tuple[slice, ...] = WHOLE) -> tuple[np.ndarray, np.ndarray]:
        """All frames as (N, H, W) float32, with zero for a reading that does not count; and which count.

        It reads the whole scan into memory, so it is meant for a subset.
        """
        frames = self.scan.frames.read()[:, *window]
        is_whole = not self.statistics.invalid
        valid = self._ceilings[window] > 0 if is_whole else self.is_valid(frames, window)
        valid, readings = valid & self.in_use[:, None, None], frames.astype(np.float32)
        readings[~valid] = 0
        return readings, valid

    def quantiles(self, share: float) -> np.ndarray:
        """(N,) this quantile of each frame's valid readings."""
        levels, pool = np.zeros(len(self.scan)), self.cache.pool
        with self.comm.collective():
            for frames, slots in self.groups(self.own):
                for frame, slot in zip(frames, slots, strict=True):
                    readings = pool[slot][self.is_valid(pool[slot])]
                    levels[frame] = np.quantile(readings, share) if len(readings) else 0
        self.comm.allreduce(levels)
        return levels

    def close(self) -> None:
        self.cache.close()

    @property
    def most_in_subset(self) -> int:
        return max(FEWEST_IN_SUBSET, SUBSET_PIXELS // math.prod(self.scan.frame_shape))

    def subset(self, indices: np.ndarray) -> Self:
        """The measurements of these frames, up to `most_in_subset` of them, in every rank's memory."""
        indices = indices[: self.most_in_subset]
        scan = replace(
            self.scan, frames=ArrayFrames(self._read(indices)), positions_m=self.scan.positions_m[indices]
        )
        exclusions = replace(self.exclusions, frames=np.flatnonzero(~self.in_use[indices]))
        threads = self.threads.suited_to(STATISTICS_COST * math.prod(scan.frames.shape))
        return type(self)(scan, exclusions=exclusions, threads=threads)

    def _read(self, indices: np.ndarray) -> np.ndarray:
        with self.comm.collective():
            frames = self.cache.pick(indices)
        self.comm.allreduce(frames)
        if frames.size > LARGE_SUBSET_PIXELS:
            self.cache.empty()
        return frames
