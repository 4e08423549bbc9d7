"""Intensities and gains stay positive, the background non-negative, and windows inside the object."""

import numpy as np

from ...kernels.jit import brief_kernel
from ...model.estimate import Estimate
from ..problem import Problem

MOST_FRAME_SCALE = 100
"""A frame's factor stays between this and its inverse. Beyond that it is lost or broken, not flickering."""
MOST_GAIN = 10
"""A pixel's fitted gain stays between this and its inverse."""


def keep_in_bounds(problem: Problem, estimate: Estimate) -> None:
    np.clip(estimate.frame_scale, 1 / MOST_FRAME_SCALE, MOST_FRAME_SCALE, out=estimate.frame_scale)
    np.clip(estimate.gain, 1 / MOST_GAIN, MOST_GAIN, out=estimate.gain)
    if estimate.background.size:
        _clip(estimate.background, 0.0, (np.inf, np.inf))
    if problem.refine_positions:  # their slopes need one more pixel on each side
        rows, cols = np.subtract(estimate.field_shape, estimate.probe.shape[1:]) - 1.0
        _clip(estimate.positions_px, 1.0, (rows, cols))


@brief_kernel
def _clip(table: np.ndarray, least: float, most: tuple[float, float]) -> None:
    """Clip a 2-D array in place. `most` has one limit for even columns, and one for odd ones."""
    for row in range(table.shape[0]):
        for col in range(table.shape[1]):
            table[row, col] = min(max(table[row, col], least), most[col % 2])
