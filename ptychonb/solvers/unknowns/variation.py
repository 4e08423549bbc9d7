"""A probe that changes along the scan: shared components, and a few numbers for each frame.

That is orthogonal probe relaxation (Odstrcil and others 2016), but with most components known. A frame has
six numbers: the beam's tilt and place along rows and columns, its focus, and the weight of one shape that is
learnt. A tilt of one detector pixel is far from linear, so the kernel applies that exactly.
"""

import numpy as np
from numpy.fft import fft2, fftfreq, ifft2

from ...kernels.variation import COMPONENT_CURVATURE, COMPONENT_SLOPE, TILT_CURVATURE, TILT_SLOPE
from ...model.estimate import Estimate, Fit
from ...model.residuals import sample
from ...model.sweep import Sweep
from ...scan.statistics import Statistics
from ..contrast import contrast
from ..problem import Problem
from ..state import State

SHAPE = 3
"""Among the components, after the two of the place and that of the focus."""
STEP = 0.5
"""Of Newton's. The object is answering the same residual."""
DAMPING = 0.1
"""Of the mean curvature. It holds a dark frame's numbers still."""
LEAST_SEEN = 0.02
"""Keeps the steps short under a very weak object."""
FIRST_PASS = 3
"""Before it, the numbers would soak up what the rough object lacks."""
DRIFT_FRAMES = 2
"""The standard deviation of the running mean that tells a drift from jitter."""
DRIFTING = 0.6
"""If that mean holds this share of a number's variance, the rest is taken for the object's doing."""
JITTER_SHRINKS, ALL_SHRINKS = 0.1, 0.05
"""A pass takes the first share off that rest, or else the second off the whole, in the object's favour."""
SAMPLE_PIXELS = 2**18
"""Of the frames that the shape is learnt from."""


def beam_drift_px(statistics: Statistics) -> np.ndarray:
    """(N, 2) the slow part of the frames' centres of mass, along each axis on which it is most of them."""
    drift_px, is_drift = _drift(statistics.deflections_px())
    return np.ascontiguousarray(drift_px * is_drift, float)


def begin_variation(estimate: Estimate, statistics: Statistics) -> None:
    """The tilts start from the beam's drift, and the shape as a change of size."""
    probe, estimate.probe_tilts_px = estimate.probe[0], beam_drift_px(statistics)
    estimate.probe_weights = np.zeros((len(estimate.positions_px), SHAPE + 1))
    estimate.probe_components = np.zeros((SHAPE + 1, *probe.shape), probe.dtype)
    intensity = np.abs(probe) ** 2
    radius2 = sum((k - np.average(k, weights=intensity)) ** 2 for k in np.indices(probe.shape))
    estimate.probe_components[SHAPE] = probe * np.minimum(
        radius2 / np.average(radius2, weights=intensity) - 1, 2
    )
    _follow_probe(estimate)


def vary_probe(problem: Problem, state: State, fit: Fit, step: float) -> None:
    """A Gauss-Newton step for each of each frame's numbers."""
    estimate, sums = state.estimate, fit.frame_sums
    if estimate.probe_weights.size and state.schedule.passes >= FIRST_PASS:
        seen = _seen_shares(problem, estimate)
        tilt_sums = sums[:, TILT_SLOPE:TILT_CURVATURE], sums[:, TILT_CURVATURE:COMPONENT_SLOPE] * seen[:2]
        _descend(estimate.probe_tilts_px, *tilt_sums, step)
        _descend(
            estimate.probe_weights,
            sums[:, COMPONENT_SLOPE::2],
            sums[:, COMPONENT_CURVATURE::2] * seen[2:],
            step,
        )
        _learn_shape(problem, estimate)
        _follow_probe(estimate)


def _seen_shares(problem: Problem, estimate: Estimate) -> np.ndarray:
    """Of the change that each number makes to the wave, the share that a far-field detector sees.

    The rest only turns the phase there, and shows in proportion to what the object scatters.
    """
    probe, count = estimate.probe[0], 2 + len(estimate.probe_components)
    if problem.operator.scan.geometry.propagation != "far":
        return np.ones(count)
    tilts = [1j * (k - np.average(k, weights=np.abs(probe) ** 2)) * probe for k in np.indices(probe.shape)]
    changes, beam = fft2(np.array([*tilts, *estimate.probe_components])), fft2(probe)
    radial = (changes * np.exp(-1j * np.angle(beam))).real
    direct = (radial**2).sum(axis=(1, 2)) / ((np.abs(changes) ** 2).sum(axis=(1, 2)) + 1e-30)
    return np.minimum(direct + 2 * contrast(estimate) + LEAST_SEEN, 1)


def _descend(numbers: np.ndarray, slopes: np.ndarray, curvatures: np.ndarray, step: float) -> None:
    step = min(step, 1) ** 0.5
    numbers -= STEP * step * slopes / (curvatures + DAMPING * curvatures.mean(axis=0) + 1e-30)
    numbers -= numbers.mean(axis=0)  # the probe itself has that
    drift, is_drift = _drift(numbers)
    numbers -= step * np.where(is_drift, JITTER_SHRINKS * (numbers - drift), ALL_SHRINKS * numbers)


def _learn_shape(problem: Problem, estimate: Estimate) -> None:
    """A step of descent on a few frames, damped while the weights are too small to show the shape."""
    few, theirs = sample(problem.operator, estimate, SAMPLE_PIXELS)
    gradient, shape = np.zeros_like(estimate.probe_components), estimate.probe_components[SHAPE]
    few.sweep(theirs, Sweep(problem.loss, components=gradient))
    curvature = (theirs.probe_weights[:, SHAPE] ** 2 + DAMPING * contrast(estimate)).sum() + 1e-30
    shape -= problem.operator.comm.broadcast(STEP * gradient[SHAPE] / curvature)
    size = np.sqrt((np.abs(shape) ** 2).sum()) / estimate.probe_norm or 1
    shape /= size
    estimate.probe_weights[:, SHAPE] *= size


def _follow_probe(estimate: Estimate) -> None:
    """The known components: the probe's change with a move of one pixel, and with its focus."""
    spectrum = fft2(estimate.probe[0])
    power, frequencies = np.abs(spectrum) ** 2, np.meshgrid(*map(fftfreq, spectrum.shape), indexing="ij")
    down, across = (2 * np.pi * (f - np.average(f, weights=power)) for f in frequencies)
    curve = down**2 + across**2 - np.average(down**2 + across**2, weights=power)
    estimate.probe_components[:SHAPE] = ifft2(-1j * np.array([down, across, curve]) * spectrum)


def _drift(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of (N, columns): the running mean, and for each column whether that is most of it."""
    lags = np.arange(-3 * DRIFT_FRAMES, 3 * DRIFT_FRAMES + 1)
    shares = np.exp(-0.5 * (lags / DRIFT_FRAMES) ** 2)
    padded = np.pad(series, ((lags[-1], lags[-1]), (0, 0)), "reflect", reflect_type="odd")
    drift = np.array([np.convolve(column, shares / shares.sum(), "valid") for column in padded.T]).T
    return drift, (series - drift).var(axis=0) < (1 - DRIFTING) * series.var(axis=0)
