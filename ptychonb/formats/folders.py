"""Folders with a file for each frame, or for each few."""

import logging
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from ..errors import InputError
from ..scan.frames import JoinedFrames
from .contents import Contents
from .request import Request, Taken
from .stacks import natural_key, reading

log = logging.getLogger(__name__)

_KINDS = {".tif": "TIFF", ".tiff": "TIFF", ".edf": "EDF", ".cbf": "CBF", ".mib": "Merlin"}
_KINDS |= {".npy": "NumPy", ".mat": "MATLAB", ".bmp": "BMP", ".png": "PNG"}


def read(folder: Path, request: Request, read_file: Callable[[Path, Request], Contents]) -> Contents:
    """The files of one kind, in natural order. The first gives the calibration."""
    kind, files = _frame_files(folder, request)

    def opened(path: Path) -> Contents:
        with reading(path):
            return read_file(path, replace(request, is_image=True))

    first = opened(files[0])
    frames = JoinedFrames([first.frames, *(opened(path).frames for path in files[1:])])
    if len(frames) == 1 and not request.is_image:
        raise InputError(f"the folder holds only one image, {files[0].name}: open the scan's file")
    first.doubts.pop("frames", None)
    return replace(first, format=f"{kind} folder", frames=frames, scan_shape=None, files=files)


def without_taken(files: list[Path], taken: Taken) -> list[Path]:
    """A mask or dark that an option names is no frame, unless it is numbered like others of the files."""
    if not taken:
        return files
    series, named = Counter(map(_series, files)), {file.resolve() for file, _ in taken}
    return [path for path in files if series[_series(path)] > 1 or path.resolve() not in named]


def _frame_files(folder: Path, request: Request) -> tuple[str, list[Path]]:
    files = [path for path in folder.iterdir() if path.suffix.lower() in _KINDS and path.name[0] != "."]
    files = without_taken(files, request.taken)
    series = Counter(map(_series, files))
    groups: dict[str, list[Path]] = {kind: [] for kind in _KINDS.values()}
    for path in files:
        groups[_KINDS[path.suffix.lower()]].append(path)
    if not files:
        raise InputError(f"the folder holds no {' or '.join(groups)} files")
    # By its longest series, so that a few pictures of results do not outnumber one stack.
    kind = max(groups, key=lambda kind: max((series[_series(path)] for path in groups[kind]), default=0))
    if others := [f"{len(group)} {other}" for other, group in groups.items() if group and other != kind]:
        log.info("reading the %s files of %s, and not its %s", kind, folder, ", ".join(others))
    return kind, sorted(groups[kind], key=lambda path: natural_key(path.name))


def _series(path: Path) -> str:
    return re.sub(r"\d+", "0", path.name)
