"""The probe in a regularised pass: a long step on its slow part, and a fading of what is only noise."""

import numpy as np
from numpy.fft import fft2, fftfreq, ifft2, ifftshift, rfftfreq

from ...model.estimate import Estimate
from ...model.filters import filter_image
from ..contrast import speckle_px2
from ..problem import Problem
from ..pupil_step import turn_pupil
from ..state import NoiseSpectrum
from .lens import step_aberrations

LOOSE = 4
"""The overlap at which the pupil takes half a step.

The fewer frames hold the object, the more it follows the pupil, and momentum would swing both up.
"""


def regularise_probe(
    problem: Problem, estimate: Estimate, gradient: np.ndarray, step: float, noise: NoiseSpectrum
) -> None:
    """After its plain step. A fading follows the step, as does the data's pull against it."""
    if problem.aperture:
        step_aberrations(problem.aperture, estimate, gradient, step)
    elif problem.operator.scan.geometry.propagation == "far":
        turn_pupil(estimate, gradient, step * noise.overlap / (noise.overlap + LOOSE), noise.variance)
        _fade_unlit_places(estimate, noise.variance, step)
        if estimate.background.size:
            _fade_unseen_angles(estimate, noise.variance, step)


def _fade_unlit_places(estimate: Estimate, variance: float, step: float) -> None:
    """Those of the window where the probe, over a speckle's width, is fainter than its own noise.

    A weak object hardly fixes the spectrum's phase, whose noise would so spread the probe over the window.
    """
    intensity, norm, area_px2 = estimate.probe_intensity, estimate.probe_norm, speckle_px2(estimate.probe)
    frequency2 = np.add.outer(fftfreq(intensity.shape[0]) ** 2, rfftfreq(intensity.shape[1]) ** 2)
    filter_image(intensity, np.exp(-2 * np.pi**2 * area_px2 * frequency2))
    scatter = variance / (len(estimate.positions_px) * area_px2)
    estimate.probe *= 1 - step * scatter / (np.maximum(intensity, 0) + step * scatter + 1e-30)
    estimate.probe *= norm / estimate.probe_norm


def _fade_unseen_angles(estimate: Estimate, variance: float, step: float) -> None:
    """Those that are fainter than the mean frame's noise. They would take over the background."""
    spectrum = fft2(estimate.probe, norm="ortho")
    intensity = (np.abs(spectrum) ** 2).sum(axis=0)
    scatter = 2 * np.sqrt(
        variance * ifftshift(np.maximum(estimate.background, 0)) / len(estimate.positions_px)
    )
    estimate.probe[...] = ifft2(spectrum * (intensity / (intensity + step * scatter + 1e-30)), norm="ortho")
