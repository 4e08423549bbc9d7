"""How strongly an object scatters, and how far."""

import numpy as np
from numpy.fft import fft2, ifft2

from ..model.estimate import Estimate

WINDOWS = 16
"""Enough to measure it."""
OVERLAPPING = 0.05
"""Of the beam with a deflected copy of itself. With less, their interference is too faint to go by."""
NARROW = 4
"""The beam's area times its solid angle, in squared wavelengths. A Gaussian waist has 1."""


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


def is_narrow(estimate: Estimate) -> bool:
    """Whether the beam has hardly more angles than its size demands, as behind a pinhole or in focus."""
    beam = (np.abs(fft2(estimate.probe)) ** 2).sum(axis=0, dtype=float)
    areas_px = [each.sum() ** 2 / (each**2).sum() for each in (estimate.probe_intensity.astype(float), beam)]
    return bool(np.prod(areas_px) < NARROW * beam.size)


def _departures(estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """(n, H, W) of a few windows from their means under the probe, and each pixel's share of its light."""
    share = estimate.probe_intensity / estimate.probe_norm**2
    corners = np.rint(estimate.positions_px).astype(int)
    (height, width), some = share.shape, corners[:: max(len(corners) // WINDOWS, 1)]
    windows = np.array(
        [estimate.slices[:, row : row + height, col : col + width].prod(axis=0) for row, col in some]
    )
    return windows - (windows * share).sum(axis=(1, 2), keepdims=True), share
