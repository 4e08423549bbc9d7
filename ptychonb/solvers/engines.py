"""One pass on the amplitude loss || sqrt(y) - |S object| ||^2, with a given step.

Below, chi is a frame's residual wave, S x - sqrt(y) S x / |S x|, propagated back to the sample.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..estimate import Estimate, Fit
from ..kernels.arrays import blank, descend
from ..kernels.detector import AMPLITUDE, INTENSITY
from ..kernels.sample import Weight
from ..operator import Operator


@dataclass(frozen=True)
class Problem:
    operator: Operator
    rng: np.random.Generator
    fix_probe: bool = False
    refine_positions: bool = False
    rule: int = AMPLITUDE
    """Which loss: that of amplitudes, or POISSON."""
    may_add_background: bool = False

    def measure(self, estimate: Estimate) -> Fit:
        return self.operator.sweep(estimate, self.rule)


Engine = Callable[[Problem, Estimate, float], Fit]


def gradient_descent(problem: Problem, estimate: Estimate, step: float, plain: bool = False) -> Fit:
    """object -= step sum(conj(probe) chi) / sum |probe|^2, and the same with the two exchanged.

    Plain descent divides by the peak of the last sum, and so is slow wherever the light is weaker.
    """
    operator = problem.operator
    object_gradient = blank(estimate.object.shape, operator.dtype)
    probe_gradient = None if problem.fix_probe else blank(estimate.probe.shape, operator.dtype)
    fit = operator.sweep(
        estimate,
        problem.rule,
        into_object=object_gradient,
        into_probe=probe_gradient,
        position_slopes=problem.refine_positions,
    )
    for_object = operator.preconditioner(estimate, plain)
    if probe_gradient is not None:
        step /= 2  # either could explain the same residual
        descend(estimate.probe, step, operator.probe_preconditioner(estimate, plain), probe_gradient)
    descend(estimate.object[None], step, for_object, object_gradient[None])
    return fit


def wirtinger_flow(problem: Problem, estimate: Estimate, step: float) -> Fit:
    """Plain descent on the intensity loss, whose curvature is larger by the typical bright reading."""
    mean_frame = problem.operator.survey.mean_frame
    step *= mean_frame.sum() / (mean_frame**2).sum()
    return gradient_descent(replace(problem, rule=INTENSITY), estimate, step, plain=True)


def pie(
    problem: Problem,
    estimate: Estimate,
    step: float,
    alpha: float,
    tapered: bool = False,
    steady_probe: bool = False,
) -> Fit:
    """For each frame in random order (Maiden, Johnson and Li, Optica 4, 736, 2017):

    object -= step conj(probe) chi / ((1 - alpha) |probe|^2 + alpha max |probe|^2)
    probe  -= step conj(object) chi / max |object|^2

    That is rPIE. ePIE has alpha = 1; the original PIE has a tiny alpha, and tapers by |probe| / max |probe|.
    """
    operator, peak = problem.operator, estimate.probe_peak
    averaged = 2 if steady_probe else 1  # the probe takes the mean of this many frames' updates
    # Threads that work on the same pixels at once would each correct the same error.
    crowd = 1 + (operator.threads - 1) * estimate.probe[0].size / estimate.object.size
    object_step, probe_step = step * min(1, 2 / crowd), 0.75 * step * min(1, averaged / operator.threads)
    saved_up = 1
    if steady_probe and operator.pupil is None:  # every frame moves it, so a long scan can afford small steps
        damping = min(1, 10 / np.sqrt(len(operator.scan)))
        probe_step *= damping
        if operator.threads > 1:  # small steps can wait, and then fewer have to pass between cores
            most = len(operator.scan) / (64 * averaged * operator.threads)  # all together, a 64th of a pass
            saved_up = max(int(min(1 / (step * damping), most, 8)), 1)
    probe_weight = Weight(-probe_step / averaged, alpha=1, peak=0)
    if operator.pupil is not None:
        # A spectrum's peak would leave only zero frequency a say, and a dark window's own peak too much.
        probe_weight = Weight(probe_weight.step, 1e-3, np.abs(estimate.object).max() ** 2)
    return operator.sweep(
        estimate,
        problem.rule,
        order=problem.rng.permutation(len(operator.scan)),
        into_object=estimate.object,
        into_probe=None if problem.fix_probe else estimate.probe,
        object_weight=Weight(-object_step, alpha, peak, taper=tapered / np.sqrt(peak)),
        probe_weight=probe_weight,
        probe_batch=averaged * saved_up,
        position_slopes=problem.refine_positions,
    )


rpie = partial(pie, alpha=0.4, steady_probe=True)

ENGINES: dict[str, Engine] = {
    "rpie": rpie,
    "epie": partial(pie, alpha=1),
    "pie": partial(pie, alpha=1e-3, tapered=True),
    "gd": gradient_descent,
    "wirtinger": wirtinger_flow,
}
