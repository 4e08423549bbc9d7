"""The spectral start of Valzania, Dong and Gigan (arXiv:2007.14139): power iterations on Z = S^H T(y) S."""

from collections.abc import Iterator

import numpy as np

from ..kernels.detector import OPTIMAL
from ..operator import Estimate, Fit, Operator

BETA = 0.5
SHIFT = 0.7
WORTHWHILE = 0.01
"""Go on while a pass lowers the misfit by this fraction."""


def power_iterations(operator: Operator, estimate: Estimate, most: int) -> Iterator[Fit]:
    """x <- phase(Z x / D + shift x). Leaves the iterate that fits best, which may be the start.

    Without D, the iterates drift to the best-lit pixels; without the shift, dim pixels flip sign. Keeping
    only the phase makes each iterate a candidate object, whose misfit the next pass measures for free.
    """
    light, inverse_light = operator.illumination(estimate), operator.preconditioner(estimate)
    is_spectrum = operator.scan.geometry.propagation == "fourier"
    best, best_misfit = estimate.object, np.inf
    for count in range(most + 1):
        z = np.zeros_like(estimate.object) if count < most else None  # the last iterate is only measured
        fit = operator.sweep(estimate, OPTIMAL, beta=BETA, into_object=z)
        worthwhile = fit.best_misfit < (1 - WORTHWHILE) * best_misfit
        if fit.best_misfit < best_misfit:
            best, best_misfit = estimate.object * fit.best_factor, fit.best_misfit
        estimate.object = best
        if z is None:
            return
        yield fit
        if not worthwhile or not z.any():
            return
        z *= inverse_light
        if is_spectrum:  # its modulus is anything but flat
            estimate.object = z / np.linalg.norm(z) + SHIFT * best / np.linalg.norm(best)
        else:
            z /= np.average(np.abs(z), weights=light)
            estimate.object = np.exp(1j * np.angle(z + SHIFT * best / np.abs(best)))
