"""`ptychonb export`."""

import argparse
import logging
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile

from ..files import check_output, replacing
from ..formats import hyperspy, ptychodus, ptylab
from ..metrics.images import lit_object
from ..metrics.unwrapping import unwrapped_phase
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
    add("--wrapped", action="store_true", help="leave the phase between -pi and pi, as --raw does too")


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
    images = _images(result, args.raw, args.wrapped)
    paths = {part: Path(f"{name}_{part}{suffixes[0]}") for part in images}
    for path in paths.values():
        check_output(path, [args.result])
    with ExitStack() as all_or_none:
        for part, image in images.items():
            path = all_or_none.enter_context(replacing(paths[part]))
            pitches_m = np.append(result.slice_spacing_m or 0, result.pixel_size_m)[-image.ndim :]
            if args.to == "tiff":
                _write_tiff(path, image, pitches_m)
            else:
                hyperspy.write_image(path, part, image.astype(np.float32), pitches_m)
    log.info("wrote %s", " and ".join(map(str, paths.values())))


def _images(result: Result, is_raw: bool, is_wrapped: bool) -> dict[str, np.ndarray]:
    """By name. The phase of a thick object is the sum of its slices', which wraps far later."""

    def phase_and_amplitude(obj: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if is_raw:
            return np.angle(obj), np.abs(obj)
        level, light = lit_object(replace(result, object=obj))
        return np.angle(level) if is_wrapped else unwrapped_phase(level, light), np.abs(level)

    if result.slices is None:
        return dict(zip(("phase", "amplitude"), phase_and_amplitude(result.object), strict=True))
    phases, amplitudes = map(np.array, zip(*map(phase_and_amplitude, result.slices), strict=True))
    whole = {"phase": phases.sum(axis=0), "amplitude": amplitudes.prod(axis=0)}
    return whole | {"slices_phase": phases, "slices_amplitude": amplitudes}


def _write_tiff(path: Path, image: np.ndarray, pitches_m: np.ndarray) -> None:
    unit, unit_m = ("nm", 1e-9) if pitches_m.min() < 1e-6 else ("micron", 1e-6)  # HyperSpy knows no um
    down, across = unit_m / pitches_m[-2:]
    depth = {"axes": "ZYX", "spacing": pitches_m[0] / unit_m} if image.ndim == 3 else {}
    tifffile.imwrite(
        path,
        image.astype(np.float32),
        imagej=True,
        resolution=(across, down),
        metadata={"unit": unit} | depth,
    )
