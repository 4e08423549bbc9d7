"""Where a command that reconstructs puts its result, and the pictures beside it."""

import argparse
from pathlib import Path

from ..errors import InputError


def add_output_argument(parser: argparse.ArgumentParser, help: str) -> None:
    parser.add_argument("-o", "--output", metavar="RESULT.h5", type=Path, required=True, help=help)


def picture_path(output: Path, suffix: str = "") -> Path:
    picture = output.parent / f"{output.stem}{suffix}.png"
    if picture.name.casefold() == output.name.casefold():  # Windows and macOS ignore case
        raise InputError(f"cannot write {output}: the result is HDF5, and its summary takes that name")
    return picture
