"""A focused beam holds no angles beyond its aperture. Left free, those would take over the dark field."""

from ...model.aperture import from_lens, to_lens
from ...model.estimate import Estimate
from ..problem import Problem


def keep_in_aperture(problem: Problem, estimate: Estimate) -> None:
    if problem.aperture is not None and not problem.fix_probe:
        estimate.probe[...] = from_lens(to_lens(estimate.probe) * problem.aperture.support)
