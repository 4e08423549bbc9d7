"""Images on a periodic grid of square blocks, and the way back to pixels."""

from collections.abc import Iterator

import numpy as np


def grid_for(shape: tuple[int, ...], pitch: int, spare: int = 2) -> tuple[int, ...]:
    """With at least so many blocks to spare, and quick to transform."""
    return tuple(-(-(side // pitch + spare) // 16) * 16 for side in shape)


def block_sums(image: np.ndarray, pitch: int, grid: tuple[int, ...] | None = None) -> np.ndarray:
    """Of the whole blocks. The rest of the grid is zero."""
    rows, cols = (side // pitch for side in image.shape)
    strips = image[: rows * pitch].reshape(rows, pitch, -1).sum(axis=1)
    sums = np.zeros(grid or (rows, cols), image.dtype)
    for k in range(pitch):  # ten times as fast as a sum over a short last axis
        sums[:rows, :cols] += strips[:, k : cols * pitch : pitch]
    return sums


def enlarged_rows(
    blocks: np.ndarray, pitch: int, shape: tuple[int, ...]
) -> Iterator[tuple[slice, np.ndarray]]:
    """From the blocks' middles to pixels, linearly. Every `pitch`th row at a time, which saves memory."""
    (above, down), (left, across) = (
        np.divmod((np.arange(side, dtype=np.float32) - (pitch - 1) / 2) / pitch, 1) for side in shape
    )
    low, high = (blocks.take(left.astype(int) + k, 1, mode="wrap") for k in (0, 1))
    wide = (low + across * (high - low)).take(np.arange(-1, above[-1] + 2, dtype=int), 0, mode="wrap")
    slopes = np.diff(wide, axis=0)
    for first in range(min(pitch, shape[0])):
        rows = slice(int(above[first]) + 1, int(above[first::pitch][-1]) + 2)
        yield slice(first, None, pitch), wide[rows] + down[first] * slopes[rows]
