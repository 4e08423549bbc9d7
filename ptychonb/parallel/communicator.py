"""The processes that share a scan: one alone, or the ranks of an MPI communicator.

Each holds the whole estimate and runs the same solver, but visits only its own frames. The operator adds up
what they find, so every decision is taken on the same numbers everywhere.
"""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from ..errors import InputError

T = TypeVar("T")
_MOST_PER_MESSAGE = 2**26  # MPI counts in 32 bits


class Communicator:
    """The communicator of a single process. Every rank must make the same calls, in the same order."""

    rank, size = 0, 1

    def allreduce(self, *arrays: np.ndarray) -> None:
        """Replace each C-ordered array by its sum over the ranks."""

    def broadcast(self, value: T) -> T:
        """The first rank's value."""
        return value

    def allgather(self, value: T) -> list[T]:
        """Every rank's value."""
        return [value]

    @contextmanager
    def collective(self) -> Iterator[None]:
        """Enclose work that ranks do alone: if one fails, all raise, and none is left waiting."""
        yield

    def cores(self) -> int:
        """How many cores of its host this rank may use."""
        return len(_own_cores())

    def region(self, positions: np.ndarray) -> np.ndarray:
        """The ascending indices of this rank's frames, given the (N, 2) positions of all."""
        if len(positions) < self.size:
            raise InputError(f"there are {self.size} ranks but only {len(positions)} frames: use fewer ranks")
        return regions(positions, np.arange(len(positions)), self.size)[self.rank]


SERIAL = Communicator()


class MpiCommunicator(Communicator):
    """The same calls on one of mpi4py's communicators."""

    def __init__(self, communicator: Any) -> None:
        if not hasattr(communicator, "Allreduce"):
            raise InputError(f"communicator must be one of mpi4py's, not {type(communicator).__name__}")
        self._communicator, self.rank, self.size = communicator, communicator.rank, communicator.size

    def allreduce(self, *arrays: np.ndarray) -> None:
        from mpi4py import MPI

        for flat in (array.reshape(-1, copy=False) for array in arrays):
            for start in range(0, flat.size, _MOST_PER_MESSAGE):
                self._communicator.Allreduce(MPI.IN_PLACE, flat[start : start + _MOST_PER_MESSAGE])

    def broadcast(self, value: T) -> T:
        return self._communicator.bcast(value)

    def allgather(self, value: T) -> list[T]:
        return self._communicator.allgather(value)

    @contextmanager
    def collective(self) -> Iterator[None]:
        failure: Exception | None = None
        try:
            yield
        except Exception as error:
            failure = error
        self.allreduce(failures := np.array([failure is not None], int))
        if failures[0]:
            reports = self._communicator.allgather(
                failure and (isinstance(failure, InputError), str(failure))
            )
            rank, (is_input, message) = next((k, report) for k, report in enumerate(reports) if report)
            if failures[0] == self.size and failure:
                raise failure
            raise (InputError if is_input else OSError)(f"on rank {rank}: {message}") from failure

    def cores(self) -> int:
        from mpi4py import MPI

        host = self._communicator.Split_type(MPI.COMM_TYPE_SHARED)
        claims = Counter(core for cores in host.allgather(_own_cores()) for core in cores)
        host.Free()
        return max(1, int(sum(1 / claims[core] for core in _own_cores()) + 1e-9))


def regions(positions: np.ndarray, frames: np.ndarray, count: int) -> list[np.ndarray]:
    """Split the ascending `frames` into `count` equal shares, by cutting areas across their longer side."""
    if count == 1 or len(frames) < 2:
        return [frames]
    along, half = positions[frames, np.ptp(positions[frames], axis=0).argmax()], count // 2
    low, high = np.split(frames[np.argsort(along, kind="stable")], [len(frames) * half // count])
    return regions(positions, np.sort(low), half) + regions(positions, np.sort(high), count - half)


def _own_cores() -> list[int]:
    return sorted(os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1))
