"""Single readings: cosmic rays, clipping, and the negative ones of read noise."""

import numpy as np

from ...kernels.statistics import COUNT, LIT
from ..measurements import Measurements
from .pixels import ranked, ring

RAY = 6
"""A cosmic ray reads this many times the pixel's next highest reading, and its neighbours' highest.

Overlap keeps real readings closer.
"""
RAY_COUNTS = 3
"""The counts that are first added to those readings: in a dark pixel, a few happen by chance."""
BRIGHTEST = 0.9
"""Pixels that reach this share of the highest reading may be clipped.

A dark frame or a gain spreads the clipping level by less.
"""
MIDDLING = (0.2, 0.8)
"""Pixels that peak between these shares of the highest reading show how often readings tie by chance."""
TIES = 3
"""So many equal highest readings make a tie."""
CLIPPED_SHARE, CLIPPED_EXCESS = 0.2, 10
"""Clipping makes this share of the brightest pixels tie, and this many times as often as by chance."""
NOISY_SHARE = 0.02
"""Read noise gives this share of the pixels both signs. A detector's flags touch fewer, or have one value."""
NOISE_FRAMES = 16
"""The read noise is measured on so many of the brightest frames."""
NOISE_REACH = 12
"""Read noise reaches down to this many times the median negative reading: eight standard deviations.

Below that, a reading is a flag.
"""


def cosmic_ray_ceilings(highest: np.ndarray) -> np.ndarray:
    """(H, W) levels from which a reading is a cosmic ray, given each pixel's (K, H, W) highest readings.

    A level is infinite where no reading stands alone above the rest.
    """
    one_count = highest.min(where=highest > 0, initial=np.inf)  # or more, if no pixel is dark
    around = ranked(ring(highest[0], 1), 0.5)[0]
    limits = RAY * (np.maximum(highest[1:], around) + RAY_COUNTS * one_count)
    return limits.min(axis=0, where=highest[:-1] > limits, initial=np.inf)


def clipping_level(highest: np.ndarray) -> float:
    """The reading at which the brightest pixels pile up, or zero."""
    share, is_tied = highest[0] / (highest[0].max() or 1), highest[0] == highest[TIES - 1]
    bright, middling = share >= BRIGHTEST, (share > MIDDLING[0]) & (share < MIDDLING[1])
    by_chance = (is_tied[middling].sum() + 1) / (middling.sum() + 1)
    if bright.any() and is_tied[bright].mean() > max(CLIPPED_SHARE, CLIPPED_EXCESS * by_chance):
        return float(highest[0][bright & is_tied].min())
    return 0.0


def lowest_noise(data: Measurements) -> float:
    """The negative reading down to which read noise reaches, or zero if negative readings are flags."""
    statistics = data.statistics
    if data.cache.pool.dtype.kind == "u" or not statistics.invalid:
        return 0.0
    both = (statistics.pixels[COUNT] < len(data.scan)) & (statistics.pixels[LIT] > 0)
    frames = data.subset(np.argsort(-statistics.frame_totals)[:NOISE_FRAMES]).scan.frames.read()[:, both]
    negative = frames[np.isfinite(frames) & (frames < 0)]
    # Flags come in whole lines or frames. Noise strikes each pixel now and then.
    now_and_then = (frames < 0).any(axis=0) & (frames >= 0).any(axis=0)
    if now_and_then.sum() < NOISY_SHARE * both.size or negative.min() == negative.max():
        return 0.0
    return NOISE_REACH * float(np.median(negative))
