"""The raster grid pathology (Thibault et al., Ultramicroscopy 109, 338, 2009), and its cure.

If a factor f has the raster's period, then object x f under probe / f gives the same frames. So the passes
keep whatever pattern the starting probe's errors have put into the object. But a sample seldom has the scan's
own period: what all parts of the image agree on, beyond their scatter, is given to the probe.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.fft import fft2, fftfreq, ifft2

from ..model.blocks import PIXELS_AT_ONCE
from ..model.estimate import Estimate
from ..model.filters import filtered
from ..model.operator import Operator
from ..model.preconditioners import illumination
from ..model.raster import Raster
from ..model.residuals import SAMPLE_PIXELS, sample
from ..scan.statistics import typical_intensity

HARMONICS, BINS = 16, 128
"""The harmonics of f along each step of the raster, and the side of the table that holds a period of f."""
PATCH_PX, PATCH_STEPS = 384, 12
"""The side of the patch in the image's middle where f is measured, in pixels or steps: whichever is more."""
LIT = 0.5
"""A cell is used if it has this share of the typical light, as at a scan's edge.

A near-field beam gives as much to cells far beyond that.
"""
PARTS = 4
"""The parts on a side of the patch. A true period a little off the scan's turns from one part to the next."""
SIGNIFICANT = 3
"""So many times a harmonic's variance is taken off its power."""
SMOOTHEST = 0.02
"""A cell's weight is the inverse of its roughness plus this share of the cells' mean roughness."""
ROUNDS = 2
"""Rounds of the fit. The second mends what is not linear, and sees faint harmonics that strong ones hid."""
OF_MISFIT, OF_PATTERN = 0.02, 0.002
"""The misfit may rise by these shares of itself and of f's variance. With more, the frames do know f."""


def remove_raster_pattern(
    operator: Operator, estimate: Estimate, is_credible: Callable[[np.ndarray], bool] = lambda probe: True
) -> float:
    """Move f from a thin object into the probe, if the scan is a raster.

    Gives the variance of log f, or zero.

    `is_credible` is asked about the probe that has taken the pattern.
    """
    centre_px = np.array(estimate.probe.shape[1:]) // 2
    raster = Raster.of(estimate.positions_px + centre_px)
    if not raster or not (is_free := _is_free(raster)).any():
        return 0.0
    if not (cells := _Cells.of(raster, illumination(operator, estimate), estimate.object)):
        return 0.0
    harmonics = operator.comm.broadcast(_harmonics(cells, is_free))
    if not (variance := float((np.abs(harmonics) ** 2).sum())):
        return 0.0

    def give_to_probe(period: np.ndarray) -> None:
        for probes in filter(len, (estimate.probe, estimate.probe_components)):
            _multiply(probes, period, replace(raster, origin_px=centre_px))
        _multiply(estimate.slices, 1 / period, raster)

    few, part = sample(operator, estimate, SAMPLE_PIXELS // 2)
    most_misfit = (1 + OF_MISFIT) * few.sweep(part).misfit + OF_PATTERN * variance
    give_to_probe(_period_of(harmonics))
    if operator.comm.broadcast(few.sweep(part).misfit <= most_misfit and is_credible(estimate.probe)):
        return variance
    give_to_probe(_period_of(-harmonics))
    return 0.0


@dataclass(frozen=True)
class _Cells:
    """The pixels of the raster's well lit cells. Each array is flat, with an element for each pixel."""

    values: np.ndarray
    smooth: np.ndarray
    """The values, blurred until they hold nothing of f."""
    cells: np.ndarray
    parts: np.ndarray
    bins: np.ndarray

    @classmethod
    def of(cls, raster: Raster, light: np.ndarray, obj: np.ndarray) -> Self | None:
        """From the object and its illumination. None if too few cells are well lit."""
        step_px = np.hypot(*raster.steps_px.T).max()
        reach_px = max(PATCH_PX, PATCH_STEPS * step_px) / 2
        first_px, last_px = np.clip([raster.origin_px - reach_px, raster.origin_px + reach_px], 0, obj.shape)
        rows, cols = map(np.arange, first_px.astype(int), last_px.astype(int))
        places = raster.places(rows[:, None], cols)
        nodes = places.round().astype(int)
        nodes -= nodes.min(axis=(1, 2), keepdims=True)
        cells = np.ravel_multi_index(nodes, nodes.max(axis=(1, 2)) + 1)
        sums = np.bincount(cells.ravel(), light[np.ix_(rows, cols)].ravel())
        is_lit = sums > LIT * typical_intensity(light) * abs(np.linalg.det(raster.steps_px))
        is_lit[np.concatenate([cells[0], cells[-1], cells[:, 0], cells[:, -1]])] = False  # these are cut
        is_used = is_lit.take(cells)
        nodes = nodes[:, is_used]
        if not nodes.size or (counts := np.ptp(nodes, axis=1, keepdims=True) + 1).min() < PARTS:
            return None
        nodes -= nodes.min(axis=1, keepdims=True)
        parts = np.ravel_multi_index(nodes * PARTS // counts, (PARTS, PARTS))
        patch = obj[np.ix_(rows, cols)]
        frequency2 = np.add.outer(fftfreq(len(rows)) ** 2, fftfreq(len(cols)) ** 2, dtype=np.float32)
        blur = np.exp(-0.5 * float(np.pi * step_px) ** 2 * frequency2)
        smooth = filtered(patch, blur)
        return cls(patch[is_used], smooth[is_used], cells[is_used], parts, _bins(places[:, is_used]))


def _harmonics(pixels: _Cells, is_free: np.ndarray) -> np.ndarray:
    """(BINS, BINS) of log f: the weighted least squares of object = smooth x f, shrunk by their errors."""
    harmonics, cells, parts = np.zeros((BINS, BINS), np.complex64), pixels.cells, pixels.parts
    for _ in range(ROUNDS):
        departures = pixels.values / _period_of(harmonics).take(pixels.bins) - pixels.smooth
        roughness = np.bincount(cells, np.abs(departures) ** 2)[cells] / np.bincount(cells)[cells]
        weights = pixels.smooth.conj() / (roughness + SMOOTHEST * roughness.mean() + 1e-30)
        totals = np.bincount(parts, (weights * pixels.smooth).real, PARTS**2)
        shares, tables = totals / totals.sum(), np.zeros((PARTS**2, BINS, BINS), np.complex64)
        terms = weights * departures / totals.sum()
        np.add.at(tables.ravel(), parts * BINS**2 + pixels.bins, terms.astype(np.complex64))
        by_part = BINS * fft2(tables, norm="ortho")[:, is_free]
        change = by_part.sum(axis=0)
        variance = (np.abs(by_part - np.outer(shares, change)) ** 2).sum(axis=0) / (1 - (shares**2).sum())
        found = harmonics[is_free] + change
        harmonics[is_free] = found * np.maximum(1 - SIGNIFICANT * variance / (np.abs(found) ** 2 + 1e-30), 0)
    return harmonics


def _is_free(raster: Raster) -> np.ndarray:
    """Which of the (BINS, BINS) harmonics the pixels can hold."""
    orders = np.array(np.meshgrid(*[fftfreq(BINS, 1 / BINS)] * 2, indexing="ij"))
    frequencies = np.einsum("ak,krc->arc", np.linalg.inv(raster.steps_px), orders)
    return (
        (np.abs(frequencies) < 0.5).all(axis=0)
        & (np.abs(orders) <= HARMONICS).all(axis=0)
        & orders.any(axis=0)
    )


def _period_of(harmonics: np.ndarray) -> np.ndarray:
    """(BINS, BINS): one period of f, from the harmonics of its logarithm."""
    return np.exp(BINS * ifft2(harmonics, norm="ortho"))


def _bins(places: np.ndarray) -> np.ndarray:
    """Flat indices into the table of one period, for (2, ...) places in steps of the raster."""
    return np.ravel_multi_index(np.rint(places * BINS).astype(int), (BINS, BINS), "wrap")


def _multiply(images_inout: np.ndarray, period: np.ndarray, raster: Raster) -> None:
    rows, cols = (np.arange(side) for side in images_inout.shape[1:])
    for top in range(0, len(rows), height := max(PIXELS_AT_ONCE // len(cols), 1)):
        band = slice(top, top + height)
        images_inout[:, band] *= period.take(_bins(raster.places(rows[band, None], cols)))
