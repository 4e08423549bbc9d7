"""What a sweep does: the rule at the detector, and where the wave that returns from it goes."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..kernels.detector import AMPLITUDE
from ..kernels.sample import Weight

COUNT_OFFSET = 0.25
"""The default of `Rule.offset`, in counts.

It bounds the pull of a count where the model expects none, and leaves the gradient unbiased.
"""


@dataclass(frozen=True)
class Rule:
    """The real factor by which each pixel of the wave is multiplied at the detector."""

    kind: int = AMPLITUDE
    """One of those in `kernels.detector`."""
    beta: float = 0.0
    """The optimal preprocessing stops at -beta."""
    levels: np.ndarray | None = None
    """(N,) what the preprocessing compares each frame with. By default its mean."""
    offset: float = COUNT_OFFSET
    """What POISSON and RELATIVE add to both reading and model, so that dim pixels have less say. Positive."""
    is_pedestal: bool = False
    """With POISSON: whether the background is a camera's pedestal, which adds nothing to the variance."""
    weights: Callable[[np.ndarray], np.ndarray] | None = None
    """With WEIGHTS: gives the factors from a frame's valid readings. Without it, the readings are those."""
    waves: np.ndarray | None = None
    """With EMIT or INJECT: the (N, modes, H, W) waves to write or to read."""


@dataclass(frozen=True)
class Accumulate:
    """Add the adjoint's result to an array, and leave the estimate alone."""

    into: np.ndarray
    weight: Weight = field(default_factory=Weight)


@dataclass(frozen=True)
class InPlace:
    """Add the adjoint's result to the estimate itself, so that the next frame sees the change, as in PIE."""

    weight: Weight
    batch: int = 1
    """The probe changes after this many frames of a thread."""
    peak_shares: np.ndarray | None = None
    """(S,) each slice's factor on the object's peak, where the beam widens or narrows inside the object."""
    pure_phase: bool = False
    """The object's modulus is held at one."""


@dataclass(frozen=True)
class Leeway:
    """How far a sweep may depart from the exact model, for speed. A varying probe has none."""

    subpixels: int = 0
    """If not zero, positions are rounded to so many steps in a pixel.

    Frames that then have the same fractions are visited in groups, and the probe is shifted once for each.
    """
    shift_error: float = 0.0
    """The share of a far-field probe's light that a shift may get wrong.

    If that allows, the probe is interpolated, and positions are not rounded.
    """


EXACT = Leeway()


@dataclass(frozen=True)
class Sweep:
    """What one sweep is to do. By default, it only measures the fit."""

    rule: Rule = Rule()
    object: Accumulate | InPlace | None = None
    probe: Accumulate | InPlace | None = None
    position_slopes: bool = False
    order: np.ndarray | None = None
    """The frames to visit. By default all."""
    components: np.ndarray | None = None
    """(K, H, W), to which the gradient of the probe's components is added: sum_n weights conj(window) chi."""
    leeway: Leeway = EXACT


MEASURE = Sweep()
