"""An object's amplitude and phase as two real fields, and their spectra in rings."""

from collections.abc import Iterator
from functools import cached_property, lru_cache

import numpy as np
from numpy.fft import fftfreq, rfftfreq

from ...kernels.arrays import power, reals
from ...kernels.rings import add_covariances, add_products
from ...model.estimate import Estimate, as_slices
from ...model.filters import image_of, inner, phase_spectrum, polar, spectrum_of
from ...scan.statistics import typical_intensity
from ..problem import Problem
from .depth import depth_modes
from .tiles import Tile, tiles_of

RINGS = 24
"""The rings of a spectrum. Their radii go as squares, for it changes fastest near zero."""
NARROWEST = 2.5
"""The first ring's radius, in the lowest frequencies of the array. A narrower one would hold too few."""
OPAQUE = 0.3
"""Below this share of the typical amplitude, the phase is mostly noise, and its slopes fade out."""
UNLIT = 0.01
"""A tile that nowhere has this share of the typical illumination is left alone."""


def fields_of(problem: Problem, estimate: Estimate, light: np.ndarray) -> Iterator["Fields"]:
    """The `Fields` of each lit tile in turn, from the object as it then is. `light` is its illumination."""
    typical_light = typical_intensity(light)
    for tile in tiles_of(light.shape):
        if not (own_light := light[tile.window] * tile.fade).max() < UNLIT * typical_light:
            yield Fields(estimate.slices, tile, own_light, typical_light, absorbs=not problem.pure_phase)


@lru_cache(maxsize=1)
def _rings_of(slices: int, height: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Each frequency's ring, flat, and how many frequencies each ring has."""
    rows, cols = fftfreq(height)[:, None], rfftfreq(width)
    radii = np.sqrt(np.maximum(np.hypot(rows, cols) - NARROWEST / min(height, width), 0) / 0.5)
    rings = np.minimum(np.where(radii > 0, np.maximum(radii * RINGS, 2), 0), RINGS - 1).astype(np.uint16)
    rings = np.add.outer(RINGS * np.arange(slices, dtype=np.uint16), rings).ravel()
    return rings, 2 * np.bincount(rings, minlength=slices * RINGS)


class Fields:
    """The amplitude and the phase of one tile of the object.

    The phase is scaled by the typical amplitude, so that a step in either field is the same step. Spectra are
    (2, S, rows, cols // 2 + 1), of amplitude and phase, in cosines along the beam. Each cosine has its own
    `RINGS` rings.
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
        transmitted = inner(self._taper, intensity)
        self._scale = (inner(self._taper * intensity, intensity) / transmitted) ** 0.5
        self.clear_share = transmitted / (self._scale**2 * self.slices * float(self._taper.sum(dtype=float)))
        """Of the lit area, if the rest were opaque."""
        self._rings, self.counts = _rings_of(self.slices, *light.shape)

    def slopes(self, gradient: np.ndarray) -> np.ndarray:
        """The spectra of the loss's slope in each field, over the illumination. From the whole gradient."""
        gradient = as_slices(gradient)[:, *self._tile.window] * self._object.conj()
        fields, per_light = (
            np.empty((2, *gradient.shape), self._amplitude.dtype),
            self._per_light * self._tile.fade,
        )
        per_amplitude = self._absorbs / np.maximum(self._amplitude, 1e-6 * self._scale)
        np.multiply(gradient.real, per_light * per_amplitude, out=fields[0])
        np.multiply(gradient.imag, per_light / self._scale, out=fields[1])
        return self._spectra_of(fields)

    @cached_property
    def spectra(self) -> np.ndarray:
        phase = phase_spectrum(self._object, OPAQUE * self._scale) * self._scale
        spectra = np.array([spectrum_of(self._amplitude), phase])
        spectra[..., 0, 0] = 0
        return self._mixed(self._modes, spectra)

    def lit_spectra(self) -> np.ndarray:
        """The spectra of the fields' departures from their means, tapered to where they are lit."""
        fields = np.array([self._amplitude, self._fields_of(self.spectra[1].copy())])
        sums = np.einsum("fsrc,rc->fsr", fields, self._taper).sum(axis=2, dtype=float)
        fields -= (sums / self._taper.sum(dtype=float)).astype(fields.dtype)[..., None, None]
        fields *= self._taper
        return self._spectra_of(fields)

    def rms(self, spectra: np.ndarray) -> float:
        """The rms of a change, from its spectra, over the lit area: in radians or amplitude shares."""
        return (2 * power(reals(spectra)) / self.area) ** 0.5 / self._scale  # the spectra are halves

    def covariance(self, spectra: np.ndarray) -> np.ndarray:
        """(rings, 2, 2): the two spectra's mean products in each ring, times the number of pixels."""
        add_covariances(self._rings, self._as_pair(spectra), sums := np.zeros((len(self.counts), 2, 2)))
        return sums * (2 * self._taper.size / np.maximum(self.counts, 1))[:, None, None]

    def mix(self, *terms: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """The sum of matrices @ spectra, with (rings, 2, 2) matrices: a frequency takes its ring's."""
        total = np.zeros_like(terms[0][1])
        for matrices, spectra in terms:
            by_ring = np.array(matrices, self._amplitude.dtype, order="C").reshape(len(self.counts), 2, 2)
            add_products(by_ring, self._rings, self._as_pair(spectra), self._as_pair(total))
        return total

    def subtract(self, spectra: np.ndarray) -> None:
        """Take the change with these spectra off the object. They are overwritten."""
        amplitude, phase = fields = self._fields_of(spectra)
        fields *= self._tile.blend
        phase /= -self._scale
        amplitude = np.maximum(self._amplitude - amplitude, 1e-3 * self._scale)
        self._object *= polar(amplitude / (self._amplitude + 1e-30), phase)

    def _as_pair(self, spectra: np.ndarray) -> np.ndarray:
        """The spectra as two rows of reals, of the exact size: the kernels check none."""
        return reals(spectra).reshape(2, 2 * len(self._rings))

    def _spectra_of(self, fields: np.ndarray) -> np.ndarray:
        return spectrum_of(self._mixed(self._modes, fields))

    def _fields_of(self, spectra: np.ndarray) -> np.ndarray:
        fields = np.empty((*spectra.shape[:-1], self._amplitude.shape[-1]), self._amplitude.dtype)
        return self._mixed(self._modes.T, image_of(spectra, fields))

    def _mixed(self, matrix: np.ndarray, stacks: np.ndarray) -> np.ndarray:
        if self.slices == 1:
            return stacks
        return np.einsum("st,...trc->...src", matrix, stacks.view(matrix.dtype), order="C").view(stacks.dtype)
