"""Frames from chunked arrays, such as HDF5's and Zarr's, which are read a box at a time."""

import math
from abc import abstractmethod
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np

from .stacks import FileFrames

Index = tuple[slice, ...]


class BoxFrames(FileFrames):
    """The frames of an array that is (N, H, W) or (slow, fast, H, W), or with `last` has H and W first.

    With `is_reversed`, the file holds the transpose of that array.
    """

    def __init__(self, path: Path, array: Any, last: bool = False, is_reversed: bool = False) -> None:
        self.is_reversed, order = is_reversed, -1 if is_reversed else 1
        super().__init__(path, (array.shape or ())[::order], array.dtype, last)
        if array.chunks:
            chunk = array.chunks[::order][2:] if last else array.chunks[::order][:-2]
            spans_rows = len(chunk) == 2 and chunk[0] > 1
            self.chunk_frames = chunk[0] * self.scan_axes[1] if spans_rows else math.prod(chunk)
        elif last != is_reversed:
            self.chunk_frames = len(self)

    @abstractmethod
    def _open(self) -> AbstractContextManager[Any]:
        """The array, open for reading."""

    def _read(self, start: int, out: np.ndarray) -> None:
        with self._open() as array:
            while len(out):
                index, counts = self._next_box(start, len(out))
                part = out[: math.prod(counts)]
                self._read_box(array, index, part.reshape(*counts, *out.shape[1:]))
                start, out = start + len(part), out[len(part) :]

    def _read_box(self, array: Any, index: Index, box: np.ndarray) -> None:
        image = (slice(None),) * 2
        index = (*image, *index) if self.last else (*index, *image)
        values = array[index[::-1]].T if self.is_reversed else array[index]
        box[...] = np.moveaxis(values, (0, 1), (-2, -1)) if self.last else values

    def _next_box(self, start: int, count: int) -> tuple[Index, tuple[int, ...]]:
        """The longest run of these frames that is one box of the array, and its extent in the scan axes."""
        if len(self.scan_axes) < 2:
            return ((slice(start, start + count),), (count,)) if self.scan_axes else ((), ())
        width = self.scan_axes[1]
        row, col = divmod(start, width)
        rows, cols = (count // width, width) if col == 0 and count >= width else (1, min(count, width - col))
        return np.s_[row : row + rows, col : col + cols], (rows, cols)
