"""Where the tiles lie, and their frames."""

import math
import tempfile
import threading
from itertools import product
from pathlib import Path

import numpy as np

from ....errors import InputError
from ....scan import Scan
from ....scan.corrections import Window
from ....scan.frames import as_float
from ....start.fourier.bright_field import first_with_a_sample

SMALLEST_SIDE_PX = 32
"""A smaller tile is all border."""
SMALLEST_OVERLAP_PX = 4
"""Joining leaves out a quarter of the overlap at each border, which must be a pixel at least."""


class Tiling:
    """The fewest tiles that overlap by at least `overlap_px`, spread evenly over the frame."""

    def __init__(self, frame_shape: tuple[int, int], side_px: int, overlap_px: int) -> None:
        if side_px < SMALLEST_SIDE_PX:
            raise InputError(f"a tile must be at least {SMALLEST_SIDE_PX} pixels wide, not {side_px}")
        if not SMALLEST_OVERLAP_PX <= overlap_px <= side_px // 2:
            raise InputError(
                f"the overlap must be from {SMALLEST_OVERLAP_PX} pixels to half of the tile's {side_px}, "
                f"not {overlap_px}"
            )
        self.frame_shape = frame_shape
        self.shape = min(side_px, frame_shape[0]), min(side_px, frame_shape[1])
        self.starts_px = [
            np.linspace(0, last, 1 + math.ceil(last / (side_px - overlap_px))).round().astype(int)
            for last in np.subtract(frame_shape, self.shape)
        ]
        """The first row of each row of tiles, and the first column of each column."""
        self.overlap_px = overlap_px
        self.windows: list[Window] = [
            (slice(top, top + self.shape[0]), slice(left, left + self.shape[1]))
            for top, left in product(*(starts.tolist() for starts in self.starts_px))
        ]

    @property
    def off_centre_px(self) -> np.ndarray:
        """Each tile's distance from the middle of the frame."""
        corners_px = np.array([(rows.start, cols.start) for rows, cols in self.windows])
        return np.hypot(*(corners_px - np.subtract(self.frame_shape, self.shape) / 2).T)


class TileStore:
    """The frames, tile by tile, in an unnamed file. The scan is read once, and not once for each tile."""

    def __init__(self, scan: Scan, tiling: Tiling, folder: Path) -> None:
        self._scan, self._tiling, self._lock = scan, tiling, threading.Lock()
        self._frame_bytes = math.prod(tiling.shape) * scan.frames.dtype.itemsize
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115 (see `close`)
        try:
            for start, block in scan.frames.blocks():
                for k, window in enumerate(tiling.windows):
                    self._file.seek((k * len(scan) + start) * self._frame_bytes)
                    self._file.write(block[:, *window].tobytes())
        except BaseException:
            self.close()
            raise

    def __getitem__(self, k: int) -> Scan:
        scan, window = self._scan, self._tiling.windows[k]
        frames = np.empty((len(scan), *self._tiling.shape), scan.frames.dtype)
        with self._lock:
            self._file.seek(k * len(scan) * self._frame_bytes)
            self._file.readinto(frames.data)
        mask, gain = (None if image is None else image[window] for image in (scan.mask, scan.gain))
        return Scan(frames, scan.positions_m, scan.geometry, mask, gain)

    def most_detailed(self) -> int:
        """The tile nearest to the middle in which the frame nearest to the axis shows a sample."""
        first = int(np.hypot(*self._scan.positions_m.T).argmin())
        frame = np.nan_to_num(as_float(self._scan.frames.read(first, first + 1)[0]))
        order = np.argsort(self._tiling.off_centre_px)
        return int(order[first_with_a_sample(frame, [self._tiling.windows[k] for k in order])])

    def close(self) -> None:
        self._file.close()
