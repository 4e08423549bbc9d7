"""An object's amplitude and phase as two real fields, and their spectra in rings."""

from functools import cached_property

import numpy as np
from numpy.fft import fftfreq, rfftfreq

from ...model.estimate import Estimate
from ...model.filters import image_of, spectrum_of
from ...model.operator import Operator
from ...model.preconditioners import illumination

RINGS = 24
"""Their radii go as squares: a spectrum changes fastest near zero."""
NARROWEST = 2.5
"""The first ring's radius, in the lowest frequencies of the array. A narrower one would hold too few."""
OPAQUE = 0.3
"""Of the typical amplitude. Below it the phase is mostly noise, and its slopes fade out."""


class Fields:
    """The phase is scaled by the typical amplitude, so that a step in either field is the same step."""

    def __init__(self, operator: Operator, estimate: Estimate) -> None:
        self._object, light = estimate.object, illumination(operator, estimate)
        self.typical_light = float((light**2).sum(dtype=float) / light.sum(dtype=float))
        self._per_light = 1 / np.maximum(light, self.typical_light)
        self.noise_area = float((light * self._per_light**2).sum(dtype=float))
        """What the noise of `slopes` adds up to, for a curvature and a variance of one."""
        self._taper = light * self._per_light
        self.area = float((self._taper**2).sum(dtype=float))
        """Well lit, in pixels."""
        self._amplitude = np.abs(self._object)
        self._scale = float(
            np.sqrt(
                (self._taper * self._amplitude**4).sum(dtype=float)
                / (self._taper * self._amplitude**2).sum(dtype=float)
            )
        )

        rows, cols = fftfreq(len(light))[:, None], rfftfreq(light.shape[1])
        radii = np.sqrt(np.maximum(np.hypot(rows, cols) - NARROWEST / min(light.shape), 0) / 0.5)
        self._rings = np.minimum(np.where(radii > 0, np.maximum(radii * RINGS, 2), 0), RINGS - 1).astype(
            np.uint8
        )
        self.counts = 2 * np.bincount(self._rings.ravel(), minlength=RINGS)
        """Of the frequencies in each ring."""

    def slopes(self, gradient: np.ndarray) -> list[np.ndarray]:
        """The spectra of the loss's slope in each field, over the illumination. The gradient is lost."""
        gradient *= self._object.conj()
        gradient *= self._per_light
        return [
            spectrum_of(gradient.real / np.maximum(self._amplitude, 1e-6 * self._scale)),
            spectrum_of(gradient.imag / self._scale),
        ]

    @cached_property
    def spectra(self) -> list[np.ndarray]:
        """The phase is the one whose slopes best match the object's, so it does not wrap."""
        divergence = np.zeros_like(self._amplitude)
        for axis in range(2):
            turn = np.roll(self._object, -1, axis) * self._object.conj()
            slope = np.angle(turn) * np.minimum(np.abs(turn) / (OPAQUE * self._scale) ** 2, 1)
            divergence += slope - np.roll(slope, 1, axis)
        rows, cols = (2 * np.cos(2 * np.pi * f) - 2 for f in (fftfreq(len(turn)), rfftfreq(turn.shape[1])))
        laplacian = np.add.outer(rows, cols).astype(divergence.dtype)
        laplacian[0, 0] = np.inf
        spectra = [spectrum_of(self._amplitude), spectrum_of(divergence) * (self._scale / laplacian)]
        spectra[0][0, 0] = 0
        return spectra

    def lit_spectra(self) -> list[np.ndarray]:
        """Of the fields' departures from their means, where they are lit."""
        found = []
        for field in (self._amplitude, image_of(self.spectra[1].copy(), np.empty_like(self._amplitude))):
            mean = (field * self._taper).sum(dtype=float) / self._taper.sum(dtype=float)
            found.append(spectrum_of((field - float(mean)) * self._taper))
        return found

    def covariance(self, spectra: list[np.ndarray]) -> np.ndarray:
        """(RINGS, 2, 2): the mean in each ring, times the number of pixels."""
        a, b = spectra
        aa, ab, bb = (
            np.bincount(self._rings.ravel(), (x.conj() * y).real.ravel(), RINGS)
            for x, y in ((a, a), (a, b), (b, b))
        )
        return (
            np.moveaxis(np.array([[aa, ab], [ab, bb]]), 2, 0)
            * (2 * self._amplitude.size / np.maximum(self.counts, 1))[:, None, None]
        )

    def times(self, matrices: np.ndarray, spectra: list[np.ndarray]) -> list[np.ndarray]:
        """Each frequency's pair, multiplied by its ring's 2 x 2 matrix."""
        by_ring = np.moveaxis(matrices, 0, 2).astype(self._amplitude.dtype)
        return [row[0][self._rings] * spectra[0] + row[1][self._rings] * spectra[1] for row in by_ring]

    def subtract(self, spectra: list[np.ndarray]) -> None:
        """From the object. The spectra are lost."""
        amplitude, phase = (image_of(spectrum, np.empty_like(self._amplitude)) for spectrum in spectra)
        phase /= -self._scale
        self._object *= np.maximum(self._amplitude - amplitude, 1e-3 * self._scale) / (
            self._amplitude + 1e-30
        )
        self._object *= np.cos(phase) + 1j * np.sin(phase)
