"""`ptychonb export`."""

import argparse
import logging
from pathlib import Path

import numpy as np
import tifffile

from ..files import check_output, replacing
from ..formats import hyperspy, ptychodus, ptylab
from ..metrics.images import lit_object
from ..result import Result

log = logging.getLogger(__name__)

_STARTS = {"ptychodus": (".h5", ptychodus.write_product), "ptylab": (".hdf5", ptylab.write_result)}
_IMAGE_SUFFIXES = {"tiff": (".tif", ".tiff"), "hyperspy": (".hspy",)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", metavar="RESULT.h5", type=Path, help="a result or a checkpoint")
    add(
        "-o",
        "--output",
        metavar="NAME",
        type=Path,
        help="of NAME_phase.tif and NAME_amplitude.tif, or of the file for a program (default: the result's)",
    )
    add(
        "--to",
        choices=[*_IMAGE_SUFFIXES, *_STARTS],
        default="tiff",
        help="phase and amplitude images, or a start for Ptychodus or PtyLab (default: tiff)",
    )
    add("--raw", action="store_true", help="the whole array as stored, not the lit region without its ramp")


def run(args: argparse.Namespace) -> None:
    result = Result.load(args.result)
    name = args.output or args.result.with_suffix("")
    if args.output and name.is_dir():
        name /= args.result.stem
    if args.to in _STARTS:
        suffix, write = _STARTS[args.to]
        path = name if name == args.output and name.suffix else Path(f"{name}_{args.to}{suffix}")
        check_output(path, [args.result])
        with replacing(path, keep_old=path == args.output) as scratch:  # that name could be a scan's
            write(scratch, result)
        return log.info("wrote %s", path)
    suffixes = _IMAGE_SUFFIXES[args.to]
    name = name.with_suffix("") if name.suffix.lower() in suffixes else name
    paths = {part: Path(f"{name}_{part}{suffixes[0]}") for part in ("phase", "amplitude")}
    for path in paths.values():
        check_output(path, [args.result])
    obj = result.object if args.raw else lit_object(result)[0]
    with replacing(paths["phase"]) as phase, replacing(paths["amplitude"]) as amplitude:
        for part, path, image in (("phase", phase, np.angle(obj)), ("amplitude", amplitude, np.abs(obj))):
            if args.to == "tiff":
                _write_tiff(path, image, result.pixel_size_m)
            else:
                hyperspy.write_image(path, part, image.astype(np.float32), result.pixel_size_m)
    log.info("wrote %s and %s", *paths.values())


def _write_tiff(path: Path, image: np.ndarray, pixel_size_m: np.ndarray) -> None:
    unit, unit_m = ("nm", 1e-9) if pixel_size_m.min() < 1e-6 else ("micron", 1e-6)  # HyperSpy knows no um
    down, across = unit_m / pixel_size_m
    tifffile.imwrite(
        path, image.astype(np.float32), imagej=True, resolution=(across, down), metadata={"unit": unit}
    )
