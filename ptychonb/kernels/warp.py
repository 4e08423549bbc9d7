"""A slight linear distortion of an image, in place and a line at a time."""

import numpy as np

from .jit import kernel

REACH_PX, STEPS = 4, 256
"""Of Lanczos's window, and the fractions of a pixel that it is tabled for."""


def warp(image_inout: np.ndarray, matrix: np.ndarray, centre_px: np.ndarray) -> None:
    """What lay at an offset r from the centre goes to r @ matrix. The border is continued outwards."""
    (a, c), (b, d) = np.linalg.inv(matrix)
    distances_px = np.arange(1 - REACH_PX, REACH_PX + 1) - np.linspace(0, 1, STEPS + 1)[:, None]
    weights = np.sinc(distances_px) * np.sinc(distances_px / REACH_PX)
    weights = (weights / weights.sum(axis=1, keepdims=True)).astype(image_inout.real.dtype)
    (row_px, col_px), line = centre_px, np.empty(max(image_inout.shape), image_inout.dtype)
    _resample(image_inout, c / a, d - b * c / a, (row_px, col_px), weights, line)
    _resample(image_inout.T, b, a, (col_px, row_px), weights, line)


@kernel
def _resample(
    lines: np.ndarray,
    shear: float,
    pitch: float,
    centre_px: tuple[float, float],
    weights: np.ndarray,
    before: np.ndarray,
) -> None:
    count, length = lines.shape
    for line in range(count):
        for k in range(length):
            before[k] = lines[line, k]
        for k in range(length):
            source_px = centre_px[1] + pitch * (k - centre_px[1]) + shear * (line - centre_px[0])
            below = int(np.floor(source_px))
            fraction, value = int((source_px - below) * STEPS + 0.5), before[0] - before[0]
            for tap in range(2 * REACH_PX):
                value += weights[fraction, tap] * before[min(max(below + tap + 1 - REACH_PX, 0), length - 1)]
            lines[line, k] = value
