"""A long step on the smooth part of a far-field object's phase.

A phase of low frequency f only deflects each frame, by f times its side in pixels, and that changes it
little. So a pass of rPIE mends only the share s / (1 + s) of such an error, with

    s = overlap x roughness x (f x side)^2

where the roughness is the misfit between a frame and itself, one pixel on. This step divides by that share.
"""

import numpy as np
from numpy.fft import fftfreq, rfftfreq

from ..model.blocks import block_sums, enlarged_rows, grid_for
from ..model.estimate import Estimate, Fit
from ..model.filters import filter_image, polar
from ..model.illumination import illumination_map
from ..model.preconditioners import overlap_of
from ..scan.statistics import typical_intensity
from .drift import is_drifting
from .engines import Engine
from .problem import Problem
from .state import State

BLOCKS = 16
"""The blocks of the coarse phase on a side of the probe's window."""
MOST_BLOCKS = 256
"""The most blocks on a side of the object. Beyond that they grow, to a quarter window, to save memory."""
MOST_GAIN = 8.0
"""The longest step, over the pass's own change.

Below such frequencies, the rim and the probe decide how fast an error goes.
"""
FIRST_PASSES = 8
"""So many passes take the step whether or not the phase is drifting."""
UNLIT = 0.02
"""Where the neighbourhood has under this share of the typical weight, the step fades out."""


def with_smooth_step(
    engine: Engine, roughness: np.ndarray, state: State, problem: Problem, estimate: Estimate, step: float
) -> Fit:
    """A pass of the engine, and then phase += (1 - momentum) (the pass's change of it) / (s + 1 / MOST_GAIN).

    Once the phase has arrived, that would just cost time.
    """
    if state.schedule.passes >= FIRST_PASSES and not is_drifting(state.schedule, 0):
        return engine(problem, estimate, step)
    obj, window = estimate.object, estimate.probe.shape[1:]
    pitch = max(min(window) // BLOCKS, min(max(obj.shape) // MOST_BLOCKS, min(window) // 4), 1)
    grid = grid_for(obj.shape, pitch)
    before = block_sums(obj, pitch, grid)
    fit = engine(problem, estimate, step)
    turns = block_sums(obj, pitch, grid) * before.conj()
    del before

    beam = block_sums(estimate.probe_intensity, pitch)
    beam /= beam.max()
    light = illumination_map(beam, estimate.positions_px / pitch, grid)
    turns *= np.minimum(light / typical_intensity(light), 1)
    weights = np.abs(turns)
    change = np.angle(turns * turns.sum().conjugate()) * weights
    unlit = UNLIT * typical_intensity(weights)

    rows, cols = overlap_of(light, beam) * roughness * np.divide(window, pitch) ** 2
    s = np.add.outer(rows * fftfreq(grid[0]) ** 2, cols * rfftfreq(grid[1]) ** 2)
    for image in (change, weights):  # their ratio is a mean over what is lit, also at the rim
        filter_image(image, 1 / (1 + MOST_GAIN * s))
    gain = MOST_GAIN * (1 - state.schedule.momentum)  # which lengthens the step too: both would overshoot
    phase = gain * change / np.maximum(weights, unlit)
    for lines, factor in enlarged_rows(polar(1, phase), pitch, obj.shape):
        obj[lines] *= factor
    return fit
