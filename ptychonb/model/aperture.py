"""The round aperture of a focused beam, which shows as an even disc in the mean frame."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.fft import fft2, fftshift, ifft2, ifftshift

from ..geometry import Geometry
from ..scan.statistics import typical_intensity
from .aberrations import DEFOCUS, TERMS, Aberrations, Term, shape_of

SMALLEST_RADIUS_PX = 4
"""The least radius of an aperture's disc. A smaller one has too few pixels to fit aberrations to."""
FILLED = 0.9
"""The least share of the bright pixels that lie in a disc of their area. A ring or a square has less."""
MARGIN_PX, MARGIN = 2, 0.05
"""The support reaches beyond the disc by so many pixels, plus this share of its radius.

A disc may be oval, and a window cuts the probe's tails.
"""
FITTED = [term for term in TERMS if term[0] <= 3]
"""The terms that are fitted: what a corrector leaves, and a disc of some hundred pixels can show."""
PLACE = [(-1, 0), (0, 1)]
"""A constant phase and a shift of the probe, which are fitted but are no aberrations."""
NEGLIGIBLE_RAD = 0.05
"""A term is dropped if the others mimic it to this rms phase, which costs a quarter percent of the peak."""


def to_lens(probe: np.ndarray) -> np.ndarray:
    """The (..., H, W) wave in the aperture, which lies as a far-field frame does."""
    return fftshift(fft2(ifftshift(probe, (-2, -1)), norm="ortho"), (-2, -1))


def from_lens(wave: np.ndarray) -> np.ndarray:
    """The (..., H, W) probe that a wave in the aperture forms: the inverse of `to_lens`."""
    return fftshift(ifft2(ifftshift(wave, (-2, -1)), norm="ortho"), (-2, -1))


def _angles_about(centre_px: np.ndarray, shape: tuple[int, ...], geometry: Geometry) -> np.ndarray:
    rows, cols = (
        (np.arange(side) - centre) * pitch_m / geometry.distance_m
        for side, centre, pitch_m in zip(shape, centre_px, geometry.detector_pixel_m, strict=True)
    )
    return rows[:, None] + 1j * cols


@dataclass(frozen=True, eq=False)
class Aperture:
    """A lens's aperture on the detector's grid, and fits of aberrations to the wave in it."""

    angles: np.ndarray
    """(H, W) each detector pixel's angle from the disc's centre: along rows, plus i times along columns."""
    support: np.ndarray
    """(H, W) where it may pass light."""
    wavelength_m: float

    @classmethod
    def seen_in(cls, pattern: np.ndarray, geometry: Geometry) -> Self | None:
        """The aperture that an (H, W) mean frame shows. None unless that is a disc in the far field."""
        is_bright = pattern > 0.5 * typical_intensity(pattern)
        radius_px = np.sqrt(is_bright.sum() / np.pi)
        if geometry.propagation != "far" or radius_px < SMALLEST_RADIUS_PX:
            return None
        angles = _angles_about(np.argwhere(is_bright).mean(axis=0), pattern.shape, geometry)
        radii_px = np.abs(angles) * geometry.distance_m / np.sqrt(np.prod(geometry.detector_pixel_m))
        if is_bright[radii_px <= radius_px].sum() < FILLED * is_bright.sum():
            return None
        return cls(angles, radii_px <= (1 + MARGIN) * radius_px + MARGIN_PX, geometry.wavelength_m)

    @cached_property
    def _terms(self) -> list[tuple[Term, complex]]:
        """Each real coefficient's term, and its unit: 1, or i for the part that is turned."""
        return [(term, unit) for term in (*PLACE, *FITTED) for unit in (1, 1j)[: 1 + (term[1] > 0)]]

    @cached_property
    def _shapes(self) -> np.ndarray:
        """(coefficients, pixels of the support) the phase that each coefficient gives, per metre."""
        angles = self.angles[self.support]
        shapes = [
            (np.conj(unit) * shape_of(term, angles, self.wavelength_m)).real for term, unit in self._terms[1:]
        ]
        return np.array([np.ones(len(angles)), *shapes])

    def smooth(self, phase: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The (H, W) phase of the aberrations that best match `phase`, by weighted least squares."""
        return self._phase(_least_squares(self._shapes, phase[self.support], weights[self.support]))

    def fitted_phase(self, wave: np.ndarray) -> np.ndarray:
        """The phase of the aberrations that best match an (H, W) wave.

        The wave's phase may wrap, so its slopes are fitted first.
        """
        shapes = np.array([self._phase(row) for row in np.eye(len(self._terms))[1:]])
        wave = wave * self.support
        turns = np.append(wave[1:] * wave[:-1].conj(), wave[:, 1:] * wave[:, :-1].conj())
        slopes = np.hstack([np.diff(shapes, axis=axis).reshape(len(shapes), -1) for axis in (1, 2)])
        lit = turns != 0
        phase = self._phase(
            np.append(0, _least_squares(slopes[:, lit], np.angle(turns[lit]), np.abs(turns[lit])))
        )
        phase += np.angle((wave * np.exp(-1j * phase)).sum())
        return phase + self.smooth(np.angle(wave * np.exp(-1j * phase)), np.abs(wave) ** 2)

    def aberrations(self, probe: np.ndarray) -> Aberrations:
        """The aberrations fitted to an (H, W) probe, without those that are negligible."""
        wave = to_lens(probe.astype(complex))
        phase, weights = self.fitted_phase(wave)[self.support], np.abs(wave[self.support]) ** 2

        def fit(terms: list[Term]) -> tuple[Aberrations, float]:
            used = [k for k, (term, _) in enumerate(self._terms) if term in terms or term in PLACE]
            sizes_m, found = _least_squares(self._shapes[used], phase, weights), dict.fromkeys(terms, 0j)
            for (term, unit), size_m in zip((self._terms[k] for k in used), sizes_m, strict=True):
                if term in found:
                    found[term] += unit * size_m
            errors = phase - np.einsum("k,kp->p", sizes_m, self._shapes[used])
            return found, float(np.average(errors**2, weights=weights))

        terms = FITTED
        for term in (each for each in FITTED[::-1] if each != DEFOCUS):
            if fit(fewer := [each for each in terms if each != term])[1] < fit(terms)[1] + NEGLIGIBLE_RAD**2:
                terms = fewer
        return fit(terms)[0]

    def _phase(self, coefficients: np.ndarray) -> np.ndarray:
        phase = np.zeros(self.support.shape)
        phase[self.support] = np.einsum("k,kp->p", coefficients, self._shapes)
        return phase


def _least_squares(shapes: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The (K,) factors by which (K, P) shapes best fit (P,) weighted values.

    The shapes differ in size by many orders, so each is normalised first.
    """
    normal = np.einsum("jp,kp->jk", shapes * weights, shapes)
    sizes = np.sqrt(np.diag(normal)) + 1e-300
    moments = np.einsum("kp,p->k", shapes, weights * values)
    return np.linalg.pinv(normal / np.outer(sizes, sizes), hermitian=True) @ (moments / sizes) / sizes
