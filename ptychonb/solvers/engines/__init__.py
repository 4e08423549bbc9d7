"""An engine makes one pass on the amplitude loss || sqrt(y) - |S object| ||^2, with a given step.

In their equations, chi is a frame's residual wave, S x - sqrt(y) S x / |S x|, propagated back to the sample.
"""

from collections.abc import Callable

from ...model.estimate import Estimate, Fit
from ..problem import Problem
from . import gradient, pie

Engine = Callable[[Problem, Estimate, float], Fit]

ENGINES: dict[str, Engine] = {
    "rpie": pie.rpie,
    "epie": pie.epie,
    "pie": pie.original_pie,
    "gd": gradient.gradient_descent,
    "wirtinger": gradient.wirtinger_flow,
}
