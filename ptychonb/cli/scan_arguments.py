"""The arguments that say which scan to open, and how. Every command that reads a scan takes them."""

import argparse
from pathlib import Path

from ..formats import load
from ..scan import Scan

_LENGTHS = ("wavelength", "distance", "detector_pixel", "focus_distance")


def add_scan_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT", type=Path, help="the scan")
    parser.add_argument("--near-field", action="store_true", default=None)
    for name in _LENGTHS:
        parser.add_argument(f"--{name.replace('_', '-')}", metavar="LENGTH")


def load_scan(args: argparse.Namespace) -> Scan:
    return load(args.input, **{name: getattr(args, name) for name in (*_LENGTHS, "near_field")})


def input_paths(args: argparse.Namespace) -> list[Path]:
    """Every file that the scan is read from, so that no output takes the place of one."""
    return [args.input]
