"""Running a command on every MPI rank, with one voice."""

import logging
import os
import sys
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..errors import InputError
from . import EXPECTED_ERRORS, report

log = logging.getLogger(__name__)

_PATIENCE_S = 5.0
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
"""Open MPI's launcher sets the first, and those of MPICH, Intel and Microsoft the second."""


def warn_of_copies(output: Path) -> None:
    """Only a warning: the launcher may have given each of its processes a scan and an output of its own."""
    for size in (os.environ.get(name, "") for name in _SIZE_VARIABLES):
        if size.isdecimal() and int(size) > 1:
            return log.warning(
                "this is one of %s MPI processes, but without --mpi it runs alone: "
                "give --mpi, unless no other writes to %s",
                size,
                output,
            )


def on_all_ranks(command: Callable[[Any], int]) -> int:
    """Give the command the communicator. Only the first rank logs, and reports an error that all share."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:  # the latter: no MPI library
        raise InputError(f"--mpi needs mpi4py and an MPI library: install ptychonb[mpi] ({error})") from None
    world, failed = MPI.COMM_WORLD, MPI.COMM_WORLD.Dup()
    if world.rank:
        logging.getLogger("ptychonb").setLevel(logging.ERROR)
    try:
        return command(world)
    except (Exception, KeyboardInterrupt) as error:
        all_failed, deadline = failed.Ibarrier(), time.monotonic() + _PATIENCE_S
        while not all_failed.Test():
            if time.monotonic() > deadline:  # the others wait for this rank, and would for ever
                if not isinstance(error, EXPECTED_ERRORS):
                    traceback.print_exc()
                status = report(error)
                sys.stderr.flush()
                time.sleep(1)  # an abort drops what the launcher has not passed on yet
                world.Abort(status)
                os._exit(status)  # an abort can return before the launcher has ended this rank
            time.sleep(0.01)
        if world.rank == 0:
            raise
        return 0  # the first rank's status stands for all, and a launcher may kill it if another fails first
