"""The camera's floor, from the darkest frames."""

import numpy as np

from ...model.filters import common_power, inner
from ...scan import Scan
from ...scan.measurements import Measurements
from ...scan.scan import led_radii

DARKEST_FRAMES = 9
"""How many of the darkest frames are looked at: enough that one dead LED is outvoted."""
FLOOR = 0.6
"""A frame has a floor if its lowest tenth of readings ends above this share of its mean.

In speckle it ends at 0.1, and in noisy speckle at 0.5.
"""
LEAST_CORRELATION = 0.01
"""If speckle correlates neighbouring pixels by less, they say nothing of it."""


def dark_field_bias(data: Measurements) -> float:
    """What the darkest frames read where the sample scatters nothing, if that is more than speckle leaves."""
    means = data.statistics.frame_means
    dark = np.flatnonzero((led_radii(data.scan) > 1) & (means > 0))
    if not len(dark):
        return 0.0
    darkest = dark[np.argsort(means[dark])[:DARKEST_FRAMES]]
    mean, correlation = np.median(means[darkest]), _speckle_correlation(data.scan)
    levels = [
        (*np.percentile(frame[valid], [10, 30]), _common_variance(frame / mean, valid))
        for frame, valid in zip(*data.subset(darkest).readings(), strict=True)
    ]
    lowest, usual, common = np.median(levels, axis=0)
    # Noise that is cut off at zero has a mean, and no floor. But speckle varies by as much as its own mean.
    unspeckled = 1 - np.sqrt(max(common, 0) / correlation) if correlation > LEAST_CORRELATION else 0
    return float(max(usual * (lowest > FLOOR * mean), mean * unspeckled * (unspeckled > FLOOR)))


def _speckle_correlation(scan: Scan) -> float:
    """The correlation of the intensities in neighbouring pixels, if the light fills the pupil."""
    disc = scan.geometry.pupil_disc(scan.frame_shape)
    turns = 2 * np.pi * (np.argwhere(disc) - np.array(disc.shape) // 2) / disc.shape
    return float((np.cos(turns).mean(axis=0) ** 2).mean())


def _common_variance(frame: np.ndarray, valid: np.ndarray) -> float:
    """The covariance of neighbouring pixels, and as much more as noise could hide in a few frames."""
    departures = (frame - frame[valid].mean()) * valid
    pairs, power = common_power(valid.astype(float)), inner(departures, departures) / valid.sum()
    return common_power(departures) / pairs + power / np.sqrt(DARKEST_FRAMES * pairs) if pairs else power
