"""Frames with no beam, with garbage, or with a wrong exposure."""

import numpy as np

from ..measurements import Measurements

TYPICAL = 90
"""The percentile that stands for a clear view of the beam, even if the sample is mostly opaque."""
LOST = 0.2
"""A frame may be lost below this share of the typical amplitude, which is 4 % of the intensity.

A flickering source stays above it.
"""
UNDIMMED = 0.55
"""A frame is undimmed above this share of the typical amplitude.

One that overlaps a dark frame by 70 % cannot be brighter than this.
"""
FEWEST_COUNTS = 100
"""With fewer counts in a typical frame, none is taken for lost: it can be dark or shapeless by chance."""
NEIGHBOURS = 6
"""The frames in the ring around a lost one. All but one of them must be undimmed."""
PATTERN_SPREAD = 0.25
"""If a quarter of the frames correlate less than this share of the median, the beam has no pattern."""
MISEXPOSED = 0.1
"""The least |log| of a misexposed frame's total over its neighbours'. A steady source varies by less."""
ABRUPT = 10
"""That logarithm must also be this many times the neighbours' spread, the pattern's change and the noise.

A speck in a beam that overlaps gives less.
"""
AROUND = 8
"""The neighbours that a frame's exposure is compared with. All but one of them must agree."""
SUSPECTS = 64
"""The most frames whose exposure is checked: those that stand out most from the frames before and after."""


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


def misexposed_frames(data: Measurements) -> np.ndarray:
    """(N,), True for a frame that has the pattern of those around, but not their total."""
    totals, correlations = data.statistics.frame_totals, data.statistics.correlations
    is_lit, is_off = (totals > 0) & (correlations > 0), np.zeros_like(data.in_use)
    if data.scan.geometry.propagation == "fourier" or is_lit.sum() <= AROUND:
        return is_off
    points = data.scan.positions_m.view(complex).ravel()

    def is_misexposed(k: int) -> bool:
        distances = np.abs(points - points[k])  # clean scans have suspects too, and a tree is slow to import
        distances[~is_lit] = distances[k] = np.inf
        around = np.argpartition(distances, AROUND)[:AROUND]
        if distances.min() > np.abs(points[around] - points[around].mean()).max():  # it lies beside the scan
            return False
        levels = np.log(totals[around] / totals[k])
        patterns = np.log(correlations[around] / correlations[k]) - levels / 2
        level, noise = np.median(levels), np.sqrt(data.statistics.one_count / totals[k])
        gradual = max(np.sort(np.abs(levels - level))[-2], abs(np.median(patterns)), noise)
        return bool(abs(level) > max(MISEXPOSED, ABRUPT * gradual))

    for k in np.flatnonzero(is_lit)[_suspects(np.log(totals[is_lit]).astype(np.float32))]:
        is_off[k] = is_misexposed(k)
    return is_off


def _suspects(levels: np.ndarray) -> np.ndarray:
    """The indices of the levels that lie beyond both the second before and the second after.

    The first before or after can be off too.
    """
    before, after = np.roll(levels, 2), np.roll(levels, -2)
    departures = np.abs(levels - np.clip(levels, np.minimum(before, after), np.maximum(before, after)))
    suspects = np.flatnonzero(departures > MISEXPOSED)
    return suspects[np.argsort(-departures[suspects])[:SUSPECTS]]


def _is_abruptly_low(values: np.ndarray, data: Measurements) -> np.ndarray:
    """(N,), True for a frame whose value is far below the typical one, while its neighbours' are not."""
    typical = np.percentile(values[data.in_use], TYPICAL)
    is_low = data.in_use & (values < LOST * typical)
    others = np.flatnonzero(data.in_use & ~is_low)
    if is_low.any() and len(others) >= NEIGHBOURS:
        positions_m = data.scan.positions_m
        is_low[is_low] = is_among_undimmed(positions_m[is_low], positions_m[others], values[others] / typical)
        return is_low
    return np.zeros_like(is_low)


def is_among_undimmed(places_m: np.ndarray, lit_m: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """(N,), True for each of the (N, 2) places whose nearest lit frames are undimmed, all but one at most.

    `lit_m` are the (M, 2) positions of lit frames, and `levels` their (M,) shares of the typical amplitude.
    """
    from scipy.spatial import KDTree  # slow to import

    return np.sort(levels[KDTree(lit_m).query(places_m, NEIGHBOURS)[1]], axis=1)[:, 1] > UNDIMMED
