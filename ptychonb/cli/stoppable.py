"""A reconstruction that shows its progress, and that Ctrl-C or SIGTERM ends with a checkpoint."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..parallel.communicator import SERIAL, Communicator
from ..result import Result
from ..run.reconstruction import Reconstruction
from ..run.stages import Run
from .output import Output
from .progress import progress


class StoppableReconstruction(Reconstruction):
    def until_stopped(self, output: Output, comm: Communicator = SERIAL) -> tuple[Result, int]:
        """Make the passes. Gives the saved result, and the number of the signal that cut it short, or 0."""
        with _deferred_signals() as signals:
            if (signal_number := _follow(self._run, signals, comm, output)) or not self._run.options.frc:
                return self.result(), signal_number
        try:
            return self.result(), 0  # the halves take long, so they can be stopped at once
        except KeyboardInterrupt:
            if comm is not SERIAL:  # the other ranks are still at work
                raise
            return self._save(), signal.SIGINT


def _follow(run: Run, signals: list[int], comm: Communicator, output: Output) -> int:
    """Show the passes until they end, or until any rank has a signal, whose number is then returned."""
    received = np.zeros(signal.NSIG)
    with progress("pass") as show:
        for _ in run.passes:  # without a copy of the object each time
            show(len(run.state.misfits), run.expected_passes, f"misfit {run.state.misfits[-1]:.4g}")
            if comm.rank == 0:
                output.import_ahead()
            received[signals] = 1
            comm.allreduce(received)
            if received.any():
                break
    return int(received.argmax())


@contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Note Ctrl-C and SIGTERM, so that the pass can end and be saved. A second one stops at once."""
    received: list[int] = []

    def note(number: int, _: object) -> None:
        if received:
            raise KeyboardInterrupt
        received.append(number)

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, note) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
