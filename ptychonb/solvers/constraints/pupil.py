"""In Fourier ptychography, the objective passes nothing beyond its numerical aperture."""

from ...model.estimate import Estimate
from ..problem import Problem


def keep_in_pupil(problem: Problem, estimate: Estimate) -> None:
    if problem.operator.pupil is not None and not problem.fix_probe:
        estimate.probe *= problem.operator.pupil
