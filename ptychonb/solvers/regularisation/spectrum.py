"""In Fourier ptychography, the parts of the spectrum that hold more noise than signal fade.

The prior is Gaussian, with a power S at each frequency. If the root of a reading has a variance v, a step on
the loss so ends with

    spectrum /= 1 + step 2 v / (S |pupil|^2)

S is the power that the spectrum now has nearby, but no less than sharp edges would give it. Faint detail that
has once faded would otherwise never return.
"""

import logging
from dataclasses import dataclass

import numpy as np

from ...kernels.detector import ERROR
from ...model.blocks import block_sums, enlarged_rows, grid_for
from ...model.estimate import Estimate, Fit
from ...model.preconditioners import illumination, overlap_of
from ...scan.statistics import Statistics, typical_intensity
from ..engines import Engine
from ..problem import Problem

log = logging.getLogger(__name__)

NOISY = (0.005, 0.01)
"""The noise's shares of the image's variance between which fading sets in. It costs a little contrast."""
BLOCKS = 4
"""The blocks, across the pupil's radius, over which the spectrum's power is averaged."""
LEAST_PITCH_PX = 4
"""The side of the smallest block whose power is a fair mean."""
POROD = 3
"""The power of sharp edges falls as this power of the frequency."""


@dataclass
class Fading:
    """An engine whose passes end by fading. Without a strength, it takes 1 if noise shows in the image."""

    engine: Engine
    strength: float | None
    graininess: float
    """The frames' variance from pixel to pixel: v, and any detail that is as fine."""
    is_batch: bool
    """Whether one step serves all frames. That is shorter than a step for each, by their overlap."""
    has_logged: bool = False

    def __call__(self, problem: Problem, estimate: Estimate, step: float) -> Fit:
        fit, operator, beam = self.engine(problem, estimate, step), problem.operator, estimate.probe_intensity
        light, level = illumination(operator, estimate), typical_intensity(beam)
        noise = self._variance(operator.data.statistics, estimate, fit) / level
        strength = self.strength or _needed(estimate.object, noise * np.count_nonzero(light > level / 2))
        if strength > 0:
            if not (self.strength or self.has_logged):
                log.info("noise shows in the image, so it is regularised (--regularise 0 prevents that)")
                self.has_logged = True
            pull = 2 * strength * step * noise / (overlap_of(light, beam) if self.is_batch else 1)
            radii_px = (operator.scan.geometry.numerical_aperture or 1) / operator.scan.pixel_size_m
            _fade(estimate.object, pull, radii_px)
        return fit

    def _variance(self, statistics: Statistics, estimate: Estimate, fit: Fit) -> float:
        """v, for an LED of unit brightness. The residuals bound it too, but they hold the model's errors."""
        is_lit = statistics.frame_totals > 0
        pixels = statistics.frame_totals[is_lit] / statistics.frame_means[is_lit]
        variances = np.minimum(fit.frame_sums[is_lit, ERROR] / pixels, self.graininess)
        brightness = estimate.frame_scale[is_lit] if estimate.frame_scale.size else 1
        return float(np.median(variances / brightness))


def _needed(spectrum: np.ndarray, noise_power: float) -> float:
    """The strength of fading, from 0 to 1, that the noise's share of the image's variance calls for."""
    power = np.abs(spectrum) ** 2
    return float(np.interp(noise_power / (power.sum(dtype=float) - power.max() + 1e-30), NOISY, (0, 1)))


def _fade(spectrum_inout: np.ndarray, pull: float, radii_px: np.ndarray) -> None:
    """spectrum /= 1 + pull / S. The edges' power is taken at the pupil's radii, which bright frames show."""
    shape, pitch = spectrum_inout.shape, max(int(radii_px.min() / BLOCKS), LEAST_PITCH_PX)
    power = block_sums(np.abs(spectrum_inout) ** 2, pitch, grid_for(shape, pitch)) / pitch**2
    down, across = (
        pitch * (np.arange(n) + 0.5) - side // 2 for n, side in zip(power.shape, shape, strict=True)
    )
    apertures = np.hypot(down[:, None] / radii_px[0], across / radii_px[1]) + 1e-3
    edges = np.average(power * apertures**POROD, weights=np.exp(-((BLOCKS * (apertures - 1)) ** 2)) + 1e-100)
    kept = 1 / (1 + pull / (np.maximum(power, edges / apertures**POROD) + 1e-100))
    kept[np.ix_(np.abs(down) < pitch, np.abs(across) < pitch)] = 1  # the unscattered light
    for rows, factor in enlarged_rows(kept.astype(power.dtype), pitch, shape):
        spectrum_inout[rows] *= factor
