"""A beam that moves on the detector in proportion to the scan, as under an imperfect descan.

The frames cannot tell that from a phase that is quadratic in the position. But a fraction of a pixel across
the scan then makes a bowl or a saddle that swamps a thin sample, and few samples have just that shape.
"""

import numpy as np
from numpy.polynomial.legendre import legvander2d

from .statistics import Statistics

DEGREE = 3
"""The degree, in each axis, of the polynomial that takes up the smooth part of a sample's deflections."""
SUSPECT, EVIDENT = 6, 32
"""The values of `descan_ratio` above which a descan is suspected, and taken as evident.

A particle reaches half the first, or half the second if it fills the scan.
"""
FEWEST_FRAMES, MOST_FRAMES = 64, 2**14
"""The fewest frames that `descan_ratio` needs, and the most that it uses."""


def descan_px(statistics: Statistics, positions_m: np.ndarray) -> np.ndarray:
    """(N, 2) how far the descan moves each frame's beam: a plane of mean zero through the centres of mass."""
    is_lit = statistics.frame_totals > 0
    offsets_m = positions_m - positions_m[is_lit].mean(axis=0)
    slopes = np.linalg.lstsq(offsets_m[is_lit], statistics.deflections_px()[is_lit], rcond=1e-6)[0]
    return np.einsum("ni,ij->nj", offsets_m, slopes, order="C")


def descan_ratio(statistics: Statistics, positions_m: np.ndarray) -> float:
    """The variance of `descan_px` over that of the deflections' other smooth part. Zero for a short scan."""
    frames = np.random.default_rng(0).permutation(np.flatnonzero(statistics.frame_totals))[:MOST_FRAMES]
    if len(frames) < FEWEST_FRAMES:
        return 0.0
    plane_px, offsets_m = descan_px(statistics, positions_m)[frames], positions_m[frames]
    offsets_m -= offsets_m.mean(axis=0)
    rows, cols = offsets_m.T / (np.abs(offsets_m).max() or 1)
    terms = legvander2d(rows, cols, [DEGREE, DEGREE])
    rest_px = terms @ np.linalg.lstsq(terms, statistics.deflections_px()[frames] - plane_px)[0]
    return float(plane_px.var(axis=0).sum() / (rest_px.var(axis=0).sum() + 1e-12))
