"""Where frames come from: anything that can fill an array with a run of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..errors import InputError

KERNEL_DTYPES = tuple(map(np.dtype, ("uint8", "uint16", "int16", "uint32", "int32", "float32")))
BLOCK_BYTES = 4 * 2**20
LARGEST_READING = 1e18
"""The limit on the mean reading. Beyond it, or below its inverse, products would leave single precision."""


def kernel_dtype(stored: DTypeLike) -> np.dtype:
    """The stored type in native byte order if the kernels read it, and float32 otherwise."""
    dtype = np.dtype(stored).newbyteorder("=")
    if dtype.kind not in "buif":
        raise InputError(f"frames must hold real intensities, not {dtype}")
    return dtype if dtype in KERNEL_DTYPES else np.dtype("float32")


def ceiling(dtype: np.dtype) -> float:
    """The reading from which on a type's values are invalid: infinity for floats.

    Detectors write an integer type's largest value for a saturated or missing pixel.
    """
    return float(np.iinfo(dtype).max) if dtype.kind in "ui" else np.inf


def is_valid(frames: np.ndarray) -> np.ndarray:
    """False where a reading is NaN, negative or saturated. The kernels leave out the same readings."""
    return (frames >= 0) & (frames < ceiling(frames.dtype))


def cast_into(out: np.ndarray, frames: np.ndarray) -> None:
    """Copy frames. Saturated readings stay invalid as floats, and what a masked array hides is invalid."""
    with np.errstate(over="ignore"):
        out[...] = frames
    if frames.dtype.kind in "ui" and out.dtype.kind == "f":
        out[frames == np.iinfo(frames.dtype).max] = np.nan
    if np.ma.is_masked(frames):
        out[np.ma.getmask(frames)] = np.nan if out.dtype.kind == "f" else ceiling(out.dtype)


def as_array(values: ArrayLike) -> np.ndarray:
    """`np.asarray`, but it keeps the mask of a masked array, or of a list of them."""
    parts = values if isinstance(values, list | tuple) else [values]
    return np.ma.asarray(values) if any(map(np.ma.is_masked, parts)) else np.asarray(values)


def as_float(frames: np.ndarray) -> np.ndarray:
    """A float32 copy in which every invalid reading is NaN."""
    return np.where(is_valid(frames), frames.astype(np.float32), np.float32(np.nan))


class FrameSource(ABC):
    """A stack of intensity frames, read on demand. It keeps no file open between reads."""

    shape: tuple[int, int, int]
    dtype: np.dtype
    """One of `KERNEL_DTYPES`."""
    chunk_frames: int = 1
    """Reads are cheapest when they start and stop at multiples of this."""
    inputs: Sequence[Path] = ()
    """What the scan was loaded from, which no output may replace."""
    costly: bool = False
    """Whether reading is much slower than from a plain copy on disk, which the cache will then keep."""

    @abstractmethod
    def read_into(self, start: int, out: np.ndarray) -> None:
        """Fill the C-contiguous `out`, of type `dtype`, with frames from `start` on.

        Several threads may call at once.
        """

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def frame_bytes(self) -> int:
        return self.shape[1] * self.shape[2] * self.dtype.itemsize

    def block_frames(self, most_bytes: float = 16 * BLOCK_BYTES) -> int:
        """How many frames to read at a time: whole chunks, where those fit in `most_bytes`."""
        chunks = max(1, int(min(BLOCK_BYTES, most_bytes)) // (self.chunk_frames * self.frame_bytes))
        return max(1, min(chunks * self.chunk_frames, int(most_bytes) // self.frame_bytes, len(self)))

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Frames `start` to `stop`, as a new array."""
        start, stop, _ = slice(start, stop).indices(len(self))
        out = np.empty((max(stop - start, 0), *self.shape[1:]), self.dtype)
        if len(out):
            self.read_into(start, out)
        return out

    def blocks(self) -> Iterator[tuple[int, np.ndarray]]:
        """Every frame in order, a few megabytes at a time, with the index of each block's first."""
        step = self.block_frames()
        for start in range(0, len(self), step):
            yield start, self.read(start, start + step)


class ArrayFrames(FrameSource):
    """Frames that are in memory already."""

    def __init__(self, array: np.ndarray) -> None:
        self.array, self.shape, self.dtype = array, array.shape, kernel_dtype(array.dtype)

    def read_into(self, start: int, out: np.ndarray) -> None:
        cast_into(out, self.array[start : start + len(out)])


class SelectedFrames(FrameSource):
    """Some frames of another source. Chunks that hold none of them are never read."""

    def __init__(self, source: FrameSource, indices: np.ndarray) -> None:
        self.source, self.indices, self.inputs = source, indices, source.inputs
        self.shape, self.dtype = (len(indices), *source.shape[1:]), source.dtype
        self.chunk_frames = source.chunk_frames
        self.costly = source.costly or not isinstance(source, ArrayFrames)

    def read_into(self, start: int, out: np.ndarray) -> None:
        wanted = self.indices[start : start + len(out)]
        order = np.argsort(wanted)
        skips_a_chunk = np.diff(wanted[order] // self.chunk_frames) > 1
        enters_a_block = np.diff(wanted[order] // self.source.block_frames()) > 0
        for run in np.split(order, np.flatnonzero(skips_a_chunk | enters_a_block) + 1):
            first, last = wanted[run[[0, -1]]]
            out[run] = self.source.read(first, last + 1)[wanted[run] - first]


class MappedFrames(FrameSource):
    """Another source's frames, passed through a function of (n, H, W) blocks as they are read."""

    costly = True

    def __init__(self, source: FrameSource, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self.source, self.function, self.chunk_frames = source, function, source.chunk_frames
        self.inputs, nothing = source.inputs, function(source.read(0, 0))
        self.shape, self.dtype = (len(source), *nothing.shape[1:]), nothing.dtype

    def read_into(self, start: int, out: np.ndarray) -> None:
        # The source's frames may be far larger than ours, and the function makes copies of them.
        block, step = self.source.block_frames(), max(1, BLOCK_BYTES // (4 * self.source.frame_bytes))
        for first in range(0, len(out), block):
            part = out[first : first + block]
            frames = self.source.read(start + first, start + first + len(part))
            for k in range(0, len(part), step):
                part[k : k + step] = self.function(frames[k : k + step])


class JoinedFrames(FrameSource):
    """Several sources, one after another."""

    def __init__(self, parts: Sequence[FrameSource]) -> None:
        kinds = sorted({f"{part.shape[1]} x {part.shape[2]} {part.dtype}" for part in parts})
        if len(kinds) != 1:
            raise InputError(
                f"the frames must be all of one size and type, but are {', '.join(kinds) or 'absent'}"
            )
        self.parts, self.starts = parts, np.cumsum([0, *map(len, parts)])
        self.shape, self.dtype = (int(self.starts[-1]), *parts[0].shape[1:]), parts[0].dtype
        self.chunk_frames, self.costly = parts[0].chunk_frames, len(parts) > 1 or parts[0].costly

    def read_into(self, start: int, out: np.ndarray) -> None:
        while len(out):
            k = int(np.searchsorted(self.starts, start, "right")) - 1
            count = int(min(len(out), self.starts[k + 1] - start))
            self.parts[k].read_into(start - int(self.starts[k]), out[:count])
            start, out = start + count, out[count:]
