"""Engines that take one step for all frames together."""

from dataclasses import replace

import numpy as np

from ...kernels.arrays import blank, descend
from ...kernels.detector import INTENSITY
from ...model.estimate import Estimate, Fit
from ...model.preconditioners import object_preconditioner, probe_preconditioner
from ...model.sweep import Accumulate, Rule
from ...scan.statistics import typical_intensity
from ..problem import Problem

Gradients = tuple[Fit, np.ndarray, np.ndarray | None]
"""The fit, and the loss's gradients in the object and, unless that is fixed, in the probe."""


def gradient_descent(problem: Problem, estimate: Estimate, step: float, plain: bool = False) -> Fit:
    """object -= step sum(conj(probe) chi) / sum |probe|^2, and the same with the two exchanged.

    Plain descent divides by the peak of the last sum, and so is slow wherever the light is weaker.
    """
    fit, of_object, of_probe = gradients(problem, estimate)
    for_object = object_preconditioner(problem.operator, estimate, plain)
    if of_probe is not None:
        step /= 2  # either could explain the same residual
        is_pupil = problem.operator.pupil is not None  # a spectrum's light is too uneven to divide by
        descend(
            estimate.probe,
            step,
            probe_preconditioner(problem.operator, estimate, plain or is_pupil),
            of_probe,
        )
    descend(estimate.object[None], step, for_object, of_object[None])
    return fit


def gradients(problem: Problem, estimate: Estimate, frames: np.ndarray | None = None) -> Gradients:
    """Sweep over these frames, or all, for the loss's gradients. The estimate does not change."""
    to_object = Accumulate(blank(estimate.object.shape, problem.operator.dtype))
    to_probe = None if problem.fix_probe else Accumulate(blank(estimate.probe.shape, problem.operator.dtype))
    return (
        problem.sweep(estimate, to_object, to_probe, frames),
        to_object.into,
        to_probe.into if to_probe else None,
    )


def wirtinger_flow(problem: Problem, estimate: Estimate, step: float) -> Fit:
    """Plain descent on the intensity loss, whose curvature is larger by the typical bright reading."""
    step /= typical_intensity(problem.operator.data.statistics.mean_frame)
    return gradient_descent(replace(problem, loss=Rule(INTENSITY)), estimate, step, plain=True)
