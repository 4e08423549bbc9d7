"""The direct beam alone, where its aperture has a sharp rim.

The mean frame also holds what the object scatters. A lattice's orders are steady copies of the beam, so a
probe that starts with them keeps them, and leaves the object without.
"""

import numpy as np

from ..model.filters import box_extreme
from .flat import BRIGHT

STEEPEST = 4
"""The power of the slope by which the pattern's levels are weighted: only its highest step then counts."""
SHARP = 0.6
"""A rim is sharp if the middle three of seven pixels hold this share of its fall. A Gaussian's hold less."""
LEAST_INSIDE = 1 / 3
"""The least share of the bright pixels that are not on the rim. Speckle and a narrow peak have fewer."""
CLEAR, LEAST_BEYOND = 1 / 8, 0.01
"""How far beyond the rim, in widths of the beam, what share of the light must lie. A blur does no harm."""
SPILT = 0.1
"""A share of the light that is more than a blur or a slightly wrong angle puts outside a stated disc."""


def within_rim(pattern: np.ndarray) -> np.ndarray | None:
    """The (H, W) pattern without the light beyond its rim, if it has a rim and such light."""
    shares = pattern / pattern.max()
    low, high = _extremes(shares, 1)
    if not (weights := (high - low) ** STEEPEST).any():
        return None
    level = np.average((low + high) / 2, weights=weights)
    is_bright = shares > level
    area_px2, on_rim = is_bright.sum(), is_bright & (low <= level)
    is_near = box_extreme(is_bright, [max(round(CLEAR * area_px2**0.5), 1)] * 2, np.maximum)
    if shares[~is_near].sum() < LEAST_BEYOND * shares.sum() or on_rim.sum() > (1 - LEAST_INSIDE) * area_px2:
        return None
    lowest, highest = _extremes(shares, 3)
    if (high - low)[on_rim].sum() < SHARP * (highest - lowest)[on_rim].sum():
        return None
    return pattern * np.minimum(shares / level, 1) ** 2 * (high > level)  # the rim may cross a pixel


def spills_over(pattern: np.ndarray, disc: np.ndarray) -> bool:
    """Whether much of the pattern's light lies outside a stated disc. Both are (H, W) intensities."""
    return bool(pattern[disc < BRIGHT * disc.max()].sum() > SPILT * pattern.sum())


def _extremes(image: np.ndarray, reach_px: int) -> list[np.ndarray]:
    return [box_extreme(image, (reach_px, reach_px), extreme) for extreme in (np.minimum, np.maximum)]
