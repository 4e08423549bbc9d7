"""`ptychonb series`."""

import argparse
import glob
import logging
import os
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, printable
from ..files import check_output, written_to
from ..formats.probes import is_of_other_kind
from ..formats.stacks import natural_key
from ..result import Result
from ..run.options import BEAM_OPTIONS, Options
from ..scan import Scan
from ..start.flat import AS_GIVEN
from . import EXPECTED_ERRORS, NEW_TOPIC, report
from .output import add_output_arguments
from .reconstruct import add_run_arguments, reconstruct_scan, run_options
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
    starts: dict[bool, dict[str, Any]] = {}
    outcomes, status = [], 0
    for number, (scan, output) in enumerate(zip(scans, outputs, strict=True), 1):
        log.info("scan %d of %d: %s", number, len(scans), scan, extra=NEW_TOPIC)
        own = argparse.Namespace(**vars(args) | {"input": scan, "output": output})
        try:
            result, stop_status = reconstruct_scan(own, flags_for=partial(_start_of, starts, args.probe))
        except EXPECTED_ERRORS as error:
            status = max(status, report(error))
            outcomes.append(f"{'failed':10}{scan}: {error}")
            continue
        if stop_status:
            return stop_status
        image = (result.verdict or {})["image"]
        outcomes.append(f"{image:10}{scan}: misfit {result.misfit[-1]:.4g}")
        is_fourier = result.geometry.propagation == "fourier"
        # A poor probe would spoil the next image, and a pupil's defocus could turn its LEDs round.
        if image != "poor" and not (is_fourier and (args.auto or args.find_geometry)):
            starts[is_fourier] = _start_from(result, written_to(output), args.find_geometry)
    print(*map(printable, outcomes), sep="\n")
    return status


def _matches(pattern: Path) -> list[Path]:
    """Windows' shells leave wildcards to the program."""
    found = [] if pattern.exists() else glob.glob(str(pattern))  # noqa: PTH207 (Path.glob takes no root)
    return [Path(name) for name in sorted(found, key=natural_key)] or [pattern]


def _outputs(scans: list[Path], folder: Path) -> list[Path]:
    """Scans of one name in several folders are told apart by those."""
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


def _start_of(starts: dict[bool, dict[str, Any]], probe: Path | None, scan: Scan) -> dict[str, Any]:
    """A pupil is no start for a beam, nor the reverse, so `starts` is keyed by whether a scan is Fourier."""
    if start := starts.get(scan.geometry.propagation == "fourier"):
        return start
    if probe is not None and is_of_other_kind(probe, scan.geometry):
        log.warning("%s is from the other kind of ptychography: this scan starts without a probe", probe)
        return {"probe": None}
    return {}


def _start_from(result: Result, path: Path, find_geometry: bool | None) -> dict[str, Any]:
    """The flags that change for the next scan. Without --semi-angle, its axes are searched only if asked."""
    if find_geometry is None and not np.array_equal(result.progress["axes"], AS_GIVEN):
        find_geometry = True
    return {"probe": path, "find_geometry": find_geometry, **dict.fromkeys(BEAM_OPTIONS)}
