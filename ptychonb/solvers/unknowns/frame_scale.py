"""Each frame's intensity."""

import numpy as np

from ...kernels.detector import ERROR, POISSON, SCALE_SLOPE, SIGNAL
from ...model.estimate import Fit
from ...scan import Scan
from ...scan.scan import led_radii
from ..problem import Problem
from ..state import State

FIRST_PASS = 3
"""The first pass that fits the factors. Earlier, they would take the object's absorption for the source's."""
MOST_CHANGE = 1.25
"""The largest ratio by which one pass changes a factor. The object has to follow."""
EDGE = (0.95, 1.1)
"""Between these radii, in apertures, an LED's frame shows the pupil's edge more than the LED's brightness."""
FULL_STEP = 0.25
"""Under a smaller step of the engine the LEDs slow down too, or they would outrun the spectrum."""
LEAK = 0.3
"""The share of the LEDs' trend across the array that a pass takes out.

On simulated arrays, 0.1 to 0.3 give the same images.
"""
OUTLIER = 0.5
"""An LED whose log brightness is so far off the trend, as a dead one's is, has half a say in it."""


def scale_frames(problem: Problem, state: State, fit: Fit, step: float) -> None:
    """Move each frame's factor half of the way to its best, under the loss that the object is fitted by.

    The loss of amplitudes misses lone counts. Beside the likelihood, it would go on dimming faint frames.
    """
    scale, totals = state.estimate.frame_scale, problem.operator.data.statistics.frame_totals
    if scale.size and state.schedule.passes >= FIRST_PASS:
        signal, slope = fit.frame_sums[:, SIGNAL], fit.frame_sums[:, SCALE_SLOPE]
        if problem.loss.kind != POISSON:
            slope = (signal - totals + fit.frame_sums[:, ERROR]) / 2  # sum m - sqrt(m y)
        excess = np.divide(slope, signal, np.zeros_like(scale), where=signal > 0)
        change = np.clip(1 - excess, 1 / MOST_CHANGE, MOST_CHANGE)
        if problem.operator.pupil is None:
            scale *= change
        else:
            _scale_leds(scale, change, problem, min(step / FULL_STEP, 1))
        scale /= np.average(scale, weights=totals)


def is_on_edge(scan: Scan) -> np.ndarray:
    """(N,) whether each LED of a Fourier scan lies on the pupil's edge."""
    radii = led_radii(scan)
    return (radii > EDGE[0]) & (radii < EDGE[1])


def _scale_leds(scale: np.ndarray, change: np.ndarray, problem: Problem, share: float) -> None:
    """Make a share of the change, but hold back what the frames cannot tell from the spectrum or the pupil.

    A slope of log brightness across the array is the same as opposite slopes of those two, and a bowl is
    nearly the same as a sharper image. The model's errors would drive both without end, so they leak away.
    A step from the bright field to the dark one is free: the two are often exposed differently.
    """
    scan, is_lit = problem.operator.scan, problem.operator.data.statistics.frame_totals > 0
    places, on_edge = scan.positions_m.T / (scan.geometry.numerical_aperture or 1), is_on_edge(scan)
    squares, logs = (places**2).sum(axis=0), np.log(np.maximum(scale, 1e-30))
    trends, is_dark, counts = np.array([*places, squares]), squares > 1, is_lit & ~on_edge
    if not counts.any():
        return
    factors = _robust_fit(np.array([*trends, is_dark, np.ones_like(logs)]), logs, counts)
    logs += share * (np.log(change) - LEAK * np.einsum("t,tn", factors[:3], trends))
    # The pupil must take up its edge's shade if it can. A factor would blow up the frame's scattered light.
    if not problem.fix_probe:
        bright = np.median(logs[counts & ~is_dark if (counts & ~is_dark).any() else counts])
        dark = bright + factors[2] + factors[3]
        logs[on_edge] = np.clip(logs[on_edge], min(bright, dark), max(bright, dark))
    np.exp(logs, out=scale)


def _robust_fit(terms: np.ndarray, values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The factors on (T, N) terms whose sum is nearest to the (N,) values that count."""
    weights, ridge = counts.astype(float), 1e-6 * np.eye(len(terms))  # a small array cannot tell all apart
    for _ in range(3):
        normal = np.einsum("sn,tn,n", terms, terms, weights) + ridge
        factors = np.linalg.solve(normal, np.einsum("tn,n,n", terms, values, weights))
        weights = counts / (1 + ((values - np.einsum("t,tn", factors, terms)) / OUTLIER) ** 2)
    return factors
