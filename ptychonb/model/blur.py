"""How much a counting detector's blur makes neighbouring pixels' noise alike."""

import numpy as np

DARK_COUNTS, DARK = 1.5, 0.05
"""A pixel is dark below so many counts and this share of a bright reading. There, counts come alone."""
MOST_LONE = 8
"""The cap on a dark pixel's departure from its mean. A higher reading there is a real spot."""
FEWEST_COUNTS = 1000
"""The counts that are needed at each of two levels of light, to measure a blur by."""
LEAST, MOST = 0.3, 0.7
"""The covariance per count that a strong sample can feign, and that a blur over a few pixels gives."""
BEYOND_PX = 4
"""No blur reaches so far. What such pixels have in common is light, as from a steep edge."""
MARGIN = 1.4
"""The factor on the blur that is measured in the dark.

A counter's threshold drops the weak shares of a lone count, so a bright beam is blurred more.
"""


def covariance_per_count(readings: np.ndarray, usual: np.ndarray, valid: np.ndarray, bright: float) -> float:
    """The covariance per count of neighbouring pixels in (N, H, W) frames; zero if no blur shows.

    It is found from the lone counts in the dark. Faint speckle makes neighbours alike too, but in proportion
    to its light. So the covariance is measured at two levels, and extrapolated to none.
    """
    level = np.broadcast_to(usual, readings.shape)[0]
    for axis in range(2):  # or a pixel's own counts would choose its level
        level = sum(np.roll(level, shift, axis) for shift in range(-2, 3)) / 5
    is_dark = level < min(DARK_COUNTS, DARK * bright)
    in_the_dark = readings.sum(axis=0, dtype=float)[is_dark]
    if in_the_dark.sum() < 2 * FEWEST_COUNTS or (in_the_dark != np.rint(in_the_dark)).any():
        return 0.0
    departures = readings - usual
    np.multiply(np.minimum(departures, MOST_LONE, out=departures), valid & is_dark, out=departures)
    products = np.zeros(level.shape, np.float32)
    for lag, sign in (1, 1), (BEYOND_PX, -1):
        for these, those in (np.s_[lag:, :], np.s_[:-lag, :]), (np.s_[:, lag:], np.s_[:, :-lag]):
            products[these] += sign * np.einsum("nrc,nrc->rc", departures[:, *these], departures[:, *those])
    products /= 2 * len(readings)
    order = np.argsort(level[is_dark])
    light, products = np.maximum(level[is_dark][order], 1e-9), products[is_dark][order]  # after a dark
    third = np.searchsorted(np.cumsum(light), light.sum() / 3)
    (dim, dim_share), (lit, lit_share) = (
        (np.average(light[part], weights=light[part]), products[part].sum() / light[part].sum())
        for part in (np.s_[: third + 1], np.s_[third:])
    )
    slope = max(lit_share - dim_share, 0) / max(lit - dim, 1e-9)
    blur = float(dim_share - slope * dim)
    return MARGIN * min(blur, MOST) if blur > LEAST else 0.0
