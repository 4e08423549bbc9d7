"""A long step on the two phases that near-field frames hardly show: see `Fringes`.

A pass mends only about the share of an error that the frames show, which for the object's largest
features is a thousandth. So long a step needs the exact gradient: the pass's own change is too noisy.
"""

from dataclasses import replace

import numpy as np

from ..model.blocks import block_sums, enlarged_rows, grid_for
from ..model.estimate import Estimate, Fit
from ..model.filters import filter_image, filtered, inner, polar
from ..model.fringes import Fringes
from ..model.operator import Operator
from ..model.preconditioners import illumination
from ..scan.statistics import typical_intensity
from .engines import Engine
from .engines.gradient import gradients
from .problem import Problem
from .state import State

LEAST_SHARE = 1e-4
"""Added to each frequency's share that the frames show, before dividing: a ramp shows not at all."""
DIM = 0.5
"""The share of the typical light that is added to the light before dividing by it."""
BLOCKS = 2
"""The blocks of the object's phase across the first Fresnel zone. The pass mends all that is finer."""
SHORT_OF_BEST = 0.8
"""The share of the best length that the step takes, for momentum follows it."""
LONGEST = 4
"""The longest step, over the length that the parabola is measured at.

At a low dose the best is far longer, for noise inflates the shares. But under an even beam that fits noise.
"""
PASSES_PER_STEP = 2
"""A step takes two sweeps. With more passes between them, the run would end before they have arrived."""


def with_near_field_step(
    engine: Engine, fringes: Fringes, state: State, problem: Problem, estimate: Estimate, step: float
) -> Fit:
    """A pass of the engine and, if it is due, the long step, as far as a parabola through the loss says."""
    fit, problem = engine(problem, estimate, step), replace(problem, refine_positions=False)
    if state.schedule.passes % PASSES_PER_STEP:
        return fit
    before, of_object, of_probe = gradients(problem, estimate)
    turns: list[_ObjectTurn | _ProbeTurn] = []
    if state.schedule.regularised is None:  # or else the object's own steps know their curvature
        turns.append(_ObjectTurn(problem.operator, fringes, estimate, of_object))
    if of_probe is not None:
        turns.append(_ProbeTurn(problem.operator, fringes, estimate, of_probe))
    del of_object

    for turn in turns:
        turn.make(1.0)
    slope = 2 * sum(turn.slope for turn in turns) / problem.operator.data.statistics.total
    curvature = 2 * (problem.measure(estimate).loss - before.loss - slope)
    if slope < 0 < curvature:
        for turn in turns:
            turn.make(min(-SHORT_OF_BEST * slope / curvature, LONGEST) - 1)
    return fit


class _ObjectTurn:
    """The long step on the object: object *= exp(i phase). Making one overwrites the gradient."""

    def __init__(
        self, operator: Operator, fringes: Fringes, estimate: Estimate, gradient: np.ndarray
    ) -> None:
        self._object = obj = estimate.object
        self._pitch = pitch = max(int(np.sqrt(fringes.reach_px2.min()) / BLOCKS), 1)
        grid = grid_for(obj.shape, pitch)
        np.multiply(np.conjugate(gradient, out=gradient), obj, out=gradient)
        slopes = -block_sums(gradient.imag, pitch, grid)
        intensity = np.square(np.abs(obj, out=gradient.real), out=gradient.real)
        intensity *= illumination(operator, estimate)
        self._phase = _descent(slopes, block_sums(intensity, pitch, grid), fringes.object_share(grid, pitch))
        self.slope = inner(self._phase, slopes)

    def make(self, length: float) -> None:
        for rows, phase in enlarged_rows(self._phase, self._pitch, self._object.shape):
            self._object[rows] *= polar(1, length * phase)


class _ProbeTurn:
    """The long step on the phase of the probe's wave at the detector."""

    def __init__(
        self, operator: Operator, fringes: Fringes, estimate: Estimate, gradient: np.ndarray
    ) -> None:
        shape, self._probe = operator.scan.frame_shape, estimate.probe
        self._transfer = operator.scan.geometry.transfer(shape).astype(operator.dtype)
        self._waves = filtered(estimate.probe, self._transfer)
        slopes = (filtered(gradient, self._transfer) * self._waves.conj()).imag.sum(axis=0)
        light = (np.abs(self._waves) ** 2).sum(axis=0)
        light *= operator.data.statistics.total / light.sum(dtype=float)
        self._phase = _descent(slopes, light, fringes.probe_share(shape))
        self.slope = inner(self._phase, slopes)

    def make(self, length: float) -> None:
        self._waves *= polar(1, length * self._phase)
        self._probe[...] = filtered(self._waves, self._transfer.conj())


def _descent(slopes: np.ndarray, light: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The step's phase: -G light^-1 G slopes, where G^2 = 1 / share - 1 leaves to the pass what that can do.

    With the light outside, its speckles would make the step rough.
    """
    phase, gain = -slopes, np.sqrt(np.maximum(1 / (share + LEAST_SHARE) - 1, 0), dtype=slopes.dtype)
    gain[0, 0] = 0  # an even phase has no slope but rounding's
    filter_image(phase, gain)
    phase /= light + DIM * typical_intensity(light)
    filter_image(phase, gain)
    return phase
