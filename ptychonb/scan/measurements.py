"""A scan as solvers use it: this rank's frames in a cache, with their statistics."""

import math
from dataclasses import replace
from typing import Self

import numpy as np

from ..parallel.communicator import SERIAL, Communicator
from .cache import DEFAULT_MEMORY_BYTES, FrameCache, RegionCache
from .frames import ArrayFrames
from .scan import Scan
from .statistics import measure_statistics

SUBSET_PIXELS = 2**22
"""A subset is held outside the cache's budget, so it takes 16 MB at most."""
FEWEST_IN_SUBSET = 9
"""But three frames by three, however large, or they would hardly overlap."""


class Measurements:
    """Making one reads every frame once. Under MPI, every rank must make the same calls."""

    def __init__(
        self, scan: Scan, memory_bytes: float = DEFAULT_MEMORY_BYTES, comm: Communicator = SERIAL
    ) -> None:
        self.scan, self.comm = scan, comm
        self.own = comm.region(scan.positions_m)
        """The indices of this rank's frames."""
        self.cache = (
            FrameCache(scan.frames, memory_bytes)
            if comm.size == 1
            else RegionCache(scan.frames, memory_bytes, self.own)
        )
        try:
            self.statistics = measure_statistics(scan, self.cache, comm)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self.cache.close()

    def subset(self, indices: np.ndarray) -> Self:
        """As many of these frames as `SUBSET_PIXELS` allows, from the first on, in every rank's memory."""
        indices = indices[: max(FEWEST_IN_SUBSET, SUBSET_PIXELS // math.prod(self.scan.frame_shape))]
        frames, positions_m = ArrayFrames(self._read(indices)), self.scan.positions_m[indices]
        return type(self)(replace(self.scan, frames=frames, positions_m=positions_m))

    def _read(self, indices: np.ndarray) -> np.ndarray:
        frames = np.zeros((len(indices), *self.scan.frame_shape), self.cache.pool.dtype)
        places = np.argsort(indices)
        with self.comm.collective():
            for found, slots in self.cache.groups(indices):
                frames[places[np.searchsorted(indices[places], found)]] = self.cache.pool[slots]
        self.comm.allreduce(frames)
        return frames
