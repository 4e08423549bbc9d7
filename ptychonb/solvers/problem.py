"""What is to be solved."""

from dataclasses import dataclass, replace

import numpy as np

from ..model.aperture import Aperture
from ..model.estimate import Estimate, Fit
from ..model.operator import Operator
from ..model.sweep import EXACT, Accumulate, InPlace, Leeway, Rule, Sweep


@dataclass(frozen=True)
class Problem:
    operator: Operator
    rng: np.random.Generator
    """For the order of the frames."""
    fix_probe: bool = False
    refine_positions: bool = False
    loss: Rule = Rule()
    """The detector's rule that gives the loss's gradient: AMPLITUDE or POISSON."""
    pure_phase: bool = False
    aperture: Aperture | None = None
    """The aperture of the lens whose aberrations the probe is held to at low dose."""
    measured_lines: list[np.ndarray] | None = None
    """The frames' rows and columns inside a masked rim, to which the object's band is held."""
    leeway: Leeway = EXACT

    @property
    def focus_aspects(self) -> np.ndarray:
        """(2,) how much a defocus counts along rows and columns, in square pixels. One for square ones."""
        pixel_m = self.operator.scan.pixel_size_m
        return pixel_m.prod() / pixel_m**2

    def sweep(
        self,
        estimate: Estimate,
        to_object: Accumulate | InPlace | None,
        to_probe: Accumulate | InPlace | None = None,
        order: np.ndarray | None = None,
    ) -> Fit:
        """The operator's sweep with these updates, under this problem's loss and leeway."""
        task = Sweep(self.loss, to_object, to_probe, self.refine_positions, order, leeway=self.leeway)
        return self.operator.sweep(estimate, task)

    def measure(self, estimate: Estimate, frames: np.ndarray | None = None) -> Fit:
        """The fit of these frames, or all, from a sweep that changes nothing."""
        return replace(self, refine_positions=False).sweep(estimate, None, order=frames)
