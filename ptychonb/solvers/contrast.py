"""How strongly an object scatters, and how far."""

from collections.abc import Iterator
from functools import reduce

import numpy as np
from numpy.fft import fft2, fftshift, ifft2

from ..model.estimate import Estimate
from ..model.filters import inner
from ..model.groups import even_shares
from ..model.operator import Operator
from ..scan.statistics import typical_intensity

WINDOWS, CANDIDATES = 16, 256
"""How many windows measure the contrast, and among how many random frames they are spread.

A stride could keep to a raster's edge.
"""
OVERLAPPING = 0.05
"""The least overlap of the beam with a deflected copy of itself whose interference shows enough to go by."""
FEWEST_SPECKLES = 4
"""A beam with fewer speckles in its area is featureless. A Gaussian waist has one."""
LEAST_SEEN = 0.02
"""Added to each of `seen_shares`, to keep the steps short under a very weak object."""


def contrast(estimate: Estimate) -> float:
    """The object's variance under the probe: the share of the beam that it scatters."""
    shares = _shares(estimate)
    return float(np.mean([inner(shares, np.abs(each) ** 2) for each in _departures(estimate, shares)]))


def contrast_by_place(estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """The object's (H, W) variance at each place in the window, and its (2,) mean squared slopes."""
    squares, slopes2 = np.zeros_like(shares := _shares(estimate)), []
    for each in _departures(estimate, shares):
        squares += np.abs(each) ** 2
        down, across = np.abs(each[1:] - each[:-1]) ** 2, np.abs(each[:, 1:] - each[:, :-1]) ** 2
        slopes2.append((inner(shares[1:], down), inner(shares[:, 1:], across)))
    return squares / len(slopes2), np.mean(slopes2, axis=0)


def share_beyond_beam(estimate: Estimate) -> float:
    """The share of the scattered light that misses the direct beam, and so has no reference for its phase."""
    modulus = np.sqrt(shares := _shares(estimate))
    scattered = sum(np.abs(fft2(modulus * each)) ** 2 for each in _departures(estimate, shares))
    overlaps = ifft2(np.abs(fft2(direct_beam(estimate.probe / estimate.probe_norm))) ** 2).real
    return float(np.sum(scattered, where=overlaps < OVERLAPPING * overlaps[0, 0]) / (np.sum(scattered) or 1))


def seen_shares(operator: Operator, estimate: Estimate, changes: np.ndarray) -> np.ndarray:
    """Of each of (K, H, W) changes to the first mode, the share that a far-field detector sees.

    The rest only turns the phase there, and shows in proportion to what the object scatters.
    """
    if operator.scan.geometry.propagation != "far":
        return np.ones(len(changes))
    changes, beam = fft2(changes), fft2(estimate.probe[0])
    radial = (changes * np.exp(-1j * np.angle(beam))).real
    direct = (radial**2).sum(axis=(1, 2)) / ((np.abs(changes) ** 2).sum(axis=(1, 2)) + 1e-30)
    return np.minimum(direct + 2 * contrast(estimate) + LEAST_SEEN, 1)


def is_featureless(estimate: Estimate) -> bool:
    """Whether the beam has hardly more angles than its size demands, as behind a pinhole or in focus."""
    return _area_px2(estimate.probe_intensity) < FEWEST_SPECKLES * speckle_px2(estimate.probe)


def speckle_px2(probe: np.ndarray) -> float:
    """The area of the finest detail that the beam's angles can make."""
    return probe[0].size / _area_px2(direct_beam(probe))


def direct_beam(probe: np.ndarray) -> np.ndarray:
    """(H, W): the intensity of a (modes, H, W) probe on a far detector, in arbitrary units."""
    return fftshift((np.abs(fft2(probe)) ** 2).sum(axis=0))


def _area_px2(intensity: np.ndarray) -> float:
    return float(intensity.sum(dtype=float) / typical_intensity(intensity))


def _shares(estimate: Estimate) -> np.ndarray:
    """(H, W): each pixel's share of the probe's power."""
    return (estimate.probe_intensity / estimate.probe_norm**2).astype(estimate.object.real.dtype)


def _departures(estimate: Estimate, shares: np.ndarray) -> Iterator[np.ndarray]:
    """A few (H, W) windows of the object, each less its mean under the probe."""
    (height, width), rng = shares.shape, np.random.default_rng(0)
    shares = shares.astype(estimate.object.dtype)  # or each product would convert them
    some_px = rng.choice(estimate.positions_px, min(CANDIDATES, len(estimate.positions_px)), replace=False)
    chosen = even_shares(some_px, max(len(some_px) // WINDOWS, 1), rng)[0]
    for row, col in np.rint(some_px[chosen]).astype(int):
        window = reduce(np.multiply, estimate.slices[:, row : row + height, col : col + width])
        yield window - (window * shares).sum()
