"""The noise and the signal in each ring, from the data."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...kernels.detector import POISSON
from ...model.estimate import Estimate
from ...model.groups import even_shares
from ...model.preconditioners import illumination, overlap_of
from ...model.residuals import Noise
from ...model.sweep import COUNT_OFFSET, Accumulate
from ..engines.gradient import Gradients, gradients
from ..problem import Problem
from ..state import NoiseSpectrum, is_cramped
from .fields import RINGS, Fields, fields_of

LEAST_TRANSFER = 1e-4
"""The floor under a ring's curvature. What is measured below it is rounding."""
LONE_COUNT_TRANSFER = np.geomspace(1e-4, 1e-2, RINGS)[:, None]
"""A higher floor, for each ring, where single counts show.

The dark field has no curvature until the model lights it, and would fit them.
"""
DOUBT = 0.5
"""A ring that shows no signal is given this share of its signal's standard error."""
SIGNIFICANT, FAINTEST = 4, 0.2
"""A signal counts toward the error from so many standard errors up, and from this share of the noise."""


@dataclass(frozen=True)
class Prior:
    """The prior of one tile."""

    precision: np.ndarray
    """(rings, 2, 2): the inverse of S, in the units of the transfer."""
    variances: np.ndarray
    """Summed over the image: what is certain, what stays uncertain, and the noise that is in it now."""


@dataclass(frozen=True)
class Priors:
    """The priors of all tiles, and what they say of the whole image."""

    precisions: list[np.ndarray]
    error: float
    """The share of the image's variance that stays uncertain."""
    gain: float
    """The share of the image's variance that is noise now, and that regularising takes out."""

    @classmethod
    def of(cls, tiles: list[Prior]) -> Self:
        certain, uncertain, noise = np.sum([each.variances for each in tiles], axis=0).tolist()
        error = uncertain / (certain + uncertain) if certain else 1.0
        return cls([each.precision for each in tiles], error, noise / certain if certain else np.inf)


def measure_noise(
    problem: Problem, estimate: Estimate, noise: Noise
) -> tuple[NoiseSpectrum, Priors, Gradients]:
    """The noise's spectrum, the priors, and the gradients of all frames, which a step can use.

    Two halves of the frames have gradients that differ by noise alone, and its covariance is v H. Neighbours
    go to different halves, so that what the model still lacks mostly cancels.
    """
    _, difference, _ = next(halves := _difference_and_sum(problem, estimate))
    covariance, area, variance, slices = np.zeros(()), 0.0, noise.gain / 4, len(estimate.slices)
    light = illumination(problem.operator, estimate)
    for fields in fields_of(problem, estimate, light):
        covariance, area = covariance + fields.covariance(fields.slopes(difference)), area + fields.noise_area
    _, total, _ = whole = next(halves)  # in the difference's place
    is_veiled = estimate.background.size and not noise.is_pedestal
    in_the_dark = noise.offset + (estimate.background.mean() if is_veiled else 0)
    least = np.maximum(LONE_COUNT_TRANSFER * min(COUNT_OFFSET * noise.gain / in_the_dark, 1), LEAST_TRANSFER)
    transfer = of_eigenvalues(
        covariance / (variance * area), lambda h: np.clip(h, np.tile(least, (slices, 1)), slices)
    )
    offset = problem.loss.offset if problem.loss.kind == POISSON else 0.0
    spectrum = NoiseSpectrum(
        variance,
        offset,
        transfer.tolist(),
        overlap=overlap_of(light, estimate.probe_intensity),
        is_pedestal=noise.is_pedestal,
    )
    priors = Priors.of(
        [find_prior(each, each.slopes(total), spectrum) for each in fields_of(problem, estimate, light)]
    )
    return replace(spectrum, error=priors.error), priors, whole


def _difference_and_sum(problem: Problem, estimate: Estimate) -> Iterator[Gradients]:
    """Yield the difference of two halves' gradients, and then their sum in the same array.

    A large object sweeps a half again, to save a copy of its gradient.
    """
    first, second = even_shares(estimate.positions_px, 2, problem.rng)
    fit, gradient, of_probe = gradients(problem, estimate, first)
    of_first = None if is_cramped(estimate) else gradient.copy()
    gradient *= -1
    fit += problem.sweep(
        estimate, Accumulate(gradient), None if of_probe is None else Accumulate(of_probe), second
    )
    yield fit, gradient, of_probe
    gradient *= 0.5
    if of_first is None:
        problem.sweep(estimate, Accumulate(gradient), order=first)
    else:
        gradient += of_first
    del of_first
    gradient *= 2
    yield fit, gradient, of_probe


def find_prior(fields: Fields, slopes: np.ndarray, noise: NoiseSpectrum) -> Prior:
    """A tile's prior, from its fields and the loss's slopes.

    In units of its noise, the data's own estimate x - slope / H has a covariance of 1 + signal.
    """
    root = of_eigenvalues(np.array(noise.transfer), np.sqrt)
    inverse_root = np.linalg.inv(root)
    unit, lit = noise.variance * fields.noise_area, fields.lit_spectra()
    whitened = fields.mix((root, lit), (-inverse_root, slopes))
    powers, axes = np.linalg.eigh(fields.covariance(whitened) / unit)
    scatter = np.sqrt(4 * slopes[0][0].size / (fields.area * np.maximum(fields.counts, 1)))[:, None]
    signal = (powers - 1 + np.hypot(powers - 1, 2 * DOUBT * scatter)) / 2

    into, back = np.swapaxes(axes, 1, 2) @ root, inverse_root @ axes
    sizes = fields.counts[:, None] * (back**2).sum(axis=1)  # of a unit along each axis, in the image
    present = np.einsum("rij,rjk,rik->ri", into, fields.covariance(lit) / unit, into)
    is_seen = powers - 1 > np.maximum(SIGNIFICANT * scatter, FAINTEST)
    certain = np.minimum(signal**2 / (1 + signal), present) * is_seen
    uncertain = np.minimum(signal / (1 + signal), present / signal) * is_seen
    fitted_noise = np.minimum(present, 1) / (1 + signal)
    variances = fields.noise_area * (sizes * np.array([certain, uncertain, fitted_noise])).sum(axis=(1, 2))
    per_light = fields.area / fields.noise_area / fields.typical_light
    return Prior(per_light * np.swapaxes(into, 1, 2) @ (into / signal[..., None]), variances)


def wiener_filter(
    problem: Problem, estimate: Estimate, noise: NoiseSpectrum, priors: Priors, strength: float
) -> None:
    """Filter the object: x -= (H + P)^-1 P x. Descent would take as long to remove the noise as to fit it."""
    light = illumination(problem.operator, estimate)
    for fields, precision in zip(fields_of(problem, estimate, light), priors.precisions, strict=True):
        shrinking = np.linalg.solve(np.array(noise.transfer) + strength * precision, strength * precision)
        fields.subtract(fields.mix((shrinking, fields.spectra)))


def of_eigenvalues(matrices: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """(n, k, k) symmetric matrices, with the function applied to their eigenvalues."""
    values, axes = np.linalg.eigh(matrices)
    return (axes * function(values)[:, None]) @ np.swapaxes(axes, 1, 2)
