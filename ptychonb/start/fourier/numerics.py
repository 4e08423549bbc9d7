"""A filter and a minimiser for the default start. Importing SciPy's takes longer than the whole start."""

from collections.abc import Callable
from typing import Literal

import numpy as np

ENOUGH = 1e-4
"""A step that gains under this share of what the slope promises is shortened: Armijo's rule."""


def box_mean(images: np.ndarray, sides: tuple[int, int], mode: Literal["symmetric", "wrap"]) -> np.ndarray:
    """The mean of a box around each pixel of (..., H, W).

    The sides are odd, and `mode` is that of `np.pad`.
    """
    for side in reversed(sides):
        margins = [(0, 0)] * (images.ndim - 1) + [(side // 2 + 1, side // 2)]
        sums = np.pad(images, margins, mode).cumsum(axis=-1, dtype=float)
        images = ((sums[..., side:] - sums[..., :-side]) / side).astype(images.dtype).swapaxes(-1, -2)
    return images


def minimise(
    function: Callable[[np.ndarray], tuple[float, np.ndarray]],
    x: np.ndarray,
    least_gain: float,
    most_calls: int,
) -> tuple[np.ndarray, float]:
    """The place and the value of a minimum near x, by BFGS. The function gives its value and its gradient.

    The first step is at most 1 long, and the last is the one that gains less than `least_gain`.
    """
    (value, slope), unit, inverse = function(x), np.eye(len(x)), None
    step = -slope / (np.linalg.norm(slope) or 1)
    for _ in range(most_calls - 1):
        if not (promised := slope @ step) < 0:
            break
        new_value, new_slope = function(x + step)
        if not new_value <= value + ENOUGH * promised:  # go to the bottom of the parabola instead
            step = step * max(0.1, promised / (2 * (value + promised - new_value)))
            continue
        change, gain = new_slope - slope, value - new_value
        x, value, slope = x + step, new_value, new_slope
        if gain < least_gain:
            break
        if (curvature := change @ step) > 0:
            inverse = unit * curvature / (change @ change) if inverse is None else inverse
            across = unit - np.outer(step, change) / curvature
            inverse = across @ inverse @ across.T + np.outer(step, step) / curvature
        step = -slope / (np.linalg.norm(slope) or 1) if inverse is None else -inverse @ slope
    return x, value
