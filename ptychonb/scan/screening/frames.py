"""Frames with no beam, or with garbage."""

import numpy as np

from ..measurements import Measurements

TYPICAL = 90
"""The percentile that stands for a clear view of the beam, even if the sample is mostly opaque."""
LOST = 0.2
"""Of the typical amplitude, so 4 % of the intensity. A flickering source stays above it."""
UNDIMMED = 0.55
"""Of the same. A frame that overlaps a dark one by 70 % cannot be brighter than this."""
FEWEST_COUNTS = 100
"""In a typical frame. With fewer, one can be dark or shapeless by chance."""
NEIGHBOURS = 6
"""The ring of frames around one. All but one of them must be undimmed."""
PATTERN_SPREAD = 0.25
"""If a quarter of the frames correlate less than this share of the median, the beam has no pattern."""


def lost_frames(data: Measurements) -> np.ndarray:
    """(N,), True for a frame that has lost the beam's brightness or its pattern, unlike those around."""
    statistics = data.statistics
    if data.scan.geometry.propagation == "fourier":  # dark-field frames differ abruptly by design
        return data.in_use & (statistics.frame_totals == 0)
    if np.percentile(statistics.frame_totals, TYPICAL) < FEWEST_COUNTS and statistics.one_count == 1:
        return np.zeros_like(data.in_use)
    lost = _is_abruptly_low(np.sqrt(statistics.frame_totals), data)
    quartile, median = np.percentile(statistics.correlations[data.in_use], (25, 50))
    if quartile > PATTERN_SPREAD * median > 0:
        lost |= _is_abruptly_low(statistics.correlations, data)
    return lost


def _is_abruptly_low(values: np.ndarray, data: Measurements) -> np.ndarray:
    typical = np.percentile(values[data.in_use], TYPICAL)
    is_low = data.in_use & (values < LOST * typical)
    others = np.flatnonzero(data.in_use & ~is_low)
    if is_low.any() and len(others) >= NEIGHBOURS:
        from scipy.spatial import KDTree  # slow to import

        positions_m = data.scan.positions_m
        nearest = others[KDTree(positions_m[others]).query(positions_m[is_low], NEIGHBOURS)[1]]
        is_low[is_low] = np.sort(values[nearest], axis=1)[:, 1] > UNDIMMED * typical
        return is_low
    return np.zeros_like(is_low)
