"""What can be added to a model, and whether that predicts readings which the fit has not seen."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..model.estimate import MARGIN_PX, Estimate
from ..model.operator import Operator
from ..model.residuals import Residuals, restricted
from ..scan.frames import ArrayFrames
from ..scan.measurements import Measurements
from ..solvers.loop import refine
from ..solvers.problem import Problem
from ..solvers.state import Schedule, State
from ..solvers.unknowns.distortion import newtons_step
from ..start.deconvolution import deconvolved_start
from ..start.probe_guess import with_modes
from ..start.trials import TRIAL_STEP
from .options import Options
from .solver import add_unknowns, solver_for

HIDDEN = 0.1
"""The share of the readings that a patch keeps from the fit. The rest still fix the image."""
CHANCE = 2
"""Standard errors of a gain."""
EVIDENT = 8
"""Those of a distortion. A probe that is still on its way gives a true scan up to about as many."""


@dataclass(frozen=True)
class Remedy:
    option: str
    value: Any
    cause: str

    @property
    def flag(self) -> str:
        return as_flag(self.option, self.value)

    def applied_to(self, options: Options) -> Options:
        return replace(options, **{self.option: self.value})


def as_flag(option: str, value: Any) -> str:
    return "--" + option.replace("_", "-") + ("" if value is True else f" {value}")


REMEDIES = (
    Remedy("frame_scale", True, "the source's intensity varies from frame to frame"),
    Remedy("refine_positions", True, "the positions are not quite right"),
    Remedy("modes", 3, "the beam is partly coherent, or moves during a frame"),
)
"""From the fewest unknowns to the most: the later can mimic the earlier."""


class Patch:
    """A few neighbouring frames, with scattered readings hidden, and the object under them."""

    def __init__(self, whole: Operator, estimate: Estimate, frames: np.ndarray) -> None:
        self._all, few = restricted(whole, estimate, np.sort(frames[: whole.data.most_in_subset]))
        first = np.maximum(few.positions_px.min(axis=0).astype(int) - MARGIN_PX, 0)
        last = few.positions_px.max(axis=0).astype(int) + estimate.probe.shape[1:] + MARGIN_PX
        obj = estimate.object[first[0] : last[0], first[1] : last[1]].copy()
        self.start = replace(few, object=obj, positions_px=few.positions_px - first)

        readings, valid = self._all.data.readings()
        self._hidden = np.random.default_rng(0).random(readings.shape, np.float32) < HIDDEN
        readings[self._hidden | ~valid] = np.nan
        scan = replace(self._all.scan, frames=ArrayFrames(readings))
        self._seen = Measurements(scan, exclusions=self._all.data.exclusions)

    def refined(self, estimate: Estimate, options: Options, passes: int, is_flat: bool = False) -> Estimate:
        """A copy, after so many passes with the options' model. A flat one gets the spectral start first."""
        options = replace(options, passes=passes, power_iterations=None)
        modes = options.modes or len(estimate.probe)
        # A background that came unasked would take up some of every other flaw.
        options = replace(options, background=bool(options.background or estimate.background.size))
        state = State(estimate.copy(positions_move=True), Schedule(TRIAL_STEP, passes=1))
        state.estimate.probe = np.ascontiguousarray(with_modes(estimate.probe, modes), options.dtype)
        add_unknowns(state.estimate, options, self._seen)
        problem = Problem(
            self._all.on(self._seen, modes), state.rng, options.fix_probe, bool(options.refine_positions)
        )
        if is_flat:
            deconvolved_start(problem.operator, state.estimate, options.beta, state.rng)
        for _ in refine(solver_for(options, modes), problem, state):
            pass
        return state.estimate

    def residuals(self, estimate: Estimate) -> Residuals:
        return Residuals.of(self._all.on(self._all.data, len(estimate.probe)), estimate)

    def asked_distortion(self, estimate: Estimate, fix_probe: bool) -> float:
        """The largest element of an evident shear or turn. For a thin object in the far field."""
        operator = self._all.on(self._all.data, len(estimate.probe))
        problem = Problem(operator, np.random.default_rng(0), fix_probe, refine_positions=True)
        return float(np.abs(newtons_step(problem, estimate, keeps_size=True, errors=EVIDENT)[:4]).max())

    def gain(self, before: Residuals, after: Residuals) -> float:
        """How much better the hidden readings are predicted beyond chance, as a share of the signal."""
        errors = (after.readings - after.model) * before.weights
        gains = (before.errors**2 - errors**2)[self._hidden].astype(float)
        return float(gains.sum() - CHANCE * np.sqrt((gains**2).sum())) / (HIDDEN * before.signal)
