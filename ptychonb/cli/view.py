"""`ptychonb view`."""

import argparse
import logging
from pathlib import Path

from ..errors import InputError
from ..files import check_output
from ..result import Result

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT.h5", type=Path, help="a result or a checkpoint")
    parser.add_argument(
        "-o", "--output", metavar="PICTURE.png", type=Path, help="(default: beside the result)"
    )


def run(args: argparse.Namespace) -> None:
    result = Result.load(args.result)
    picture = args.output or args.result.with_suffix(".png")
    check_output(picture, [args.result])
    if picture.suffix.lower() != ".png":
        raise InputError(f"cannot write {picture}: the picture is a PNG, so its name must end in .png")

    from ..plots.summary import draw_summary  # slow to import, so bad input is reported without it

    draw_summary(result, picture, args.result.name)
    log.info("wrote %s", picture)
