"""How strongly an object scatters."""

import numpy as np

from ..model.estimate import Estimate

WINDOWS = 16
"""Enough to measure it."""


def contrast(estimate: Estimate) -> float:
    """The object's variance under the probe: the share of the beam that it scatters."""
    share = estimate.probe_intensity / estimate.probe_norm**2
    corners = np.rint(estimate.positions_px).astype(int)
    (height, width), some = share.shape, corners[:: max(len(corners) // WINDOWS, 1)]
    windows = np.array(
        [estimate.slices[:, row : row + height, col : col + width].prod(axis=0) for row, col in some]
    )
    departures = windows - (windows * share).sum(axis=(1, 2), keepdims=True)
    return float((np.abs(departures) ** 2 * share).sum() / len(windows))
