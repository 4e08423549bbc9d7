"""Model probes: complex (H, W) arrays of unit power, centred at (H // 2, W // 2)."""

import numpy as np
from numpy.fft import fft2, fftfreq, fftshift, ifft2

from .geometry import angular_spectrum

__all__ = ["airy", "disc", "gaussian", "speckle", "zone_plate"]

Shape = tuple[int, int]


def disc(shape: Shape, pixel_size_m: np.ndarray, diameter_m: float) -> np.ndarray:
    """The share of each pixel that a circular aperture leaves open."""
    return np.clip((diameter_m / 2 - _radius_m(shape, pixel_size_m)) / pixel_size_m.max() + 0.5, 0, 1)


def airy(
    shape: Shape, pixel_size_m: np.ndarray, diameter_m: float, wavelength_m: float, distance_m: float
) -> np.ndarray:
    """A plane wave, `distance_m` behind a circular aperture."""
    aperture = disc(shape, pixel_size_m, diameter_m)
    return _unit(ifft2(fft2(aperture) * angular_spectrum(shape, pixel_size_m, wavelength_m, distance_m)))


def zone_plate(
    shape: Shape, pixel_size_m: np.ndarray, diameter_m: float, finest_zone_m: float, stop: float = 0.2
) -> np.ndarray:
    """The beam of a zone plate, where it has widened to `diameter_m` past its focus.

    `stop` is the share of the plate's width that a central stop covers. Without one, this is a lens.
    """
    reach = 2 * finest_zone_m * _frequency_per_m(shape, pixel_size_m)  # 1 at the rim of the plate
    defocus = np.exp(-1j * np.pi * diameter_m / (4 * finest_zone_m) * reach**2)
    return _unit(fftshift(ifft2(((reach >= stop) & (reach <= 1)) * defocus)))


def gaussian(shape: Shape, pixel_size_m: np.ndarray, diameter_m: float) -> np.ndarray:
    """A beam at its waist, whose intensity falls to 1 / e^2 at `diameter_m`."""
    return _unit(np.exp(-((2 * _radius_m(shape, pixel_size_m) / diameter_m) ** 2)))


def speckle(
    shape: Shape, pixel_size_m: np.ndarray, diameter_m: float, grain_m: float, rng: np.random.Generator
) -> np.ndarray:
    """Fully developed speckle, in a disc with a soft rim."""
    spectrum = np.exp(2j * np.pi * rng.random(shape)) * (
        2 * grain_m * _frequency_per_m(shape, pixel_size_m) <= 1
    )
    return _unit(ifft2(spectrum) * np.exp(-((2 * _radius_m(shape, pixel_size_m) / diameter_m) ** 8)))


def _radius_m(shape: Shape, pixel_size_m: np.ndarray) -> np.ndarray:
    rows, cols = ((np.arange(n) - n // 2) * d for n, d in zip(shape, pixel_size_m, strict=True))
    return np.hypot(rows[:, None], cols)


def _frequency_per_m(shape: Shape, pixel_size_m: np.ndarray) -> np.ndarray:
    return np.hypot(fftfreq(shape[0], pixel_size_m[0])[:, None], fftfreq(shape[1], pixel_size_m[1]))


def _unit(probe: np.ndarray) -> np.ndarray:
    return probe.astype(complex) / (np.linalg.norm(probe) or 1)
