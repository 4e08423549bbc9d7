"""`ptychonb convert`: write a scan, with its corrections made, as CXI."""

import argparse
import logging
from pathlib import Path

from ..files import check_output
from ..formats.cxi import write_cxi
from .scan_arguments import add_scan_arguments, input_paths, load_scan

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", metavar="SCAN.cxi", type=Path, required=True, help="the file to write"
    )
    add_scan_arguments(parser)


def run(args: argparse.Namespace) -> None:
    check_output(args.output, input_paths(args))
    scan = load_scan(args)
    write_cxi(args.output, scan)
    log.info("wrote %d frames of %d x %d pixels to %s", *scan.frames.shape, args.output)
