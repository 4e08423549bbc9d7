"""Loops over whole arrays, for the work between sweeps."""

import numpy as np

from .jit import kernel
from .simd import LANES, load, store


@kernel
def add_windows(window: np.ndarray, corners: np.ndarray, out: np.ndarray) -> None:
    """Add one real window to `out` at each corner."""
    for k in range(len(corners)):
        for row in range(window.shape[0]):
            for col in range(0, window.shape[1], LANES):
                pixel = (corners[k, 0] + row, corners[k, 1] + col)
                store(out, pixel, load(out, pixel) + load(window, (row, col)))


@kernel
def sum_windows(image: np.ndarray, corners: np.ndarray, out: np.ndarray) -> None:
    """Add to `out` the window of a real image at each corner."""
    for k in range(len(corners)):
        for row in range(out.shape[0]):
            for col in range(0, out.shape[1], LANES):
                window = load(image, (corners[k, 0] + row, corners[k, 1] + col))
                store(out, (row, col), load(out, (row, col)) + window)
