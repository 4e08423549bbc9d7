"""Where a command that reconstructs puts its result, and the pictures beside it."""

import argparse
import importlib
import sys
import threading
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ..errors import InputError
from ..files import PathLike, check_output, written_to
from ..metrics.resolution import RingCorrelation
from ..result import Result

_DRAWING = "ptychonb.plots"


def add_output_arguments(parser: argparse.ArgumentParser, help: str, metavar: str = "RESULT.h5") -> None:
    parser.add_argument("-o", "--output", metavar=metavar, type=Path, required=True, help=help)
    parser.add_argument("--no-picture", dest="picture", action="store_false", help="draw no PNG")


def picture_path(output: Path, suffix: str = "") -> Path:
    picture = output.parent / f"{output.stem}{suffix}.png"
    if picture.name.casefold() == output.name.casefold():  # Windows and macOS ignore case
        raise InputError(f"cannot write {output}: the result is HDF5, and its summary takes that name")
    return picture


class Output:
    """The result's file, and those of its pictures that are wanted."""

    def __init__(self, result: Path, has_pictures: bool = True, has_rings: bool = False) -> None:
        self.result = result
        self._summary = picture_path(result) if has_pictures else None
        self._rings = picture_path(result, "_frc") if has_pictures and has_rings else None
        self._importing = threading.Thread(target=_import_drawing)

    def prepare(self, inputs: Iterable[PathLike | None]) -> None:
        """Refuse what cannot be written."""
        sources = [path for path in inputs if path]
        for path in filter(None, (self.result, self._summary, self._rings)):
            check_output(path, sources)

    def import_ahead(self) -> None:
        """Matplotlib is slow to import, and passes leave Python free for that."""
        if self._summary and _DRAWING not in sys.modules and self._importing.ident is None:
            self._importing.start()

    def draw(self, result: Result) -> list[Path]:
        """Gives the files that hold the result and its pictures."""
        paths = [self.result]
        if self._summary:
            if self._importing.is_alive():
                self._importing.join()
            from ..plots.resolution import draw_ring_correlation
            from ..plots.summary import draw_summary

            draw_summary(result, self._summary)
            paths.append(self._summary)
            if self._rings and result.frc is not None:
                draw_ring_correlation(RingCorrelation(*result.frc), self._rings)
                paths.append(self._rings)
        return [written_to(path) for path in paths]


def listed(paths: list[Path]) -> str:
    *others, last = map(str, paths)
    return f"{', '.join(others)} and {last}" if others else last


def _import_drawing() -> None:
    with suppress(Exception):  # the import in `draw` raises it again, where it is reported
        importlib.import_module(_DRAWING)
