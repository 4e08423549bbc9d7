"""How strongly an object scatters, and how far."""

import numpy as np
from numpy.fft import fft2, ifft2

from ..model.estimate import Estimate
from ..scan.statistics import typical_intensity

WINDOWS = 16
"""Enough to measure it."""
OVERLAPPING = 0.05
"""Of the beam with a deflected copy of itself. With less, their interference is too faint to go by."""
FEWEST_SPECKLES = 4
"""In the beam's area. A Gaussian waist has one."""


def contrast(estimate: Estimate) -> float:
    """The object's variance under the probe: the share of the beam that it scatters."""
    departures, share = _departures(estimate)
    return float((np.abs(departures) ** 2 * share).sum() / len(departures))


def share_beyond_beam(estimate: Estimate) -> float:
    """Of that light, what is deflected clear of the direct beam, and so has no reference for its phase."""
    departures, share = _departures(estimate)
    scattered = sum(np.abs(fft2(each * np.sqrt(share))) ** 2 for each in departures)
    beam = (np.abs(fft2(estimate.probe / estimate.probe_norm)) ** 2).sum(axis=0)
    overlaps = ifft2(np.abs(fft2(beam)) ** 2).real
    return float(np.sum(scattered, where=overlaps < OVERLAPPING * overlaps[0, 0]) / (np.sum(scattered) or 1))


def is_featureless(estimate: Estimate) -> bool:
    """Whether the beam has hardly more angles than its size demands, as behind a pinhole or in focus."""
    return _area_px2(estimate.probe_intensity) < FEWEST_SPECKLES * speckle_px2(estimate.probe)


def speckle_px2(probe: np.ndarray) -> float:
    """The area of the finest detail that the beam's angles can make."""
    return probe[0].size / _area_px2((np.abs(fft2(probe)) ** 2).sum(axis=0))


def _area_px2(intensity: np.ndarray) -> float:
    return float(intensity.sum(dtype=float) / typical_intensity(intensity))


def _departures(estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """(n, H, W) of a few windows from their means under the probe, and each pixel's share of its light."""
    share = estimate.probe_intensity / estimate.probe_norm**2
    corners = np.rint(estimate.positions_px).astype(int)
    (height, width), some = share.shape, corners[:: max(len(corners) // WINDOWS, 1)]
    windows = np.array(
        [estimate.slices[:, row : row + height, col : col + width].prod(axis=0) for row, col in some]
    )
    return windows - (windows * share).sum(axis=(1, 2), keepdims=True), share
