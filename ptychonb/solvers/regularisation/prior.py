"""The noise and the signal in each ring, from the data."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...kernels.detector import POISSON
from ...model.estimate import Estimate
from ...model.residuals import Noise
from ...model.sweep import COUNT_OFFSET, Accumulate, Sweep
from ..problem import Problem
from ..state import NoiseSpectrum
from .fields import RINGS, Fields

LEAST_TRANSFER = 1e-4
"""Below it a ring's curvature is not measured, but rounding."""
LONE_COUNT_TRANSFER = np.geomspace(1e-4, 1e-2, RINGS)[:, None]
"""More if single counts show.

The dark field has no curvature until the model lights it, and would fit them.
"""
DOUBT = 0.5
"""Of the standard error of a ring's signal: what a ring that shows none is given."""
SIGNIFICANT, FAINTEST = 4, 0.2
"""A signal counts toward the error from so many standard errors up, and from this share of the noise."""


@dataclass(frozen=True)
class Prior:
    precision: np.ndarray
    """(RINGS, 2, 2): the inverse of S, in the units of the transfer."""
    error: float
    """The share of the image's variance that stays uncertain."""
    gain: float
    """The share of it that is noise now, and that regularising takes out."""


def measure_noise(problem: Problem, estimate: Estimate, noise: Noise) -> tuple[NoiseSpectrum, Prior]:
    """Two halves of the frames have gradients that differ by noise alone, and its covariance is v H."""
    operator, count = problem.operator, len(problem.operator.scan)
    total, difference = np.zeros_like(estimate.object), np.zeros_like(estimate.object)
    for half, into in zip(
        np.array_split(problem.rng.permutation(count), 2), (total, difference), strict=True
    ):
        operator.sweep(estimate, Sweep(problem.loss, Accumulate(into), order=np.sort(half)))
    total += difference
    difference *= -2
    difference += total
    fields, variance = Fields(operator, estimate), noise.gain / 4
    transfer = fields.covariance(fields.slopes(difference)) / (variance * fields.noise_area)
    del difference
    in_the_dark = noise.offset + (estimate.background.mean() if estimate.background.size else 0)
    least = np.maximum(LONE_COUNT_TRANSFER * min(COUNT_OFFSET * noise.gain / in_the_dark, 1), LEAST_TRANSFER)
    transfer = of_eigenvalues(transfer, lambda h: np.clip(h, least, 1))
    spectrum = NoiseSpectrum(
        variance, problem.loss.offset * (problem.loss.kind == POISSON), transfer.tolist()
    )
    prior = find_prior(fields, fields.slopes(total), spectrum)
    return replace(spectrum, error=prior.error), prior


def find_prior(fields: Fields, slopes: list[np.ndarray], noise: NoiseSpectrum) -> Prior:
    """In units of its noise, the data's own estimate x - slope / H has a covariance of 1 + signal."""
    root = of_eigenvalues(np.array(noise.transfer), np.sqrt)
    inverse_root = np.linalg.inv(root)
    unit, lit = noise.variance * fields.noise_area, fields.lit_spectra()
    whitened = [
        x - g for x, g in zip(fields.times(root, lit), fields.times(inverse_root, slopes), strict=True)
    ]
    powers, axes = np.linalg.eigh(fields.covariance(whitened) / unit)
    scatter = np.sqrt(4 * slopes[0].size / (fields.area * np.maximum(fields.counts, 1)))[:, None]
    signal = (powers - 1 + np.hypot(powers - 1, 2 * DOUBT * scatter)) / 2

    into, back = np.swapaxes(axes, 1, 2) @ root, inverse_root @ axes
    sizes = fields.counts[:, None] * (back**2).sum(axis=1)  # of a unit along each axis, in the image
    present = np.einsum("rij,rjk,rik->ri", into, fields.covariance(lit) / unit, into)
    is_seen = powers - 1 > np.maximum(SIGNIFICANT * scatter, FAINTEST)
    contrast = (sizes * np.minimum(signal**2 / (1 + signal), present) * is_seen).sum() + 1e-30
    error = (
        (sizes * np.minimum(signal / (1 + signal), present / signal) * is_seen).sum() if is_seen.any() else 1
    )
    gain = (sizes * np.minimum(present, 1) / (1 + signal)).sum()
    precision = (
        np.swapaxes(into, 1, 2)
        @ (into / signal[..., None])
        * (fields.area / fields.noise_area / fields.typical_light)
    )
    return Prior(precision, float(error / (contrast + error)), float(gain / contrast))


def wiener_filter(problem: Problem, estimate: Estimate, noise: NoiseSpectrum, precision: np.ndarray) -> None:
    """x -= (H + P)^-1 P x. Descent would take as long to remove the noise as it took to fit it."""
    fields = Fields(problem.operator, estimate)
    fields.subtract(
        fields.times(np.linalg.solve(np.array(noise.transfer) + precision, precision), fields.spectra)
    )


def of_eigenvalues(matrices: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """A function of symmetric matrices."""
    values, axes = np.linalg.eigh(matrices)
    return (axes * function(values)[:, None]) @ np.swapaxes(axes, 1, 2)
