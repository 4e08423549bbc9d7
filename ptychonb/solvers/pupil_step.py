"""A long step on the phase of a far-field probe's spectrum.

The frames hold the spectrum's modulus in all their light, but its phase only in what the object scatters. An
ordinary step, which must suit the modulus, is so too short for the phase by the object's contrast, and a
structured beam takes a hundred passes to find. This one divides by the phase's own curvature.
"""

import numpy as np
from numpy.fft import fft2, ifft2

from ..model.estimate import Estimate, Fit
from ..model.filters import polar
from ..model.sweep import Accumulate
from .contrast import contrast
from .engines import Engine
from .problem import Problem

STEP = 0.5
"""Of Newton's: the object is moving too."""
MOST_RAD = 1.0
"""In one step, beyond which the curvature says nothing."""
SURE_RAD = 0.03
"""A phase that the noise leaves more uncertain is not hurried toward it."""
DIM = 0.01
"""Of the spectrum's peak intensity. Fainter parts take shorter steps."""


def with_pupil_step(engine: Engine, problem: Problem, estimate: Estimate, step: float) -> Fit:
    """A pass of the engine, and then that step."""
    fit, gradient = engine(problem, estimate, step), np.zeros_like(estimate.probe)
    if not problem.fix_probe:
        problem.sweep(estimate, None, Accumulate(gradient))
        turn_pupil(estimate, gradient)
    return fit


def turn_pupil(estimate: Estimate, gradient: np.ndarray, step: float = 1.0, variance: float = 0.0) -> None:
    """`variance` is that of a reading's root. Where it leaves the phase uncertain, the step is held back."""
    spectrum = fft2(estimate.probe, norm="ortho")
    intensity, slope = np.abs(spectrum) ** 2, (spectrum.conj() * fft2(gradient, norm="ortho")).imag
    seen = contrast(estimate) + _mixed_share(estimate.probe_tilts_px)
    curvature = (intensity + DIM * intensity.max()) * (len(estimate.positions_px) * seen + 1e-9)
    turn = np.clip(step * STEP * slope / (curvature + variance / SURE_RAD**2), -MOST_RAD, MOST_RAD)
    estimate.probe[...] = ifft2(spectrum * polar(1, -turn), norm="ortho")


def _mixed_share(tilts_px: np.ndarray) -> float:
    """Of a pixel's light. A tilt by part of a pixel mixes it with its neighbours', which shows its phase."""
    return 1 - float(np.mean(np.sinc(tilts_px - tilts_px.round()).prod(axis=1) ** 2)) if tilts_px.size else 0
