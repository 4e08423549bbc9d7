"""A long step on the phase of a far-field probe's spectrum.

The frames hold the spectrum's modulus in all their light, but its phase only in what the object scatters. An
ordinary step, which must suit the modulus, is so too short for the phase by the object's contrast, and a
structured beam takes a hundred passes to find. This one divides by the phase's own curvature.
"""

import numpy as np
from numpy.fft import fft2, fftfreq, ifft2, ifftshift

from ..model.estimate import Estimate, Fit
from ..model.filters import filtered, polar
from ..model.sweep import Accumulate
from ..scan.statistics import typical_intensity
from .contrast import contrast, contrast_by_place
from .engines import Engine
from .problem import Problem

STEP = 0.5
"""The share of Newton's step that is taken: the object is moving too."""
MOST_RAD = 1.0
"""The most that one step turns a pixel's phase. Beyond it the curvature says nothing."""
SURE_RAD = 0.03
"""A phase that the noise leaves more uncertain is not hurried toward it."""
DIM = 0.01
"""Parts of the spectrum with under this share of its peak intensity take shorter steps."""
FAR = 2.0
"""Ripples that light a place with over so many times the contrast take shorter steps, or they would swing."""
POWERS, REACH = 4, 3.0
"""How many powers of each angle make a smooth phase, and beyond how many rms radii they level off."""
SMOOTH_RAD = 0.5
"""The rms of the smooth phase's longest step."""


def with_pupil_step(engine: Engine, problem: Problem, estimate: Estimate, step: float) -> Fit:
    """A pass of the engine and then, unless the probe is fixed, the long step on its spectrum's phase."""
    fit, gradient = engine(problem, estimate, step), np.zeros_like(estimate.probe)
    if not problem.fix_probe:
        problem.sweep(estimate, None, Accumulate(gradient))
        spectrum = fft2(estimate.probe, norm="ortho")
        seen = contrast(estimate) + _mixed_share(estimate.probe_tilts_px)
        _turn(estimate, spectrum, _by_pixel(spectrum, gradient, len(estimate.positions_px) * seen, 0))
    return fit


def turn_noisy_pupil(estimate: Estimate, gradient: np.ndarray, step: float, variance: float) -> None:
    """The long step for noisy frames, from the probe's gradient: pixel by pixel, and as a polynomial.

    `variance` is that of a reading's root. It holds back each pixel's step, but hardly a smooth one.
    """
    (by_place, slopes2), mixed = contrast_by_place(estimate), _mixed_share(estimate.probe_tilts_px)
    spectrum, count = fft2(estimate.probe, norm="ortho"), len(estimate.positions_px)
    seen = np.average(by_place, weights=estimate.probe_intensity) + mixed
    turn = _by_pixel(spectrum, gradient, count * seen / step, variance / step)
    # A fine ripple puts light far from the beam, where a thick body differs more than under it.
    turn = filtered(turn, ifftshift(np.minimum(FAR * seen / (by_place + 1e-30), 1))).real
    turn += step * _smooth(spectrum, gradient, count * (slopes2 + mixed) / 2, variance)
    _turn(estimate, spectrum, turn)


def _by_pixel(spectrum: np.ndarray, gradient: np.ndarray, seen: float, variance: float) -> np.ndarray:
    """(modes, H, W): a damped Newton step on the phase of each pixel of the spectrum."""
    intensity, slope = _intensity_and_slope(spectrum, gradient)
    curvature = (intensity + DIM * intensity.max()) * (seen + 1e-9)
    return np.clip(STEP * slope / (curvature + variance / SURE_RAD**2), -MOST_RAD, MOST_RAD)


def _smooth(spectrum: np.ndarray, gradient: np.ndarray, seen: np.ndarray, variance: float) -> np.ndarray:
    """(H, W): a Newton step on the spectrum's phase as a polynomial, such as a defocus.

    A smooth turn only displaces each ray, by its slope. That shows as far as the object has slopes, which is
    far less than its contrast: `seen` is (2,), of their squares.
    """
    intensity, slope = (each.sum(axis=0) for each in _intensity_and_slope(spectrum, gradient))
    (rows, down), (cols, across) = (_powers(intensity.sum(axis=1 - axis)) for axis in (0, 1))
    # Faint angles interfere with what is scattered from the bright ones, and so count by their amplitude.
    weights = np.sqrt(intensity * typical_intensity(intensity))

    def gram(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        pairs = [(each[:, None] * each).reshape(POWERS**2, -1) for each in (first, second)]
        return _sums(weights, *pairs).reshape((POWERS,) * 4).swapaxes(1, 2).reshape(POWERS**2, -1)

    curvature = seen[0] * gram(down, cols) + seen[1] * gram(rows, across)
    curvature += (variance / SMOOTH_RAD**2 + 1e-6 * curvature.max()) * np.eye(POWERS**2)
    sizes = STEP * np.linalg.solve(curvature, _sums(slope, rows, cols).ravel())
    turn = _sums(sizes.reshape(POWERS, POWERS), rows.T, cols.T)
    turn -= np.average(turn, weights=intensity)
    return turn / max(np.sqrt(np.average(turn**2, weights=weights)) / SMOOTH_RAD, 1)


def _powers(profile: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(POWERS, side) twice: the powers of the angle in the beam's rms radii, and how far each moves a ray."""
    side = len(profile)
    turns = np.exp(2j * np.pi * fftfreq(side))
    angles = np.angle(turns * (profile * turns).sum().conjugate())
    radius = max(np.sqrt(np.average(angles**2, weights=profile)), 2 * np.pi / side)
    powers = np.clip(angles / radius, -REACH, REACH) ** np.arange(POWERS)[:, None]
    is_within = np.abs(angles) < REACH * radius
    return powers, np.arange(POWERS)[:, None] * np.roll(powers, 1, axis=0) * is_within / radius


def _sums(image: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """rows @ image @ cols.T, which would set BLAS's threads spinning."""
    return np.einsum("ar,rb->ab", rows, np.einsum("rc,bc->rb", image, cols))


def _intensity_and_slope(spectrum: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.abs(spectrum) ** 2, (spectrum.conj() * fft2(gradient, norm="ortho")).imag


def _turn(estimate: Estimate, spectrum: np.ndarray, turn: np.ndarray) -> None:
    estimate.probe[...] = ifft2(spectrum * polar(1, -turn), norm="ortho")


def _mixed_share(tilts_px: np.ndarray) -> float:
    """The share of a pixel's light that fractional tilts mix with its neighbours', which shows its phase."""
    return 1 - float(np.mean(np.sinc(tilts_px - tilts_px.round()).prod(axis=1) ** 2)) if tilts_px.size else 0
