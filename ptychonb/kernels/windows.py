"""Loops over the frames' windows in the object, which need no FFT."""

import numpy as np

from .jit import brief_kernel, subroutine
from .machine import release_gil_for, restore_gil
from .packs.arithmetic import LANES, maximum, minimum
from .packs.memory import columns, load, store


@brief_kernel
def check_windows(positions_px: np.ndarray, least_px: int, most_px: tuple[int, int]) -> tuple[int, bool]:
    """The first frame whose rounded position is out of range, or -1; and whether any is fractional."""
    fractional = False
    for frame in range(len(positions_px)):
        for axis in range(2):
            corner = np.rint(positions_px[frame, axis])
            if not least_px <= corner <= most_px[axis]:
                return frame, False
            fractional |= corner != positions_px[frame, axis]
    return -1, fractional


@brief_kernel
def are_within(indices: np.ndarray, count: int) -> bool:
    for k in range(len(indices)):
        if not 0 <= indices[k] < count:
            return False
    return len(indices) > 0


@brief_kernel
def add_rows(table: np.ndarray, out: np.ndarray) -> None:
    for row in range(table.shape[0]):
        for col in range(table.shape[1]):
            out[col] += table[row, col]


@brief_kernel
def add_windows(
    windows: np.ndarray, positions_px: np.ndarray, frames: np.ndarray, band: np.ndarray, first_row: int
) -> None:
    """Add each frame's window at its rounded position, to a band of an image's rows.

    One may serve for all.
    """
    count, height, width = windows.shape
    state = release_gil_for(len(frames) * height * width)
    for k in range(len(frames)):
        top, left = corner_of(positions_px[frames[k]])
        top, target, window = top - first_row, columns(band, left, width), windows[frames[k] % count]
        for row in range(maximum(top, 0), minimum(top + height, len(band))):
            for col in range(0, width, LANES):
                store(target, (row, col), load(target, (row, col)) + load(window, (row - top, col)))
    restore_gil(state)


@brief_kernel
def sum_windows(
    image: np.ndarray, positions_px: np.ndarray, frames: np.ndarray, band: np.ndarray, first_row: int
) -> None:
    """Add the window of a real image at the rounded position of each of the frames, to a band of its rows."""
    state, (height, width) = release_gil_for(len(frames) * band.size), band.shape
    for k in range(len(frames)):
        top, left = corner_of(positions_px[frames[k]])
        top, source = top + first_row, columns(image, left, width)
        for row in range(height):
            for col in range(0, width, LANES):
                store(band, (row, col), load(band, (row, col)) + load(source, (top + row, col)))
    restore_gil(state)


@subroutine
def corner_of(position_px: np.ndarray) -> tuple[int, int]:
    """A window's first whole pixel."""
    return int(np.rint(position_px[0])), int(np.rint(position_px[1]))
