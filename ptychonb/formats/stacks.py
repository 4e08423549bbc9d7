"""What every stack of frames in a file has in common, and the plainest kind: bytes in a row."""

import math
import re
import struct
import zlib
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

import numpy as np

from ..errors import InputError
from ..scan.frames import FrameSource, MappedFrames, as_float, cast_into, is_valid, kernel_dtype
from ..scan.scan import Scan, check_stack_shape

# What h5py, NumPy, SciPy, tifffile and zipfile raise for a damaged file.
_READ_ERRORS = (OSError, EOFError, KeyError, ValueError, RuntimeError, struct.error, zlib.error, BadZipFile)
_RECORD_BUFFER_BYTES = 2**19  # stays in the second-level cache between its read and its copy
_WORTH_A_SEEK_BYTES = 2**13  # a seek and a read cost about as much as reading this much more


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Any failure to read becomes an `InputError` that names the file."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(f"{path}: ") else f"{path}: {error}") from None
    except FileNotFoundError as error:
        raise InputError(f"{path}: no such file") from error
    except _READ_ERRORS as error:
        raise InputError(f"{path}: cannot be read, and may be truncated or damaged ({error})") from error


class FileFrames(FrameSource):
    """One image, a stack, or a raster of shape (slow, fast, H, W); with `last`, the image axes lead."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: np.dtype, last: bool = False) -> None:
        if not 2 <= len(shape) <= 4:
            raise InputError(f"frames must have shape (N, H, W) or (slow, fast, H, W), not {shape}")
        self.path, self.last, self.stored_dtype = path.resolve(), last, dtype
        self.scan_axes, (rows, cols) = (shape[2:], shape[:2]) if last else (shape[:-2], shape[-2:])
        self.shape, self.dtype = (math.prod(self.scan_axes), rows, cols), kernel_dtype(dtype)
        check_stack_shape(self.shape)

    @abstractmethod
    def _read(self, start: int, out: np.ndarray) -> None:
        """As `read_into`, in the stored type."""

    def read_into(self, start: int, out: np.ndarray) -> None:
        with reading(self.path):
            if out.dtype == self.stored_dtype:
                return self._read(start, out)
            step = self.block_frames()
            for first in range(0, len(out), step):
                part = out[first : first + step]
                self._read(start + first, stored := np.empty(part.shape, self.stored_dtype))
                cast_into(part, stored)


class RawFrames(FileFrames):
    """A C-ordered array from byte `offset` of a file, or of a compressed `member` of a zip file."""

    def __init__(
        self,
        path: Path,
        shape: tuple[int, ...],
        dtype: np.dtype,
        last: bool = False,
        offset: int = 0,
        member: str = "",
    ) -> None:
        super().__init__(path, shape, dtype, last)
        self._offset, self._member = offset, member
        if member or last:  # every read has to go through the whole array
            self.costly, self.chunk_frames = True, len(self)
        if not member:
            check_size(path, offset + math.prod(shape) * dtype.itemsize, shape)

    def _read(self, start: int, out: np.ndarray) -> None:
        with self._open() as stream:
            if self.last:
                return self._gather(stream, start, out)
            stream.seek(self._offset + start * out[0].nbytes)
            _fill(out, stream)

    def _gather(self, stream: Any, start: int, out: np.ndarray) -> None:
        """Each pixel's readings lie together."""
        seeks = not self._member and (len(self) - len(out)) * out.itemsize > _WORTH_A_SEEK_BYTES
        row = np.empty((self.shape[2], len(out) if seeks else len(self)), out.dtype)
        stream.seek(self._offset)
        for k in range(self.shape[1]):
            if seeks:
                for pixel, readings in enumerate(row, k * len(row)):
                    stream.seek(self._offset + (pixel * len(self) + start) * out.itemsize)
                    _fill(readings, stream)
            out[:, k] = (row if seeks else _fill(row, stream)[:, start : start + len(out)]).T

    @contextmanager
    def _open(self) -> Iterator[Any]:
        if self._member:
            with ZipFile(self.path) as archive, archive.open(self._member) as member:
                yield member
        else:
            with self.path.open("rb") as stream:
                yield stream


class RecordFrames(FileFrames):
    """Frames from byte `offset` on, each between a header and a footer of its own."""

    def __init__(
        self,
        path: Path,
        shape: tuple[int, ...],
        dtype: np.dtype,
        offset: int = 0,
        header_bytes: int = 0,
        footer_bytes: int = 0,
        is_bottom_up: bool = False,
    ) -> None:
        super().__init__(path, shape, dtype)
        self._offset, self._rows = offset, slice(None, None, -1 if is_bottom_up else 1)
        self._pixels = slice(header_bytes, header_bytes + math.prod(shape[-2:]) * dtype.itemsize)
        self._record_bytes = self._pixels.stop + footer_bytes
        check_size(path, offset + len(self) * self._record_bytes, shape)

    def read_into(self, start: int, out: np.ndarray) -> None:
        with reading(self.path):
            self._read(start, out)  # which converts as it copies

    def _read(self, start: int, out: np.ndarray) -> None:
        step = max(1, min(len(out), _RECORD_BUFFER_BYTES // self._record_bytes))
        records = np.empty((step, self._record_bytes), np.uint8)
        frames = records[:, self._pixels].view(self.stored_dtype).reshape(step, *self.shape[1:])
        with self.path.open("rb") as stream:
            stream.seek(self._offset + start * self._record_bytes)
            for first in range(0, len(out), step):
                part = out[first : first + step]
                _fill(records[: len(part)], stream)
                cast_into(part, frames[: len(part), self._rows])


def check_size(path: Path, needed_bytes: int, shape: tuple[int, ...]) -> None:
    if (missing := needed_bytes - path.stat().st_size) > 0:
        raise InputError(f"the file is truncated: an array of shape {shape} needs {missing} more bytes")


def natural_key(name: str) -> list:
    """Sorts 2 before 10."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name.lower())]


def mean_image(frames: FrameSource) -> np.ndarray:
    """The mean of a stack of dark or gain frames. Negative values count; NaN and saturated ones do not."""
    total, count = np.zeros(frames.shape[1:]), np.zeros(frames.shape[1:])
    for _, block in frames.blocks():
        values = np.where(block < 0, block, as_float(block))
        total += np.nansum(values, axis=0, dtype=float)
        count += np.isfinite(values).sum(axis=0)
    return total / np.where(count, count, np.nan)


def usable_readings(scan: Scan) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """For formats with no gain: each block's start, its readings over the gain, and which are good.

    Bad readings become zero.
    """
    for start, block in scan.frames.blocks():
        is_good = is_valid(block) if scan.mask is None else is_valid(block) & ~scan.mask
        readings = np.where(is_good, block, 0).astype(np.float32)
        yield start, readings if scan.gain is None else readings / scan.gain, is_good


def transposed(frames: FrameSource) -> FrameSource:
    """For column-major arrays, which appear with all their axes reversed."""
    return MappedFrames(frames, lambda block: block.swapaxes(1, 2))


def _fill(array: np.ndarray, stream: Any) -> np.ndarray:
    if stream.readinto(array.reshape(-1).view(np.uint8).data) != array.nbytes:
        raise EOFError("it ends too soon")
    return array
