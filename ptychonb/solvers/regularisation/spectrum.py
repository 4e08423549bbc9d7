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
BLOCKS, LEAST_PITCH_PX = 4, 4
"""In the pupil's radius, and the side of the smallest block whose power is a fair mean."""
POROD = 3
"""The power of sharp edges falls as this power of the frequency."""


@dataclass
class Fading:
    """An engine whose passes end with that. Without a strength, it takes 1 if noise shows in the image."""

    engine: Engine
    strength: float | None
    graininess: float
    """Of the frames: v, and any detail that is as fine."""
    is_batch: bool
    """One step for all frames is shorter than a step for each, by their overlap."""
    _has_begun: bool = False

    def __call__(self, problem: Problem, estimate: Estimate, step: float) -> Fit:
        fit, beam = self.engine(problem, estimate, step), estimate.probe_intensity
        light, level = illumination(problem.operator, estimate), typical_intensity(beam)
        noise = self._variance(problem.operator.data.statistics, estimate, fit) / level
        strength = self.strength or _needed(estimate.object, noise * np.count_nonzero(light > level / 2))
        if strength > 0:
            if not (self._has_begun or self.strength):
                log.info("noise shows in the image, so it is regularised (--regularise 0 prevents that)")
            self._has_begun, overlap = True, overlap_of(light, beam) if self.is_batch else 1
            radius_px = np.sqrt(beam.sum(dtype=float) / (np.pi * level))
            _fade(estimate.object, 2 * strength * step * noise / overlap, radius_px)
        return fit

    def _variance(self, statistics: Statistics, estimate: Estimate, fit: Fit) -> float:
        """For an LED of unit brightness. The residuals bound it too, but they hold the model's errors."""
        is_lit = statistics.frame_totals > 0
        readings = statistics.frame_totals[is_lit] / statistics.frame_means[is_lit]
        variances = np.minimum(fit.frame_sums[is_lit, ERROR] / readings, self.graininess)
        return float(
            np.median(variances / (estimate.frame_scale[is_lit] if estimate.frame_scale.size else 1))
        )


def _needed(spectrum: np.ndarray, noise_power: float) -> float:
    """The strength, from 0 to 1."""
    power = np.abs(spectrum) ** 2
    return float(np.interp(noise_power / (power.sum(dtype=float) - power.max() + 1e-30), NOISY, (0, 1)))


def _fade(spectrum_inout: np.ndarray, pull: float, radius_px: float) -> None:
    """spectrum /= 1 + pull / S. The edges' power is taken at the pupil's radius, which bright frames show."""
    shape, pitch = spectrum_inout.shape, int(np.fmax(radius_px / BLOCKS, LEAST_PITCH_PX))
    power = block_sums(np.abs(spectrum_inout) ** 2, pitch, grid_for(shape, pitch)) / pitch**2
    down, across = (
        pitch * (np.arange(n) + 0.5) - side // 2 for n, side in zip(power.shape, shape, strict=True)
    )
    radii = np.maximum(np.hypot(down[:, None], across), pitch) / radius_px
    edges = np.average(power * radii**POROD, weights=np.exp(-((BLOCKS * (radii - 1)) ** 2)) + 1e-100)
    kept = 1 / (1 + pull / (np.maximum(power, edges / radii**POROD) + 1e-100))
    for rows, factor in enlarged_rows(kept.astype(power.dtype), pitch, shape):
        spectrum_inout[rows] *= factor
