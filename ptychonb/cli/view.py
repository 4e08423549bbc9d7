"""`ptychonb view`."""

import argparse
import logging
from pathlib import Path

import h5py

from ..errors import InputError
from ..files import check_output
from ..formats.stacks import reading
from ..result import Result, holds_result
from ..scan.inspection import Inspection
from .scan_arguments import add_scan_arguments, input_paths, load_scan, scan_options

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", metavar="PICTURE.png", type=Path, help="(default: beside the input)"
    )
    add_scan_arguments(parser, "a result, a checkpoint, or a scan in any known format")


def run(args: argparse.Namespace) -> None:
    result = Result.load(args.input) if _is_result(args.input) else None
    if result is not None:
        options = scan_options(args)
        options.refuse_unused("for a result", *vars(options))
    inputs = input_paths(args) if result is None else [args.input]
    picture = args.output or (args.input.resolve() if args.input.is_dir() else args.input).with_suffix(".png")
    check_output(picture, inputs)
    if picture.suffix.lower() != ".png":
        raise InputError(f"cannot write {picture}: the picture is a PNG, so its name must end in .png")
    # These are slow to import, so bad input is reported without them.
    if result is None:
        from ..plots.scan import draw_scan

        draw_scan(Inspection.of(load_scan(args)), args.input.name, picture)
    else:
        from ..plots.summary import draw_summary

        draw_summary(result, picture, args.input.name)
    log.info("wrote %s", picture)


def _is_result(path: Path) -> bool:
    if not path.is_file() or not h5py.is_hdf5(path):
        return False
    with reading(path), h5py.File(path) as file:
        return holds_result(file)
