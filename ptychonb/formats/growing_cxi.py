"""A CXI file that another program is appending to, under HDF5's single writer, multiple readers (SWMR)."""

import math
from pathlib import Path

import h5py
import numpy as np

from ..errors import InputError
from ..scan.frames import BLOCK_BYTES
from . import cxi
from .contents import Contents
from .hdf5 import HDF5Frames
from .stacks import reading

_LONGEST_STEP = 2  # times the median, which leaves room for a jittered raster


class GrowingCXI:
    """The file is opened anew for each look, and without a lock that could make its writer fail.

    A dataset is extended before it is filled, so its last entries are taken only once they look written.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._data_name = path, ""
        self._longest_blank_px = 0
        self.taken = self.announced = 0

    def contents(self) -> Contents:
        with reading(self._path), self._open() as file:
            if (contents := cxi.read(file)) is None:
                raise InputError("only a CXI file or a folder of TIFF files can be watched")
            if not isinstance(contents.frames, HDF5Frames) or len(contents.frames.scan_axes) != 1:
                raise InputError("to be watched, the frames must be one (N, H, W) stack with one mask")
            self._data_name = contents.frames.name
        return contents

    def has_begun(self) -> bool:
        """Raises `InputError` for as long as the file cannot be read."""
        with reading(self._path), self._open() as file:
            data = cxi.find_frames(file)
            return data is None or data.size > 0

    def positions_m(self, is_over: bool) -> np.ndarray:
        """(N, 2) of all that are written so far. `is_over` says that the source has been idle too long."""
        with reading(self._path), self._open() as file:
            positions_m = cxi.read_positions_m(file)
        if is_over and _ends_at_the_origin(positions_m) and self._is_closed():
            return positions_m
        written = np.flatnonzero(np.isfinite(positions_m).all(axis=1) & positions_m.any(axis=1))
        return positions_m[: written[-1] + 1 if len(written) else 0]

    def frames(self, most: int, is_over: bool) -> list[np.ndarray | None]:
        """Up to `most` further (H, W) frames that are known to be whole, which then count as `taken`."""
        with reading(self._path), self._open() as file:
            data = file[self._data_name]
            self.announced, frame_px, fill = len(data), math.prod(data.shape[1:]), data.fillvalue
            step = max(1 + BLOCK_BYTES // (frame_px * data.dtype.itemsize), (data.chunks or [1])[0])
            stop, end = (min(self.taken + count, len(data)) for count in (min(most, step), most))
            # Asked first: if a later frame has been begun, then ours were whole before we read them.
            later = {k for k in (end - 1, len(data) - 1) if k >= stop}
            is_followed = any(_blank_px(data[k], fill) < frame_px for k in later)
            block = list(data[self.taken : stop])
        blanks_px = [_blank_px(frame, fill) for frame in block]
        while not is_followed and block and blanks_px[-1] == frame_px:
            del block[-1], blanks_px[-1]
        self._longest_blank_px = max([self._longest_blank_px, *(n for n in blanks_px[:-1] if n < frame_px)])
        if block and blanks_px[-1] < frame_px:
            # Zeros end many a whole frame, but not far more of them than ended any other.
            looks_cut = blanks_px[-1] >= 2 * self._longest_blank_px + block[-1].shape[1]
            # A closed file is no proof of a whole frame: its writer may have died by an exception.
            if looks_cut and not is_followed:
                del block[-1]
            else:
                self._longest_blank_px = max(self._longest_blank_px, blanks_px[-1])
        self.taken += len(block)
        return block

    def _open(self) -> h5py.File:
        return h5py.File(self._path, swmr=True, locking=False)

    def _is_closed(self) -> bool:
        """Whether the writer closed the file. Before that, or if it died, HDF5 refuses a plain reader."""
        try:
            h5py.File(self._path, locking=False).close()
        except OSError:
            return False
        return True


def _ends_at_the_origin(positions_m: np.ndarray) -> bool:
    """Whether a last position of zero is the scan's next step, and not a row that was never written."""
    if len(positions_m) < 3 or positions_m[-1].any() or not positions_m[:-1].any(axis=1).all():
        return False
    steps_m = np.linalg.norm(np.diff(positions_m, axis=0), axis=1)
    return bool(steps_m[-1] <= _LONGEST_STEP * np.median(steps_m[:-1]))


def _blank_px(frame: np.ndarray, fill: float) -> int:
    """How many pixels at the frame's end still hold the dataset's fill value."""
    written = (~np.isnan(frame) if np.isnan(fill) else frame != fill).ravel()[::-1]
    return int(written.argmax()) if written.any() else frame.size
