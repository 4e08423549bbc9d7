"""One pass on the amplitude loss || sqrt(y) - |S object| ||^2, with a given step.

Below, chi is a frame's residual wave, S x - sqrt(y) S x / |S x|, propagated back to the sample.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..kernels.sample import Weight
from ..operator import Estimate, Fit, Operator

ALPHA = 0.4
PROBE_BATCH = 2
"""The probe moves by the mean of this many frames' updates, which is steadier than frame by frame."""


@dataclass(frozen=True)
class Problem:
    operator: Operator
    rng: np.random.Generator
    fix_probe: bool = False
    refine_positions: bool = False


Engine = Callable[[Problem, Estimate, float], Fit]


def gradient_descent(problem: Problem, estimate: Estimate, step: float) -> Fit:
    """object -= step sum(conj(probe) chi) / sum |probe|^2, and the same with the two exchanged."""
    operator = problem.operator
    object_gradient = np.zeros_like(estimate.object)
    probe_gradient = None if problem.fix_probe else np.zeros_like(estimate.probe)
    fit = operator.sweep(
        estimate,
        into_object=object_gradient,
        into_probe=probe_gradient,
        position_slopes=problem.refine_positions,
    )
    object_gradient *= operator.preconditioner(estimate)
    if probe_gradient is not None:
        step /= 2  # either could explain the same residual
        estimate.probe -= step * probe_gradient * operator.probe_preconditioner(estimate)
    estimate.object -= step * object_gradient
    return fit


def rpie(problem: Problem, estimate: Estimate, step: float) -> Fit:
    """For each frame in random order (Maiden, Johnson and Li, Optica 4, 736, 2017):

    object -= step conj(probe) chi / ((1 - alpha) |probe|^2 + alpha max |probe|^2)
    probe  -= step conj(object) chi / max |object|^2
    """
    operator = problem.operator
    # Threads that work on the same pixels at once would each correct the same error.
    crowd = 1 + (operator.threads - 1) * estimate.probe[0].size / estimate.object.size
    object_step, probe_step = step * min(1, 2 / crowd), 0.75 * step * min(1, 2 / operator.threads)
    # A dark window of a spectrum says little about the pupil, so it is not scaled up to its own peak.
    object_peak = 0 if operator.pupil is None else np.abs(estimate.object).max() ** 2
    return operator.sweep(
        estimate,
        order=problem.rng.permutation(len(operator.scan)),
        into_object=estimate.object,
        into_probe=None if problem.fix_probe else estimate.probe,
        object_weight=Weight(-object_step, ALPHA, estimate.probe_intensity.max()),
        probe_weight=Weight(-probe_step / PROBE_BATCH, 1, object_peak),
        probe_batch=PROBE_BATCH,
        position_slopes=problem.refine_positions,
    )


ENGINES: dict[str, Engine] = {"rpie": rpie, "gd": gradient_descent}
