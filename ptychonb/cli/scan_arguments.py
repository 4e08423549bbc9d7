"""The arguments that say which scan to open, and how. Every command that reads a scan takes them."""

import argparse
from dataclasses import fields
from pathlib import Path

from ..formats.assemble import open_scan
from ..formats.contents import Contents
from ..formats.options import Options, flag
from ..scan import Scan


def add_scan_arguments(
    parser: argparse.ArgumentParser, help: str = "a scan in any known format", nargs: str | None = None
) -> None:
    parser.add_argument("input", metavar="INPUT", type=Path, nargs=nargs, help=help)
    group = parser.add_argument_group("the scan", "These supply or override what the file says.")
    group.add_argument("--settings", metavar="FILE", type=Path, help="TOML with these flags' names as keys")
    for option in fields(Options):
        metavar, summary = option.metadata["metavar"], option.metadata["help"]
        if metavar:
            group.add_argument(flag(option.name), metavar=metavar, help=summary)
        else:
            group.add_argument(flag(option.name), action=argparse.BooleanOptionalAction, help=summary)


def scan_options(args: argparse.Namespace) -> Options:
    return Options.parse(
        {option.name: getattr(args, option.name) for option in fields(Options)}, args.settings
    )


def opened_scan(args: argparse.Namespace) -> tuple[Scan, Contents]:
    """The scan and its file's record. They are kept in `args`, so the input is read, and warned of, once."""
    if "opened_scan" not in args:
        args.opened_scan = open_scan(args.input, scan_options(args))
    return args.opened_scan


def load_scan(args: argparse.Namespace) -> Scan:
    return opened_scan(args)[0]


def input_paths(args: argparse.Namespace) -> list[Path]:
    """Every file that the scan is read from, so that no output takes the place of one."""
    return [*opened_scan(args)[1].files, *filter(None, [args.settings])]
