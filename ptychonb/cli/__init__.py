"""The `ptychonb` command. Each subcommand is a module with `add_arguments(parser)` and `run(args)`."""

import argparse
import gc
import importlib
import io
import logging
import re
import sys
from collections.abc import Sequence
from typing import NoReturn

from ..errors import InputError, printable
from ..parallel.gil import quick_switching
from ..parallel.helpers import keeping_helpers

COMMANDS = {
    "reconstruct": "reconstruct a scan, and draw a summary beside the result",
    "series": "reconstruct scans one after another, each starting from the last one's probe",
    "tiles": "reconstruct a whole camera frame of Fourier ptychography in tiles, and join them",
    "watch": "follow a scan as it is written, and keep its result and summary current",
    "demo": "simulate a small scan, reconstruct it and compare with the truth",
    "info": "describe a scan and warn of anything suspicious",
    "convert": "write a scan as CXI, or for ptypy or PtyLab",
    "export": "write a result as TIFF, or for HyperSpy, Ptychodus or PtyLab",
    "view": "draw a result's summary, or a scan",
    "simulate": "write a simulated scan, with its truth, as CXI; --fourier makes it Fourier ptychography",
}
SWITCH_S = 1e-4
"""Between the run and the import of Matplotlib. Much less, and both would spend their time switching."""
KEPT_BYTES = 2**24
"""Once glibc has freed so large a block, it keeps smaller ones for reuse, and their pages fault only once."""
EXPECTED_ERRORS = (InputError, OSError, MemoryError)
NEW_TOPIC = {"is_new_topic": True}
"""The `extra` of a log record after which what was said before is worth saying again."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("warning: " if record.levelno >= logging.WARNING else "") + printable(record.getMessage())


class _OnlyOnce(logging.Filter):
    """A command may make several runs, which have the same things to say."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        if getattr(record, "is_new_topic", False):
            self._said.clear()
        is_new = record.getMessage() not in self._said
        self._said.add(record.getMessage())
        return is_new


def run_process() -> NoReturn:
    """`main` as a process of its own, which can spare the garbage collector its walks over the imports."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a pipe on Windows cannot encode every file's name
        sys.stdout.reconfigure(errors="backslashreplace")
    gc.freeze()
    _import_pyfftw_alone()
    bytes(KEPT_BYTES)  # allocated and freed, for the allocator to learn from
    gc.set_threshold(20_000)  # compiling makes objects by the million
    with quick_switching(SWITCH_S), keeping_helpers():
        status = main()
    gc.freeze()
    sys.exit(status)


def _import_pyfftw_alone() -> None:
    """Without its interfaces to SciPy and Dask, which take 0.2 s or more, and which no command uses."""
    hidden = {"scipy.fftpack", "dask"} - sys.modules.keys()
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    try:
        importlib.import_module("pyfftw")
    finally:
        for name in hidden:
            del sys.modules[name]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 2 for bad input, and 1 when the system fails us."""
    log, handler = logging.getLogger("ptychonb"), logging.StreamHandler()
    handler.setFormatter(_Formatter())
    handler.addFilter(_OnlyOnce())
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        args = parse(sys.argv[1:] if argv is None else argv)
        return args.run(args) or 0
    except EXPECTED_ERRORS as error:
        return report(error)
    except KeyboardInterrupt:
        return 130
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def report(error: BaseException) -> int:
    """Print the error in one line, and give the exit status."""
    print(f"ptychonb: error: {printable(error)}", file=sys.stderr)
    return 2 if isinstance(error, InputError) else 1


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(prog="ptychonb", description="Fast ptychography on a CPU.", allow_abbrev=False)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command._negative_number_matcher = re.compile(r"-(\.?\d|[xy],)")  # "-13um" and "-y,x" are no flags
        if argv and argv[0] == name:  # only the chosen command pays for its imports
            is_fourier = name == "simulate" and "--fourier" in argv  # which has flags of its own
            module = importlib.import_module(f"{__name__}.{name}{'_fourier' * is_fourier}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser.parse_args(argv)
