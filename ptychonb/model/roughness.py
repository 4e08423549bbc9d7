"""The misfit between a frame and itself, one pixel on: how well it shows light that is moved sideways."""

import numpy as np

from .operator import Operator
from .residuals import SAMPLE_PIXELS, sampled_frames


def sampled_amplitudes(operator: Operator) -> np.ndarray:
    """(n, H, W) the roots of a few frames' readings, with NaN where a reading does not count."""
    readings, valid = operator.data.subset(sampled_frames(operator, SAMPLE_PIXELS // 4)).readings()
    return np.where(valid, np.sqrt(np.maximum(readings, 0)), np.float32(np.nan))


def roughness_of(images: np.ndarray) -> np.ndarray:
    """The misfit between (n, H, W) amplitudes and themselves one pixel on, along rows and along columns.

    Noise adds to it, and so rightly shortens the steps that go by it.
    """
    roughness = np.ones(2)  # as of pure noise, if no neighbours count
    for axis, lines in enumerate((images, images.swapaxes(1, 2))):
        if power := np.nansum((lines[:, 1:] + lines[:, :-1]) ** 2 + (changes := np.diff(lines, axis=1) ** 2)):
            roughness[axis] = 4 * np.nansum(changes) / power
    return roughness


def graininess_of(images: np.ndarray) -> float:
    """The variance of the white noise that is as rough as the usual image, along both axes at once."""
    squares = np.diff(np.diff(images, 2, axis=1), 2, axis=2) ** 2 / 36
    counts = np.isfinite(squares).sum(axis=(1, 2))
    return float(np.median(np.where(counts, np.nansum(squares, (1, 2)) / np.maximum(counts, 1), np.inf)))
