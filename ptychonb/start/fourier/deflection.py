"""The smooth phase of a thick sample, from which LEDs light each point of the field.

A slope of the phase deflects the light, so the LEDs that are bright there are not those around the axis.
Their centre of mass measures that slope, however often the phase wraps. A defocus and absorption move it
too, but as much in the model's frames, so only the difference counts.
"""

from dataclasses import replace

import numpy as np
from numpy.fft import fft2, fftfreq, ifft2

from ...model.estimate import Estimate, Fit
from ...model.filters import polar
from ...model.operator import Operator
from ...model.residuals import SAMPLE_PIXELS, Residuals, restricted
from ...scan import Scan
from ...scan.scan import led_radii

REACH = 1.5
"""LEDs are used up to this radius, in apertures. Few slopes are steep enough to show further out."""
DARK = 0.3
"""Where under this share of the mean light passes, the slopes fade out."""
SLOWEST = 0.05
"""Frequencies below this, in apertures, are damped: noise and an LED's curved wave leave clouds there."""
MOST_STEPS = 5
"""The most corrections in turn. The LEDs lie too far apart for one to have the right length."""
GAINING, WORTHWHILE = 0.92, 0.8
"""Each step must leave less than the first share of the misfit, and all together less than the second."""


def match_deflections(operator: Operator, estimate: Estimate, fit: Fit) -> Fit:
    """Correct the phase of an estimate that has this fit, if that pays. Returns the fit of what stays."""
    best, best_fit = estimate, fit
    for _ in range(MOST_STEPS):
        new = replace(best, object=_with_slopes(best.object, _missing_slopes(operator, best), operator.scan))
        new_fit = operator.sweep(new).summary
        if not operator.comm.broadcast(new_fit.best_misfit < GAINING * best_fit.best_misfit):
            break
        best, best_fit = new, new_fit
    if not operator.comm.broadcast(best_fit.best_misfit < WORTHWHILE * fit.best_misfit):
        return fit
    estimate.object = best.object
    return best_fit


def _missing_slopes(operator: Operator, estimate: Estimate) -> np.ndarray:
    """(2, H, W) in apertures: the readings' centre of mass, less the model's."""
    scan = operator.scan
    leds = scan.positions_m / (scan.geometry.numerical_aperture or 1)
    frames = np.flatnonzero((led_radii(scan) < REACH) & (operator.data.statistics.frame_totals > 0))
    factors = np.c_[np.ones(len(scan)), leds].astype(np.float32)
    bias = estimate.background if estimate.background.size else 0
    sums = np.zeros((2, 3, *scan.frame_shape), np.float32)
    at_once = max(SAMPLE_PIXELS // estimate.probe.size, 1)
    for first in range(0, len(frames), at_once):
        few = Residuals.of(*restricted(operator, estimate, some := frames[first : first + at_once]))
        for moments, light in zip(sums, (few.readings, few.model), strict=True):
            moments += np.einsum("jm,jrc->mrc", factors[some], light)
            moments -= bias * np.einsum("jm,jrc->mrc", factors[some], few.valid) if np.any(bias) else 0
    return np.subtract(*(_centres(total, np.array(moments)) for total, *moments in sums))


def _centres(total: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """(2, H, W): each point's centre of mass, less their mean, for a ramp would only move the spectrum."""
    means = moments.sum(axis=(1, 2), keepdims=True) / (total.sum() or 1)
    return (moments - means * total) / np.maximum(total, DARK * abs(total.mean()) or 1)


def _with_slopes(spectrum: np.ndarray, slopes: np.ndarray, scan: Scan) -> np.ndarray:
    """The spectrum of the object times exp(i phase), for the periodic phase with the nearest slopes."""
    cycles = np.array(np.meshgrid(*(fftfreq(side, 1 / side) for side in scan.frame_shape), indexing="ij"))
    pixel = scan.pixel_size_m[:, None, None] / (scan.geometry.numerical_aperture or 1)
    frequencies, fine = cycles * pixel, np.zeros_like(spectrum)
    divergence = (fft2(slopes, norm="forward") * frequencies).sum(axis=0)
    fine[*np.rint(cycles).astype(int)] = -1j * divergence / ((frequencies**2).sum(axis=0) + SLOWEST**2)
    fine = polar(1, ifft2(fine, norm="forward").real)
    fine *= ifft2(spectrum, norm="ortho")
    return np.ascontiguousarray(fft2(fine, norm="ortho"))
