"""An object's amplitude and phase as two real fields, and their spectra in rings."""

from collections.abc import Iterator
from functools import cached_property, lru_cache

import numpy as np
from numpy.fft import fftfreq, rfftfreq

from ...model.estimate import Estimate, as_slices
from ...model.filters import image_of, inner, phase_spectrum, polar, spectrum_of
from ...scan.statistics import typical_intensity
from ..problem import Problem
from .depth import depth_modes
from .tiles import Tile, tiles_of

RINGS = 24
"""Their radii go as squares: a spectrum changes fastest near zero."""
NARROWEST = 2.5
"""The first ring's radius, in the lowest frequencies of the array. A narrower one would hold too few."""
OPAQUE = 0.3
"""Of the typical amplitude. Below it the phase is mostly noise, and its slopes fade out."""
UNLIT = 0.01
"""Of the typical illumination. A tile that has no more anywhere is left alone."""


def fields_of(problem: Problem, estimate: Estimate, light: np.ndarray) -> Iterator["Fields"]:
    """Of each tile in turn, as the object then is. `light` is its illumination."""
    typical_light = typical_intensity(light)
    for tile in tiles_of(light.shape):
        if not (own_light := light[tile.window] * tile.fade).max() < UNLIT * typical_light:
            yield Fields(estimate.slices, tile, own_light, typical_light, absorbs=not problem.pure_phase)


@lru_cache(maxsize=1)
def _rings_of(slices: int, height: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Each frequency's ring, and how many frequencies each ring has."""
    rows, cols = fftfreq(height)[:, None], rfftfreq(width)
    radii = np.sqrt(np.maximum(np.hypot(rows, cols) - NARROWEST / min(height, width), 0) / 0.5)
    rings = np.minimum(np.where(radii > 0, np.maximum(radii * RINGS, 2), 0), RINGS - 1).astype(np.uint16)
    rings = np.add.outer(RINGS * np.arange(slices, dtype=np.uint16), rings)
    return rings, 2 * np.bincount(rings.ravel(), minlength=slices * RINGS)


class Fields:
    """The phase is scaled by the typical amplitude, so that a step in either field is the same step.

    Spectra are (S, rows, cols // 2 + 1), in cosines along the beam. Each cosine has its own `RINGS` rings.
    """

    def __init__(
        self, slices: np.ndarray, tile: Tile, light: np.ndarray, typical_light: float, absorbs: bool
    ) -> None:
        self._object, self._tile, self._absorbs = slices[:, *tile.window], tile, absorbs
        self.slices, self.typical_light = len(slices), typical_light
        self._modes = depth_modes(self.slices).astype(light.dtype)
        self._per_light = 1 / np.maximum(light, self.typical_light)
        self._taper = light * self._per_light
        self.noise_area = inner(self._taper, self._per_light)
        """What the noise of `slopes` adds up to, for a curvature and a variance of one."""
        self.area = inner(self._taper, self._taper)
        """Well lit, in pixels."""
        self._amplitude = np.abs(self._object)
        intensity = self._amplitude**2
        self._scale = (inner(self._taper * intensity, intensity) / inner(self._taper, intensity)) ** 0.5
        self._rings, self.counts = _rings_of(self.slices, *light.shape)

    def slopes(self, gradient: np.ndarray) -> list[np.ndarray]:
        """The spectra of the loss's slope in each field, over the illumination. From the whole gradient."""
        gradient = as_slices(gradient)[:, *self._tile.window] * self._object.conj()
        gradient *= self._per_light * self._tile.fade
        return [
            self._spectrum(gradient.real * (self._absorbs / np.maximum(self._amplitude, 1e-6 * self._scale))),
            self._spectrum(gradient.imag / self._scale),
        ]

    @cached_property
    def spectra(self) -> list[np.ndarray]:
        spectra = [
            spectrum_of(self._amplitude),
            phase_spectrum(self._object, OPAQUE * self._scale) * self._scale,
        ]
        spectra[0][..., 0, 0] = 0
        return [self._mixed(self._modes, spectrum) for spectrum in spectra]

    def lit_spectra(self) -> list[np.ndarray]:
        """Of the fields' departures from their means, where they are lit."""
        found = []
        for field in (self._amplitude, self._image(self.spectra[1].copy())):
            mean = (field * self._taper).sum((1, 2), float, keepdims=True) / self._taper.sum(dtype=float)
            found.append(self._spectrum((field - mean.astype(field.dtype)) * self._taper))
        return found

    def rms(self, spectra: list[np.ndarray]) -> float:
        """Of a change where the object is lit, in radians, or as a share of the amplitude."""
        power = sum(inner(reals, reals) for reals in (each.view(each.real.dtype) for each in spectra))
        return (2 * power / self.area) ** 0.5 / self._scale  # the spectra are halves

    def covariance(self, spectra: list[np.ndarray]) -> np.ndarray:
        """(rings, 2, 2): the mean in each ring, times the number of pixels."""
        a, b = spectra
        aa, ab, bb = (
            np.bincount(self._rings.ravel(), (x.conj() * y).real.ravel(), len(self.counts))
            for x, y in ((a, a), (a, b), (b, b))
        )
        return (
            np.moveaxis(np.array([[aa, ab], [ab, bb]]), 2, 0)
            * (2 * self._taper.size / np.maximum(self.counts, 1))[:, None, None]
        )

    def times(self, matrices: np.ndarray, spectra: list[np.ndarray]) -> list[np.ndarray]:
        """Each frequency's pair, multiplied by its ring's 2 x 2 matrix."""
        by_ring = np.moveaxis(matrices, 0, 2).astype(self._amplitude.dtype)
        factors = by_ring.take(self._rings, axis=2)
        return [row[0] * spectra[0] + row[1] * spectra[1] for row in factors]

    def subtract(self, spectra: list[np.ndarray]) -> None:
        """From the object. The spectra are lost."""
        amplitude, phase = (self._image(spectrum) * self._tile.blend for spectrum in spectra)
        phase /= -self._scale
        amplitude = np.maximum(self._amplitude - amplitude, 1e-3 * self._scale)
        self._object *= polar(amplitude / (self._amplitude + 1e-30), phase)

    def _spectrum(self, field: np.ndarray) -> np.ndarray:
        return spectrum_of(self._mixed(self._modes, field))

    def _image(self, spectrum: np.ndarray) -> np.ndarray:
        return self._mixed(self._modes.T, image_of(spectrum, np.empty_like(self._amplitude)))

    def _mixed(self, matrix: np.ndarray, stack: np.ndarray) -> np.ndarray:
        if self.slices == 1:
            return stack
        return np.einsum("st,trc->src", matrix, stack.view(matrix.dtype)).view(stack.dtype)
