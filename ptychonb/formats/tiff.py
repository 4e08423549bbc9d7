"""TIFF images and stacks."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from .contents import Contents
from .request import Request
from .stacks import FileFrames, RawFrames

if TYPE_CHECKING:
    from tifffile import TiffFile

_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read(path: Path, start: bytes, request: Request) -> Contents | None:
    if not start.startswith(_SIGNATURES):
        return None
    frames = _open(path)
    return Contents("TIFF", frames, scan_shape=frames.scan_axes)


def _tiff_file(path: Path) -> "TiffFile":
    from tifffile import TiffFile  # slow to import

    return TiffFile(path)


class _TiffFrames(FileFrames):
    costly = True

    def _read(self, start: int, out: np.ndarray) -> None:
        with _tiff_file(self.path) as file:
            for k, frame in enumerate(out, start):
                frame[...] = file.pages[k].asarray(maxworkers=1)


def _open(path: Path) -> FileFrames:
    with _tiff_file(path) as file:
        pages = list(file.pages)
        if not pages or _has_lost_pages(file):
            raise InputError("the file is truncated")
        first, size = file.pages.first, path.stat().st_size
        if len(first.shape) != 2 or first.dtype is None or len({(p.shape, p.dtype) for p in pages}) > 1:
            raise InputError("every page must be a grey image of the same size and type")
        series = file.series[0]
        if series.dataoffset is not None and series.size >= len(pages) * first.size:
            dtype = first.dtype.newbyteorder(">" if file.byteorder == ">" else "<")
            return RawFrames(path, series.shape, dtype, offset=series.dataoffset)
        if any(page.dataoffsets[-1] + page.databytecounts[-1] > size for page in pages):
            raise InputError("the file is truncated")
        shape = series.shape if series.size == len(pages) * first.size else (len(pages), *first.shape)
        return _TiffFrames(path, shape, first.dtype)


def _has_lost_pages(file: "TiffFile") -> bool:
    """The last page of a whole file points to no further one. tifffile only logs it when one does."""
    file.filehandle.seek(file.pages.next_page_offset or 0)
    return any(file.filehandle.read(file.tiff.offsetsize))
