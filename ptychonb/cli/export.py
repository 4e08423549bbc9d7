"""`ptychonb export`."""

import argparse
import logging
from pathlib import Path

import numpy as np
import tifffile

from ..files import check_output, replacing
from ..metrics.images import lit_object
from ..result import Result

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", metavar="RESULT.h5", type=Path, help="a result or a checkpoint")
    add(
        "-o",
        "--output",
        metavar="NAME",
        type=Path,
        help="write NAME_phase.tif and NAME_amplitude.tif (default: the result's name)",
    )
    add("--raw", action="store_true", help="the whole array as stored, not the lit region without its ramp")


def run(args: argparse.Namespace) -> None:
    result = Result.load(args.result)
    name = args.output or args.result.with_suffix("")
    if args.output and name.is_dir():
        name /= args.result.stem
    elif name.suffix.lower() in (".tif", ".tiff"):
        name = name.with_suffix("")
    phase, amplitude = (Path(f"{name}_{part}.tif") for part in ("phase", "amplitude"))
    for path in (phase, amplitude):
        check_output(path, [args.result])
    obj = result.object if args.raw else lit_object(result)[0]
    with replacing(phase) as phase_scratch, replacing(amplitude) as amplitude_scratch:
        _write_tiff(phase_scratch, np.angle(obj), result.pixel_size_m)
        _write_tiff(amplitude_scratch, np.abs(obj), result.pixel_size_m)
    log.info("wrote %s and %s", phase, amplitude)


def _write_tiff(path: Path, image: np.ndarray, pixel_size_m: np.ndarray) -> None:
    unit, unit_m = ("nm", 1e-9) if pixel_size_m.min() < 1e-6 else ("um", 1e-6)
    down, across = unit_m / pixel_size_m
    tifffile.imwrite(
        path, image.astype(np.float32), imagej=True, resolution=(across, down), metadata={"unit": unit}
    )
