"""Images on a periodic grid of square blocks, and the way back to pixels."""

from collections.abc import Iterator

import numpy as np

PIXELS_AT_ONCE = 2**16
"""The pixels that are worked on at a time, so that no further array is nearly as large as an object."""


def grid_for(shape: tuple[int, ...], pitch: int) -> tuple[int, ...]:
    """The shape of a grid of blocks that covers an image with room to spare, and is quick to transform."""
    return tuple(-(-(side // pitch + 2) // 16) * 16 for side in shape)


def block_sums(image: np.ndarray, pitch: int, grid: tuple[int, ...] | None = None) -> np.ndarray:
    """The sum over each whole block of `pitch` pixels a side. The rest of a larger `grid` is zero."""
    rows, cols = (side // pitch for side in image.shape)
    strips = image[: rows * pitch].reshape(rows, pitch, -1).sum(axis=1)
    sums = np.zeros(grid or (rows, cols), image.dtype)
    for k in range(pitch):  # ten times as fast as a sum over a short last axis
        sums[:rows, :cols] += strips[:, k : cols * pitch : pitch]
    return sums


def enlarged_rows(
    blocks: np.ndarray, pitch: int, shape: tuple[int, ...]
) -> Iterator[tuple[slice, np.ndarray]]:
    """Interpolate linearly from the blocks' middles to an image of this shape, a few rows at a time.

    Gives a slice of the image's rows, which is every `pitch`th of a band, and their values.
    """
    (above, down), (left, across) = (
        np.divmod((np.arange(side, dtype=np.float32) - (pitch - 1) / 2) / pitch, 1) for side in shape
    )
    for top in range(0, shape[0], height := pitch * max(PIXELS_AT_ONCE // shape[1], 1)):
        band = above[top : top + height].astype(int)
        near = blocks.take(np.arange(band[0], band[-1] + 2), 0, mode="wrap")
        low, high = (near.take(left.astype(int) + k, 1, mode="wrap") for k in (0, 1))
        slopes = np.diff(wide := low + across * (high - low), axis=0)
        for first in range(min(pitch, len(band))):
            rows = slice(band[first] - band[0], band[first::pitch][-1] - band[0] + 1)
            yield slice(top + first, top + height, pitch), wide[rows] + down[first] * slopes[rows]
