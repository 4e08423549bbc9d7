"""A probe that changes along the scan: shared components, and a few numbers for each frame.

That is orthogonal probe relaxation (Odstrcil and others 2016), but with most components known. A frame has
six numbers: the beam's tilt and place along rows and columns, its focus, and the weight of one shape that is
learnt. A tilt of one detector pixel is far from linear, so the kernel applies that exactly.
"""

import numpy as np
from numpy.fft import fft2, fftfreq, ifft2

from ...kernels.variation import COMPONENT_CURVATURE, COMPONENT_SLOPE, TILT_CURVATURE, TILT_SLOPE
from ...model.estimate import Estimate, Fit
from ...model.moments import centre_and_radii_px, offsets_px
from ...model.residuals import sample
from ...model.sweep import Sweep
from ...scan.statistics import Statistics
from ..contrast import contrast, seen_shares
from ..problem import Problem
from ..state import State
from .bending import bend_to_frames, settle_curvature

SHAPE = 3
"""The index of the learnt shape among the components, after the two of the place and that of the focus."""
STEP = 0.5
"""The share of Newton's step that is taken: the object is answering the same residual."""
DAMPING = 0.1
"""The share of the mean curvature that is added to each frame's. It holds a dark frame's numbers still."""
FIRST_PASS = 3
"""The first pass that fits the frames' numbers. Earlier, they would soak up what the rough object lacks."""
PASSES_PER_BEND = 4
"""The passes between two steps of `bending`, each of which takes two sweeps of its own."""
DRIFT_FRAMES = 2
"""The standard deviation of the running mean that tells a drift from jitter."""
DRIFTING = 0.6
"""If that mean holds this share of a number's variance, the rest is taken for the object's doing."""
JITTER_SHRINKS, ALL_SHRINKS = 0.1, 0.05
"""A pass takes the first share off that rest, or else the second off the whole, in the object's favour."""
SHRINKING_PASSES = 24
"""The tilts shrink only in so many passes.

By then the object has its share, and more would press the beam's turns into its phase.
"""
SAMPLE_PIXELS = 2**18
"""The readings in the sample of frames that the shape is learnt from."""


def beam_drift_px(statistics: Statistics) -> np.ndarray:
    """(N, 2) the slow part of the frames' centres of mass, along each axis on which it is most of them."""
    frames, lit = np.arange(len(statistics.frame_totals)), np.flatnonzero(statistics.frame_totals > 0)
    # A frame without light has no centre of mass, and would pull its neighbours' toward the mean.
    bridged_px = [np.interp(frames, lit, along[lit]) for along in statistics.deflections_px().T]
    drift_px, is_drift = _drift(np.transpose(bridged_px))
    return np.ascontiguousarray(drift_px * is_drift, float)


def begin_variation(estimate: Estimate) -> None:
    """Give an estimate that has its tilts the components, with weights of zero.

    The learnt shape starts as a change of size.
    """
    probe = estimate.probe[0]
    estimate.probe_weights = np.zeros((len(estimate.positions_px), SHAPE + 1))
    estimate.probe_components = np.zeros((SHAPE + 1, *probe.shape), probe.dtype)
    intensity, radius2 = np.abs(probe) ** 2, (_from_centre_px(probe) ** 2).sum(axis=0)
    estimate.probe_components[SHAPE] = probe * np.minimum(
        radius2 / np.average(radius2, weights=intensity) - 1, 2
    )
    _follow_probe(estimate, np.ones(2))  # a rough start: each update renews them


def vary_probe(problem: Problem, state: State, fit: Fit, step: float) -> None:
    """A Gauss-Newton step for each of each frame's numbers, and now and then the long steps of `bending`."""
    estimate, sums, passes = state.estimate, fit.frame_sums, state.schedule.passes
    if not estimate.probe_weights.size or passes < FIRST_PASS:
        return
    turns = 1j * _from_centre_px(estimate.probe[0]) * estimate.probe[0]
    seen = seen_shares(problem.operator, estimate, np.concatenate([turns, estimate.probe_components]))
    tilt_sums = sums[:, TILT_SLOPE:TILT_CURVATURE], sums[:, TILT_CURVATURE:COMPONENT_SLOPE] * seen[:2]
    weight_sums = sums[:, COMPONENT_SLOPE::2], sums[:, COMPONENT_CURVATURE::2] * seen[2:]
    _descend(estimate.probe_tilts_px, *tilt_sums, step, shrinks=passes < SHRINKING_PASSES)
    _descend(estimate.probe_weights, *weight_sums, step, shrinks=True)
    _learn_shape(problem, estimate)
    if passes % PASSES_PER_BEND == 0:
        bend_to_frames(problem, state)
        if not problem.fix_probe:
            settle_curvature(problem, state)
    _follow_probe(estimate, problem.focus_aspects)


def _from_centre_px(mode: np.ndarray) -> np.ndarray:
    return offsets_px(mode, centre_and_radii_px(np.abs(mode) ** 2)[0])


def _descend(
    numbers: np.ndarray, slopes: np.ndarray, curvatures: np.ndarray, step: float, shrinks: bool
) -> None:
    """A damped Newton step on (N, K) numbers, in place, which leaves each column a mean of zero."""
    step = min(step, 1) ** 0.5
    numbers -= STEP * step * slopes / (curvatures + DAMPING * curvatures.mean(axis=0) + 1e-30)
    numbers -= numbers.mean(axis=0)  # the probe itself has that
    if shrinks:
        drift, is_drift = _drift(numbers)
        numbers -= step * np.where(is_drift, JITTER_SHRINKS * (numbers - drift), ALL_SHRINKS * numbers)


def _learn_shape(problem: Problem, estimate: Estimate) -> None:
    """Descend on the learnt shape with a few frames, damped while the weights are too small to show it."""
    few, theirs = sample(problem.operator, estimate, SAMPLE_PIXELS)
    gradient, shape = np.zeros_like(estimate.probe_components), estimate.probe_components[SHAPE]
    few.sweep(theirs, Sweep(problem.loss, components=gradient))
    curvature = (theirs.probe_weights[:, SHAPE] ** 2 + DAMPING * contrast(estimate)).sum() + 1e-30
    shape -= problem.operator.comm.broadcast(STEP * gradient[SHAPE] / curvature)
    size = np.sqrt((np.abs(shape) ** 2).sum()) / estimate.probe_norm or 1
    shape /= size
    estimate.probe_weights[:, SHAPE] *= size


def _follow_probe(estimate: Estimate, focus_aspects: np.ndarray) -> None:
    """Renew the known components: the probe's change with a move of one pixel, and with its focus."""
    spectrum = fft2(estimate.probe[0])
    power, frequencies = np.abs(spectrum) ** 2, np.meshgrid(*map(fftfreq, spectrum.shape), indexing="ij")
    down, across = (2 * np.pi * (f - np.average(f, weights=power)) for f in frequencies)
    curve = focus_aspects[0] * down**2 + focus_aspects[1] * across**2
    curve -= np.average(curve, weights=power)
    estimate.probe_components[:SHAPE] = ifft2(-1j * np.array([down, across, curve]) * spectrum)


def _drift(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The running mean of an (N, K) series, and for each column whether that holds most of its variance."""
    lags = np.arange(-3 * DRIFT_FRAMES, 3 * DRIFT_FRAMES + 1)
    shares = np.exp(-0.5 * (lags / DRIFT_FRAMES) ** 2)
    padded = np.pad(series, ((lags[-1], lags[-1]), (0, 0)), "reflect", reflect_type="odd")
    drift = np.array([np.convolve(column, shares / shares.sum(), "valid") for column in padded.T]).T
    return drift, (series - drift).var(axis=0) < (1 - DRIFTING) * series.var(axis=0)
