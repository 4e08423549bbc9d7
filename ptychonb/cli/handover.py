"""Passing a probe from scan to scan of a series, with a second try without it if the beam has changed."""

import argparse
import logging
import os
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..files import written_to
from ..formats.probes import is_of_other_kind
from ..result import Result
from ..run.options import BEAM_OPTIONS, Options
from ..run.verdict import GRADES
from ..scan import Scan
from ..start.flat import AS_GIVEN
from ..start.given import likeness
from . import NEW_TOPIC
from .output import Output
from .reconstruct import files_read, present, run_options
from .scan_arguments import load_scan
from .stoppable import StoppableReconstruction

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
        """The probe, (modes, H, W) on the pixels of this scan, or None if it cannot be brought to them."""
        try:
            return Options(probe=self.path).starting_probe(scan)
        except InputError as error:
            log.warning("this scan starts without the probe of %s: %s", self.path, error)
            return None

    def applied_to(self, args: argparse.Namespace) -> argparse.Namespace:
        """The flags for a start from this probe, which takes the place of those that describe a beam.

        If the source found other axes than the given ones, the run is told to search for them too.
        """
        is_turned = args.find_geometry is None and not np.array_equal(self.axes, AS_GIVEN)
        find_geometry = is_turned or args.find_geometry
        return _with(args, probe=self.path, find_geometry=find_geometry, **dict.fromkeys(BEAM_OPTIONS))

    def rank(self, result: Result) -> tuple[int, bool]:
        """The result's grade, and whether its axes are the reverse of the source's. Lower is better.

        Past the focus, the old probe fits the twin image, which has reversed axes.
        """
        return _grade(result), bool(np.vdot(self.axes, _axes(result)) < 0)

    def may_have_misled(self, result: Result, start: np.ndarray, scan: Scan) -> bool:
        """Whether the result is worse than the source, or its probe has moved far from the `start`."""
        return self.rank(result) > (self.grade, False) or likeness(start, result.probe, scan) < SAME_BEAM

    def beats(self, result: Result, alone: Result) -> bool:
        """Whether the result from this probe is to be kept, and not the one without it."""
        margin = 0 if _grade(alone) else AS_GOOD
        return (self.rank(result), _unexplained(result) + margin) <= (self.rank(alone), _unexplained(alone))


class Handover:
    """Reconstructs scans in turn with the same flags, each from the best probe so far."""

    def __init__(self, args: argparse.Namespace) -> None:
        self._args = args
        self._sources: dict[bool, _Source] = {}
        """By whether the scan is Fourier ptychography: pupils and beams do not mix."""

    def reconstruct(self, scan_path: Path, result_path: Path) -> tuple[Result, int]:
        """Gives the saved result, and an exit status that is not 0 if a signal stopped the run."""
        args = _with(self._args, input=scan_path, output=result_path)
        started_s, output = time.monotonic(), Output(args.output, args.picture, has_rings=args.frc)
        scan = load_scan(args)
        is_fourier = scan.geometry.propagation == "fourier"
        source = self._sources.get(is_fourier)
        if source and not _began_alone(args) and (probe := source.probe_for(scan)) is not None:
            result, signal_number = _run_from(source, probe, scan, args, output)
        else:
            output.prepare(files_read(alone := _alone(args, scan)))
            result, signal_number = _run(scan, alone, output)
        if status := present(result, signal_number, output, started_s):
            return result, status
        # A worse probe would spoil the next image, and a pupil's defocus could turn its LEDs round.
        worst = source.grade if source else GRADES.index("doubtful")
        if _grade(result) <= worst and not (is_fourier and (args.auto or args.find_geometry)):
            self._sources[is_fourier] = _Source(written_to(result_path), _grade(result), _axes(result))
        return result, 0


def _run_from(
    source: _Source, probe: np.ndarray, scan: Scan, args: argparse.Namespace, output: Output
) -> tuple[Result, int]:
    """A run from the source's probe, and a second one without it if that probe may have misled."""
    output.prepare(files_read(first := source.applied_to(args)))
    result, signal_number = _run(scan, first, output)
    if not signal_number and source.may_have_misled(result, probe, scan):
        log.info("the beam may have changed since %s: trying without its probe", source.path, extra=NEW_TOPIC)
        try:
            result, signal_number = _tried_alone(scan, args, output, result, source)
        except InputError as error:
            log.warning("keeping the first image: %s", error)
    return _with_inherited_flags(result, args), signal_number


def _with_inherited_flags(result: Result, args: argparse.Namespace) -> Result:
    """Add what came with the probe to the flags that repeat an --auto run, whose search leaves that out."""
    if not result.verdict or "flags" not in result.verdict:
        return result
    flags, inherited = result.verdict["flags"], []
    if result.settings["find_geometry"] and not args.find_geometry and "--find-geometry" not in flags:
        inherited.append("--find-geometry")
    if len(result.probe) > 1 and not result.settings["modes"]:
        inherited.append(f"--modes {len(result.probe)}")
    return replace(result, verdict=result.verdict | {"flags": inherited + flags})


def _run(scan: Scan, args: argparse.Namespace, output: Output) -> tuple[Result, int]:
    with StoppableReconstruction(scan, **run_options(args)) as reconstruction:
        return reconstruction.until_stopped(output)


def _tried_alone(
    scan: Scan, args: argparse.Namespace, output: Output, first: Result, source: _Source
) -> tuple[Result, int]:
    """The better result, saved. Until that is known, the second run has a checkpoint of its own."""
    aside = args.output.with_name(f".{args.output.name}.alone")
    own = _with(_alone(args, scan), output=aside, resume=args.resume and aside.exists())
    second, signal_number = _run(scan, own, output)
    if signal_number:
        return first, signal_number
    is_first_better = source.beats(first, second)
    log.info("keeping the %s image", "first" if is_first_better else "second")
    if not is_first_better:
        first = replace(second, settings=second.settings | {"output": os.fspath(args.output)})
        first.save(args.output)
    written_to(aside).unlink()
    return first, 0


def _alone(args: argparse.Namespace, scan: Scan) -> argparse.Namespace:
    """The flags for a run with no probe handed over: the user's, less a --probe of the wrong kind."""
    if args.probe is not None and is_of_other_kind(args.probe, scan.geometry):
        log.warning("%s is from the other kind of ptychography: this scan starts without a probe", args.probe)
        return _with(args, probe=None)
    return args


def _began_alone(args: argparse.Namespace) -> bool:
    """Whether there is a checkpoint to resume that began with no probe handed over: it must go on so."""
    if not (args.resume and args.output.exists()):
        return False
    return bool(Result.load(args.output).settings.get("probe") == (args.probe and os.fspath(args.probe)))


def _with(args: argparse.Namespace, **changes: Any) -> argparse.Namespace:
    return argparse.Namespace(**vars(args) | changes)


def image_of(result: Result) -> str:
    """One of `GRADES`."""
    return str((result.verdict or {})["image"])


def _grade(result: Result) -> int:
    return GRADES.index(image_of(result))


def _unexplained(result: Result) -> float:
    """The verdict's unexplained signal. On faint frames it shows a wrong probe where the misfit does not."""
    return float((result.verdict or {})["evidence"]["unexplained"])


def _axes(result: Result) -> np.ndarray:
    return np.array(result.progress["axes"])
