"""`ptychonb info`."""

import argparse
import logging
from pathlib import Path

from ..files import check_output
from ..scan.inspection import Inspection
from .scan_arguments import add_scan_arguments, input_paths, opened_scan

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--picture", metavar="FILE.png", type=Path, help="draw the frames and positions")
    add_scan_arguments(parser)


def run(args: argparse.Namespace) -> None:
    scan, contents = opened_scan(args)
    if args.picture:
        check_output(args.picture, input_paths(args))
    inspection = Inspection.of(scan)
    for name, value in (("format", contents.format), *inspection.facts()):
        print(f"{name:18}{value}", flush=True)
    for warning in inspection.warnings():
        log.warning("%s", warning)
    if args.picture:
        from ..plots.scan import draw_scan  # slow to import

        draw_scan(inspection, args.input.name, args.picture)
