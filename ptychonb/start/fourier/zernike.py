"""The pupil's phase as Zernike terms, each in radians rms."""

import math

import numpy as np

from ...geometry import Geometry

TERMS = {
    "defocus": (2, 0),
    "astigmatism": (2, 2),
    "oblique astigmatism": (2, -2),
    "coma x": (3, 1),
    "coma y": (3, -1),
    "trefoil x": (3, 3),
    "trefoil y": (3, -3),
    "spherical": (4, 0),
}
"""Each term's radial and azimuthal order. Piston and tilt are no aberrations: at most they move the image."""
MEASURED_RADIUS = 0.95
"""The share of its radius beyond which a recovered pupil is too dim to have a phase."""


def polynomials(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """(terms, ...) values at points in units of the pupil's radius. Angles run from x, the columns, to y."""
    point, square = cols + 1j * rows, rows**2 + cols**2
    values = []
    for n, signed in TERMS.values():
        m = abs(signed)
        half = (n - m) // 2
        radial = sum(
            (-1) ** k * math.comb(n - k, k) * math.comb(n - 2 * k, half - k) * square ** (half - k)
            for k in range(half + 1)
        )
        angular = point**m
        values.append(
            math.sqrt((n + 1) * (2 if m else 1)) * radial * (angular.imag if signed < 0 else angular.real)
        )
    return np.array(values)


def pupil_of(terms: np.ndarray, geometry: Geometry, shape: tuple[int, int]) -> np.ndarray:
    """The (H, W) pupil with these terms.

    A pixel on the edge passes about the share of it that lies inside.
    """
    coordinates = geometry.pupil_coordinates(shape)
    radius_px = (geometry.numerical_aperture or 0) / geometry.pixel_size_m(shape).mean()
    modulus = np.clip((1 - np.hypot(*coordinates)) * radius_px + 0.5, 0, 1)
    pupil, inside = modulus.astype(complex), modulus > 0
    pupil[inside] *= np.exp(1j * np.einsum("t,t...", terms, polynomials(*coordinates[:, inside])))
    return pupil


def terms_of(pupil: np.ndarray, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """The terms of an (H, W) pupil, and its tilt in radians per radius along rows and columns."""
    coordinates = geometry.pupil_coordinates(pupil.shape)
    inside = pupil * (np.hypot(*coordinates) < MEASURED_RADIUS)
    box = np.ix_(inside.any(axis=1), inside.any(axis=0))
    coordinates = coordinates[:, *box]
    fitted = fit_phase(inside[box], np.concatenate([polynomials(*coordinates), coordinates]))
    return fitted[:-2], fitted[-2:]


def take_tilt(spectrum_inout: np.ndarray, pupil: np.ndarray, geometry: Geometry) -> np.ndarray:
    """Give a centred spectrum the tilt of an (H, W) pupil's phase, and return the factor that levels that.

    A tilt only shifts the image against the camera's field, and no frame shows it.
    """
    rad_per_px = (
        terms_of(pupil, geometry)[1] * geometry.pixel_size_m(pupil.shape) / (geometry.numerical_aperture or 1)
    )

    def ramps(shape: tuple[int, ...]) -> list[np.ndarray]:
        return [np.exp(1j * rad * (np.arange(n) - n // 2)) for rad, n in zip(rad_per_px, shape, strict=True)]

    down, across = ramps(spectrum_inout.shape)
    spectrum_inout *= down[:, None]
    spectrum_inout *= across
    return np.outer(*ramps(pupil.shape)).conj()


def fit_phase(field: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The factors on (n, H, W) images whose sum is nearest to the phase of a field, where that is not zero.

    The steps between neighbours come first, as they need no unwrapping. The rest is fitted directly.
    """
    if not field.any():
        return np.zeros(len(basis))
    pairs = np.r_[(field[1:] * field[:-1].conj()).ravel(), (field[:, 1:] * field[:, :-1].conj()).ravel()]
    steps = np.hstack([np.diff(basis, axis=axis).reshape(len(basis), -1) for axis in (1, 2)])
    fitted = np.linalg.lstsq(steps[:, pairs != 0].T, np.angle(pairs[pairs != 0]))[0]
    rest, used = field * np.exp(-1j * np.einsum("t,t...", fitted, basis)), field != 0
    design = np.vstack([basis[:, used], np.ones(used.sum())]).T
    return fitted + np.linalg.lstsq(design, np.angle(rest[used] * rest.sum().conj()))[0][:-1]


def defocus_m(terms: np.ndarray, geometry: Geometry) -> float:
    """The distance z whose exp(i z kz) has this much of the first term."""
    sag = 1 - math.sqrt(1 - min(geometry.numerical_aperture or 0, 1) ** 2)
    return float(-terms[0] * math.sqrt(3) * geometry.wavelength_m / (math.pi * sag))


def defocused(distance_m: float, geometry: Geometry) -> np.ndarray:
    """The terms of a pupil with nothing but this defocus."""
    unit = np.eye(len(TERMS))[0]
    return unit * distance_m / defocus_m(unit, geometry)
