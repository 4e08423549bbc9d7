"""`ptychonb convert`: write a scan, with its corrections made, as CXI or for another program."""

import argparse
import logging
from pathlib import Path

from ..files import check_output, replacing
from ..formats import ptylab, ptypy
from ..formats.cxi import write_cxi
from .scan_arguments import add_scan_arguments, input_paths, load_scan

log = logging.getLogger(__name__)

_OTHERS = {"ptypy": ptypy.write_scan, "ptylab": ptylab.write_scan}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", metavar="SCAN.cxi", type=Path, required=True, help="the file to write")
    add("--to", choices=["cxi", *_OTHERS], help="the format (default: ptypy for a .ptyd name, otherwise cxi)")
    add_scan_arguments(parser)


def run(args: argparse.Namespace) -> None:
    check_output(args.output, input_paths(args))
    scan, kind = load_scan(args), args.to or ("ptypy" if args.output.suffix.lower() == ".ptyd" else "cxi")
    if kind == "cxi":
        write_cxi(args.output, scan)
    else:
        with replacing(args.output) as scratch:
            _OTHERS[kind](scratch, scan)
    log.info("wrote %d frames of %d x %d pixels to %s", *scan.frames.shape, args.output)
