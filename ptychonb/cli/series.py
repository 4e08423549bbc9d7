"""`ptychonb series`."""

import argparse
import glob
import logging
import os
import time
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, printable
from ..files import check_output, written_to
from ..formats.probes import is_of_other_kind
from ..formats.stacks import natural_key
from ..parallel.communicator import SERIAL
from ..result import Result
from ..run.options import BEAM_OPTIONS, Options
from ..run.reconstruction import Reconstruction
from ..run.verdict import GRADES
from ..scan import Scan
from ..start.flat import AS_GIVEN
from ..start.given import likeness
from . import EXPECTED_ERRORS, NEW_TOPIC, report
from .output import Output, add_output_arguments
from .reconstruct import add_run_arguments, files_read, present, run_options, until_stopped
from .scan_arguments import add_scan_arguments, load_scan, scan_options

log = logging.getLogger(__name__)

SAME_BEAM = 0.95
"""The likeness of two probes. Noise leaves 0.97 at a thousand photons a frame, and another pinhole 0.91."""
AS_GOOD = 0.002
"""Of the signal. Within this a good run alone wins: on a raster, an old probe may leave a pattern."""


@dataclass(frozen=True)
class _Source:
    """The result whose probe is passed on."""

    path: Path
    grade: int
    """An index into `GRADES`."""
    axes: np.ndarray

    def probe_for(self, scan: Scan) -> np.ndarray | None:
        """None if it cannot be brought to these frames."""
        try:
            return Options(probe=self.path).starting_probe(scan)
        except InputError as error:
            log.warning("this scan starts without the probe of %s: %s", self.path, error)
            return None

    def applied_to(self, args: argparse.Namespace) -> argparse.Namespace:
        """Without --semi-angle, the axes are searched only if asked."""
        is_turned = args.find_geometry is None and not np.array_equal(self.axes, AS_GIVEN)
        find_geometry = is_turned or args.find_geometry
        return _with(args, probe=self.path, find_geometry=find_geometry, **dict.fromkeys(BEAM_OPTIONS))

    def rank(self, result: Result) -> tuple[int, bool]:
        """Lower is better. Past the focus, the old probe fits the twin image, which has reversed axes."""
        return _grade(result), bool(np.vdot(self.axes, _axes(result)) < 0)

    def may_have_misled(self, result: Result, start: np.ndarray, scan: Scan) -> bool:
        return self.rank(result) > (self.grade, False) or likeness(start, result.probe, scan) < SAME_BEAM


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
    sources: dict[bool, _Source] = {}
    outcomes, status = [], 0
    for number, (scan, output) in enumerate(zip(scans, outputs, strict=True), 1):
        log.info("scan %d of %d: %s", number, len(scans), scan, extra=NEW_TOPIC)
        try:
            result, stop_status = _reconstruct(_with(args, input=scan, output=output), sources)
        except EXPECTED_ERRORS as error:
            status = max(status, report(error))
            outcomes.append(f"{'failed':10}{scan}: {error}")
            continue
        if stop_status:
            return stop_status
        outcomes.append(f"{GRADES[_grade(result)]:10}{scan}: misfit {result.misfit[-1]:.4g}")
        is_fourier = result.geometry.propagation == "fourier"
        worst = sources[is_fourier].grade if is_fourier in sources else GRADES.index("doubtful")
        # A worse probe would spoil the next image, and a pupil's defocus could turn its LEDs round.
        if _grade(result) <= worst and not (is_fourier and (args.auto or args.find_geometry)):
            sources[is_fourier] = _Source(written_to(output), _grade(result), _axes(result))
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


def _reconstruct(args: argparse.Namespace, sources: dict[bool, _Source]) -> tuple[Result, int]:
    """As `reconstruct_scan`. Pupils and beams do not mix, so `sources` is keyed by whether it is Fourier."""
    started_s, output = time.monotonic(), Output(args.output, args.picture, has_rings=args.frc)
    scan = load_scan(args)
    source = sources.get(scan.geometry.propagation == "fourier")
    probe = source.probe_for(scan) if source and not _began_alone(args) else None
    first = source.applied_to(args) if source and probe is not None else _alone(args, scan)
    output.prepare(files_read(first))
    result, signal_number = _run(scan, first, output)
    if source and probe is not None and not signal_number and source.may_have_misled(result, probe, scan):
        log.info("the beam may have changed since %s: trying without its probe", source.path, extra=NEW_TOPIC)
        try:
            result, signal_number = _tried_alone(scan, args, output, result, source)
        except InputError as error:
            log.warning("keeping the first image: %s", error)
    return result, present(result, signal_number, output, started_s)


def _run(scan: Scan, args: argparse.Namespace, output: Output) -> tuple[Result, int]:
    with Reconstruction(scan, **run_options(args)) as reconstruction:
        return until_stopped(reconstruction, SERIAL, output)


def _tried_alone(
    scan: Scan, args: argparse.Namespace, output: Output, first: Result, source: _Source
) -> tuple[Result, int]:
    """The better result, saved. Until that is known, the second run has a checkpoint of its own."""
    aside = args.output.with_name(f".{args.output.name}.alone")
    own = _with(_alone(args, scan), output=aside, resume=args.resume and aside.exists())
    second, signal_number = _run(scan, own, output)
    if signal_number:
        return first, signal_number
    ranks, margin = (source.rank(first), source.rank(second)), 0 if _grade(second) else AS_GOOD
    is_first_better = (ranks[0], _unexplained(first) + margin) <= (ranks[1], _unexplained(second))
    log.info("keeping the %s image", "first" if is_first_better else "second")
    if not is_first_better:
        first = replace(second, settings=second.settings | {"output": os.fspath(args.output)})
        first.save(args.output)
    written_to(aside).unlink()
    return first, 0


def _alone(args: argparse.Namespace, scan: Scan) -> argparse.Namespace:
    if args.probe is not None and is_of_other_kind(args.probe, scan.geometry):
        log.warning("%s is from the other kind of ptychography: this scan starts without a probe", args.probe)
        return _with(args, probe=None)
    return args


def _began_alone(args: argparse.Namespace) -> bool:
    """A checkpoint goes on as it began."""
    if not (args.resume and args.output.exists()):
        return False
    return bool(Result.load(args.output).settings.get("probe") == (args.probe and os.fspath(args.probe)))


def _with(args: argparse.Namespace, **changes: Any) -> argparse.Namespace:
    return argparse.Namespace(**vars(args) | changes)


def _grade(result: Result) -> int:
    return GRADES.index((result.verdict or {})["image"])


def _unexplained(result: Result) -> float:
    """On faint frames, this tells a right probe from a wrong one where the misfit does not."""
    return float((result.verdict or {})["evidence"]["unexplained"])


def _axes(result: Result) -> np.ndarray:
    return np.array(result.progress["axes"])
