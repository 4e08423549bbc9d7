"""`ptychonb series`."""

import argparse
import glob
import logging
import os
from collections import Counter
from pathlib import Path

from ..errors import InputError, printable
from ..files import check_output
from ..formats.stacks import natural_key
from ..run.options import Options
from . import EXPECTED_ERRORS, NEW_TOPIC, report
from .handover import Handover, image_of
from .output import add_output_arguments
from .reconstruct import add_run_arguments, run_options
from .scan_arguments import add_scan_arguments, scan_options

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_output_arguments(parser, "for each scan's result and summary, under the scan's name", "FOLDER")
    add_run_arguments(parser)
    add_scan_arguments(parser, "scans in any known format, in order; wildcards are expanded", nargs="+")


def run(args: argparse.Namespace) -> int:
    if args.mpi:
        raise InputError("a series does not run under MPI: give each job a part of the scans")
    Options.from_keywords(run_options(args))  # a wrong flag is reported once, and not for every scan
    scan_options(args)
    scans = [path for pattern in args.input for path in _matches(pattern)]
    outputs = _outputs(scans, args.output)
    handover, outcomes, status = Handover(args), [], 0
    for number, (scan, output) in enumerate(zip(scans, outputs, strict=True), 1):
        log.info("scan %d of %d: %s", number, len(scans), scan, extra=NEW_TOPIC)
        try:
            result, stop_status = handover.reconstruct(scan, output)
        except EXPECTED_ERRORS as error:
            status = max(status, report(error))
            outcomes.append(f"{'failed':10}{scan}: {error}")
            continue
        if stop_status:
            return stop_status
        outcomes.append(f"{image_of(result):10}{scan}: misfit {result.misfit[-1]:.4g}")
    print(*map(printable, outcomes), sep="\n")
    return status


def _matches(pattern: Path) -> list[Path]:
    """The files that a wildcard stands for, in natural order. Windows' shells leave that to the program."""
    found = [] if pattern.exists() else glob.glob(str(pattern))  # noqa: PTH207 (Path.glob takes no root)
    return [Path(name) for name in sorted(found, key=natural_key)] or [pattern]


def _outputs(scans: list[Path], folder: Path) -> list[Path]:
    """Each scan's result in `folder`, which is made. If names repeat, all get their folder's as a prefix."""
    names = [Path(os.path.abspath(scan)).stem for scan in scans]  # noqa: PTH100 (a link keeps its name)
    if len(set(names)) < len(names):
        names = [f"{scan.absolute().parent.name}_{name}" for scan, name in zip(scans, names, strict=True)]
    name, count = Counter(map(str.casefold, names)).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} of the scans would be written to {folder / name}.h5: run them apart")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"cannot write to {folder}: it is not a folder")
    folder.mkdir(parents=True, exist_ok=True)
    outputs = [folder / f"{name}.h5" for name in names]
    for output in outputs:
        check_output(output, scans)
    return outputs
