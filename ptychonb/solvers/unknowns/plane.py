"""The plane along the beam in which the probe meets the object.

Propagating the exit wave leaves its far field as bright as it was. Under a beam of few angles, that is nearly
the same as propagating the probe and the object each. So a probe from the wrong plane gives an image out of
focus, which fits almost as well, and which passes hardly sharpen: the probe and the object hold each other.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.fft import fft, fftfreq, ifft, ifftshift

from ...model.estimate import Estimate, Fit
from ...model.filters import polar
from ...model.residuals import sampled_frames
from ..contrast import direct_beam, is_featureless
from ..problem import Problem
from ..state import State

FIRST_PX2, MOST_DOUBLINGS = 3.0, 7
"""The search's first step, as wavelength x distance in square pixels, and how often it may double.

The first step blurs the finest detail by about a pixel.
"""
PIXELS, FEWEST_FRAMES = 2**20, 32
"""The readings, and the fewest frames, that are enough to judge a plane by."""


def refocus(problem: Problem, state: State, fit: Fit, step: float) -> None:
    """After passes 2, 4, 8 and so on, take the probe and the object to the plane that fits best.

    For a thin object in the far field.
    """
    passes, estimate = state.schedule.passes + 1, state.estimate
    if passes < 2 or passes.bit_count() > 1 or not is_featureless(estimate):
        return
    frames, here_px2 = sampled_frames(problem.operator, PIXELS, FEWEST_FRAMES), 0.0
    aspects = problem.focus_aspects

    def go_to(distance_px2: float) -> None:
        nonlocal here_px2
        _propagate(estimate, (distance_px2 - here_px2) * aspects)  # in place, for the object may be large
        here_px2 = distance_px2

    def loss_at(distance_px2: float) -> float:
        go_to(distance_px2)
        return problem.measure(estimate, frames).loss

    best_px2 = _nearest_minimum(cache(loss_at), 0.0)
    if abs(best_px2) > 2 * FIRST_PX2:  # long steps place it only roughly
        best_px2 = _nearest_minimum(cache(loss_at), best_px2)
    go_to(problem.operator.comm.broadcast(best_px2))
    if state.previous:  # or momentum would go as far again
        _propagate(state.previous, here_px2 * aspects)


def _nearest_minimum(loss_at: Callable[[float], float], start: float) -> float:
    """The distance of least loss near `start`: downhill in ever longer steps, then to a parabola's vertex."""
    c, a = sorted((start - FIRST_PX2, start + FIRST_PX2), key=loss_at)
    b = start
    for _ in range(MOST_DOUBLINGS):
        if not loss_at(c) < loss_at(b):
            break
        a, b, c = b, c, 2 * c - start
    if not loss_at(b) < min(loss_at(a), loss_at(c)):
        return b
    left, right = (b - a) * (loss_at(c) - loss_at(b)), (c - b) * (loss_at(a) - loss_at(b))
    return b + ((c - b) * right - (b - a) * left) / (2 * (left + right))


def _propagate(estimate: Estimate, distances_px2: np.ndarray) -> None:
    """Propagate the object and the probe by a distance for each axis.

    The probe goes along its own direction, and so stays in its place.
    """
    beam = ifftshift(direct_beam(estimate.probe / estimate.probe_norm))
    for axis, distance_px2 in zip((-2, -1), distances_px2, strict=True):
        direction = np.average(fftfreq(beam.shape[axis]), weights=beam.sum(axis=-3 - axis))
        _propagate_along(estimate.object, axis, distance_px2, 0.0)
        _propagate_along(estimate.probe, axis, distance_px2, direction)
        _propagate_along(estimate.probe_components, axis, distance_px2, direction)


def _propagate_along(waves_inout: np.ndarray, axis: int, distance_px2: float, direction: float) -> None:
    if waves_inout.size and distance_px2:
        lines = np.moveaxis(waves_inout, axis, -1)
        frequencies = (fftfreq(lines.shape[-1]) - direction + 0.5) % 1 - 0.5
        fft(lines, norm="ortho", out=lines)
        lines *= polar(1, -np.pi * distance_px2 * frequencies**2).astype(lines.dtype)
        ifft(lines, norm="ortho", out=lines)
