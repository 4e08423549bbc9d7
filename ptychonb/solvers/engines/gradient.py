"""Engines that take one step for all frames together."""

from dataclasses import replace

from ...kernels.arrays import blank, descend
from ...kernels.detector import INTENSITY
from ...model.estimate import Estimate, Fit
from ...model.preconditioners import object_preconditioner, probe_preconditioner
from ...model.sweep import Accumulate, Rule
from ..problem import Problem


def gradient_descent(problem: Problem, estimate: Estimate, step: float, plain: bool = False) -> Fit:
    """object -= step sum(conj(probe) chi) / sum |probe|^2, and the same with the two exchanged.

    Plain descent divides by the peak of the last sum, and so is slow wherever the light is weaker.
    """
    operator = problem.operator
    to_object = Accumulate(blank(estimate.object.shape, operator.dtype))
    to_probe = None if problem.fix_probe else Accumulate(blank(estimate.probe.shape, operator.dtype))
    fit = problem.sweep(estimate, to_object, to_probe)
    for_object = object_preconditioner(operator, estimate, plain)
    if to_probe:
        step /= 2  # either could explain the same residual
        descend(estimate.probe, step, probe_preconditioner(operator, estimate, plain), to_probe.into)
    descend(estimate.object[None], step, for_object, to_object.into[None])
    return fit


def wirtinger_flow(problem: Problem, estimate: Estimate, step: float) -> Fit:
    """Plain descent on the intensity loss, whose curvature is larger by the typical bright reading."""
    mean_frame = problem.operator.data.statistics.mean_frame
    step *= mean_frame.sum() / (mean_frame**2).sum()
    return gradient_descent(replace(problem, loss=Rule(INTENSITY)), estimate, step, plain=True)
