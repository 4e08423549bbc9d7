"""The probe in regularised passes: its tails, a long step on its slow part, and a fading of mere noise."""

from dataclasses import replace

import numpy as np
from numpy.fft import fft2, fftfreq, ifft2, ifftshift, rfftfreq

from ...kernels.detector import EXPECTED
from ...kernels.statistics import COUNT, SUM
from ...model.estimate import Estimate
from ...model.filters import filter_image, filtered
from ...model.groups import even_shares
from ...scan.statistics import Statistics
from ..contrast import direct_beam, speckle_px2
from ..problem import Problem
from ..pupil_step import turn_noisy_pupil
from ..state import NoiseSpectrum
from .lens import step_aberrations

LOOSE = 4
"""The overlap at which the pupil takes half a step.

The fewer frames hold the object, the more it follows the pupil, and momentum would swing both up.
"""
MEAN_FRAMES = 800
"""So many frames give the model's mean frame to a few percent, even in the dark field."""


def beam_misfit(statistics: Statistics, estimate: Estimate) -> float:
    """The probe's own misfit to the mean frame, at the best scale. It is large if the probe lacks tails."""
    is_measured = statistics.pixels[COUNT] > 0
    beam, mean = direct_beam(estimate.probe)[is_measured], np.maximum(statistics.mean_frame[is_measured], 0)
    return float(1 - np.sqrt(beam * mean).sum() ** 2 / (beam.sum(dtype=float) * mean.sum(dtype=float) or 1))


def restore_tails(problem: Problem, estimate: Estimate, shares: int = 1) -> None:
    """Scale a far-field probe's spectrum to the mean frame: spectrum *= sqrt(sum y / sum m), over the frames.

    The loss of amplitudes drains the angles that get under a count. The object's steps are the longer there,
    so it would make up for that light, with the scan's own pattern. One of the `shares` can stand for all.
    """
    statistics = problem.operator.data.statistics
    # Only a sweep with a gain or a background sums over each pixel.
    gain = estimate.gain if estimate.gain.size else np.ones_like(statistics.mean_frame)
    count = np.clip(len(estimate.positions_px) // MEAN_FRAMES, 1, shares)
    some = even_shares(estimate.positions_px, int(count), problem.rng)[0]
    expected = problem.measure(replace(estimate, gain=gain), some).pixel_sums[EXPECTED]
    expected *= statistics.frame_totals.sum() / statistics.frame_totals[some].sum()
    seen = np.maximum(statistics.pixels[SUM], 0)
    factor = np.sqrt((seen + statistics.one_count) / (expected + statistics.one_count))
    estimate.probe[...] = filtered(estimate.probe, ifftshift(factor))


def regularise_probe(
    problem: Problem, estimate: Estimate, gradient: np.ndarray, step: float, noise: NoiseSpectrum
) -> None:
    """After the probe's plain step, take the long step on its phase, and fade what is mere noise.

    A fading is in proportion to the step, as is the data's pull against it.
    """
    if problem.aperture:
        step_aberrations(problem.aperture, estimate, gradient, step)
    elif problem.operator.scan.geometry.propagation == "far":
        turn_noisy_pupil(estimate, gradient, step * noise.overlap / (noise.overlap + LOOSE), noise.variance)
        _fade_unlit_places(estimate, noise.variance, step)
        if estimate.background.size and not noise.is_pedestal:
            _fade_unseen_angles(estimate, noise.variance, step)


def _fade_unlit_places(estimate: Estimate, variance: float, step: float) -> None:
    """Fade the places in the window where the probe, over a speckle's width, is fainter than its own noise.

    A weak object hardly fixes the spectrum's phase, whose noise would so spread the probe over the window.
    """
    intensity, norm, area_px2 = estimate.probe_intensity, estimate.probe_norm, speckle_px2(estimate.probe)
    frequency2 = np.add.outer(fftfreq(intensity.shape[0]) ** 2, rfftfreq(intensity.shape[1]) ** 2)
    filter_image(intensity, np.exp(-2 * np.pi**2 * area_px2 * frequency2))
    scatter = variance / (len(estimate.positions_px) * area_px2)
    estimate.probe *= 1 - step * scatter / (np.maximum(intensity, 0) + step * scatter + 1e-30)
    estimate.probe *= norm / estimate.probe_norm


def _fade_unseen_angles(estimate: Estimate, variance: float, step: float) -> None:
    """Fade the angles that are fainter than the mean frame's noise. They would take over the background."""
    spectrum = fft2(estimate.probe, norm="ortho")
    intensity = (np.abs(spectrum) ** 2).sum(axis=0)
    scatter = 2 * np.sqrt(
        variance * ifftshift(np.maximum(estimate.background, 0)) / len(estimate.positions_px)
    )
    estimate.probe[...] = ifft2(spectrum * (intensity / (intensity + step * scatter + 1e-30)), norm="ortho")
