"""The default step rule: momentum, steps that shrink, and a retreat from a pass that diverges."""

import logging
import math
from dataclasses import dataclass

import numpy as np

from ..kernels.arrays import extrapolate, reals
from ..model.estimate import Estimate, Fit
from ..model.residuals import SAMPLE_PIXELS, Residuals, sample, shuffled_frames
from .drift import PASSES as DRIFT_PASSES
from .drift import (
    VISIBLE,
    is_distorting,
    is_drifting,
    is_gaining_modes,
    note_change,
    note_distortion,
    note_purity,
)
from .leeway import with_leeway
from .problem import Problem
from .state import LAST_STEP, LEAST_GAIN, NO_LOSS_YET, Schedule, State

log = logging.getLogger(__name__)

PATIENCE = 3
"""The step is halved when this many passes have gained less than `WORTHWHILE`."""
WORTHWHILE = 0.01
JITTER = 0.01
"""The step is also halved when one pass gains less than this times the step.

That is less than halving would take out of the noise.
"""
ROUGH_FRAMES, ROUGH_SHARE = 64, 0.1
"""A rough measure of the loss takes so many frames, or this share of them if that is more."""
FITTING_NOISE = 0.03
"""A large scan's pass that gains less than this over the step just fits noise.

After a halving, the noise of the larger step fades, and that alone gains a few percent.
"""
NOISE_DRIFT = 0.05
"""Small steps still wait for a drift above this x step x loss / the object's variance.

The noise leaves about as much error in the image.
"""
HASTY = 0.15
"""Once a thick crystal is explained, a pass that gains less than this share of the loss halves the step.

Such passes are dear, and by then they fit the model's own errors.
"""
EXACT_MISFIT = 1e-8
"""The misfit that rounding leaves in single precision, with some room."""
DIVERGED = 3
"""A pass with this many times the lowest loss has diverged. Momentum alone overshoots by less."""
SETTLED_STEP = 0.25
"""The step at which the large ones are over. It takes two halvings, for the first can come by chance."""
OVERSHOT = 1.1
"""A pass with this many times the lowest loss has overshot. The frames' order alone moves it by less."""
LEAST_STEP = 1e-6
"""The floor under the step that ends a run. If no step down to this gains, none will."""
GOOD_START = 0.7
"""A start is good if it leaves under this share of a flat object's misfit: the object outweighs the noise."""
FAINT_STRUCTURE = 0.15
"""The `structure` of the start's residuals below which a whole step adds more noise than it can gain."""
RUNNING_STREAK = 12
"""The streak that gives a momentum of 0.8.

What a good start leaves is the slow part, which momentum is for.
"""
ANNEALED_SHARE = 0.4
"""Of a fixed number of passes, the last share anneals. A run left alone spends about as much on that."""
FEWEST_TO_ANNEAL = 5
"""A run of fewer fixed passes has no timetable for its step: it is still far from the noise."""


@dataclass(frozen=True)
class Annealing:
    """Large steps find the solution, and small ones average the noise out of it."""

    passes: int | None = None
    """The number of passes, if it is fixed. The step then shrinks on a timetable instead of by halving."""
    patient: bool = False
    """Whether to wait longer before halving: positions and further modes gain little in a pass."""
    is_batch: bool = False
    """Whether the engine takes one step for all frames.

    Such steps have no noise of their own to anneal, and after a good start can take momentum at once.
    """
    may_hurry: bool = False
    """Whether the step may be halved sooner, once the passes leave only the noise of counting."""
    is_crystal: bool = False
    """Whether the object is a thick crystal.

    It is patient too, until it is explained: its slab must first move to the right depth.
    """

    def prepare(self, problem: Problem, state: State) -> float:
        schedule, estimate = state.schedule, state.estimate
        if state.previous is None or state.safe is None:
            state.previous, state.safe = _begin(problem, state)
            if self.is_batch and not schedule.passes and _is_well_started(state):
                schedule.streak = RUNNING_STREAK
        _extrapolate(estimate, state.previous, schedule.momentum)
        if not (problem.fix_probe or problem.pure_phase) and problem.operator.pupil is None:
            # Scale could drift into the probe, and leave the object's lit region darker than its rim.
            estimate.normalise_probe(schedule.probe_norm)
        if self.passes is None or not self._is_on_timetable or self.is_batch:
            return schedule.step
        share_left = 1 - (len(state.misfits) + 1) / self.passes
        return schedule.step * LAST_STEP ** max(0, 1 - share_left / ANNEALED_SHARE)

    def accept(self, problem: Problem, state: State, fit: Fit) -> bool:
        schedule = state.schedule
        limit = (DIVERGED if schedule.has_gained else 1 + LEAST_GAIN) * schedule.safe_loss + EXACT_MISFIT
        if not (state.estimate.is_finite and fit.loss < limit):
            return False
        if fit.loss < schedule.safe_loss and state.safe and state.previous:
            schedule.safe_loss, schedule.safe_misfit = fit.loss, fit.misfit
            state.safe.copy_from(state.previous)  # the fit vouches for where the pass began, not for its end
        if state.previous and problem.operator.pupil is None:
            note_change(schedule, state.estimate, state.previous)
            if problem.refine_positions:
                note_distortion(schedule, state.estimate, state.previous)
            if problem.operator.modes > 1:
                note_purity(schedule, state.estimate)
        self._advance(problem, state, fit.loss)
        return True

    def _advance(self, problem: Problem, state: State, loss: float) -> None:
        """Update the momentum and the step after a pass that stands.

        Momentum starts anew where it overshoots. But an image on its way keeps its momentum, and its step.
        """
        schedule = state.schedule
        is_moving = (
            is_drifting(schedule, _visible(schedule)) or is_distorting(schedule) or is_gaining_modes(schedule)
        )
        is_on_its_way = is_moving and loss < OVERSHOT * schedule.safe_loss
        schedule.streak = schedule.streak + 1 if loss < schedule.last_loss or is_on_its_way else 0
        is_futile = schedule.is_explained and not self.patient and loss > (1 - HASTY) * schedule.last_loss
        schedule.last_loss = loss
        schedule.recent.append(loss)
        is_hurried = self._is_hurried(problem, state)
        if self._is_on_timetable or is_on_its_way:
            return
        if is_futile or self._has_stalled(schedule, is_hurried):
            schedule.step, schedule.recent = schedule.step / 2, []
            if is_hurried:  # a further halving then costs just one pass
                schedule.last_step = min(schedule.last_step, LAST_STEP / 2)
                # So quick a run has no slow part, and momentum would carry only noise.
                if schedule.streak < RUNNING_STREAK:
                    schedule.streak = 0

    def retreat(self, problem: Problem, state: State) -> float:
        log.debug("pass %d diverged: going back, with a smaller step", len(state.misfits) + 1)
        schedule = state.schedule
        assert state.safe and state.previous
        state.estimate.copy_from(state.safe)
        state.previous.copy_from(state.safe)
        if schedule.has_gained:
            schedule.step /= 2
            _measure_safe(problem, state)
        else:
            _lower_first_step(schedule)
        schedule.recent, schedule.changes, schedule.distortions, schedule.purities = [], [], [], []
        schedule.streak = 0
        return schedule.safe_misfit

    @property
    def _is_on_timetable(self) -> bool:
        return self.passes is not None and self.passes >= FEWEST_TO_ANNEAL

    def _has_stalled(self, schedule: Schedule, is_hurried: bool) -> bool:
        if is_hurried:  # one pass forgets the last step's noise, but it takes a few to show a drift
            may_go_on = schedule.passes >= DRIFT_PASSES or (schedule.is_noisy and not schedule.passes)
            least_gain = FITTING_NOISE / np.clip(schedule.step, 0.5, 1)
            return (schedule.step < 1 and may_go_on) or schedule.stalled(1, least_gain)
        patient = self.patient or (self.is_crystal and not schedule.is_explained)
        return schedule.stalled(PATIENCE * (1 + patient), WORTHWHILE) or schedule.stalled(
            1 + 2 * patient, JITTER * min(schedule.step, 1)
        )

    def _is_hurried(self, problem: Problem, state: State) -> bool:
        noise = problem.operator.data.statistics.counting_misfit
        return (
            self.may_hurry and not state.estimate.background.size and state.schedule.safe_misfit < 2 * noise
        )


def has_annealed(state: State) -> bool:
    """Whether the run is over: the step has fallen below the last one, or the fit is exact."""
    return (
        state.schedule.step < state.schedule.last_step or min(state.schedule.recent, default=1) < EXACT_MISFIT
    )


def has_settled(state: State) -> bool:
    """Whether the large steps have done what they can."""
    schedule = state.schedule
    # Smaller steps would leave the scan half corrected. But while modes grow, a true scan creeps too.
    if is_distorting(schedule) and len(state.estimate.probe) == 1:
        return False
    if schedule.is_noisy and schedule.passes and schedule.step < SETTLED_STEP:
        return True
    is_small = schedule.step <= SETTLED_STEP and schedule.passes >= PATIENCE
    return is_small or schedule.stalled(PATIENCE, WORTHWHILE)


def passes_left(schedule: Schedule) -> int:
    """A guess at how many passes remain, for a progress bar."""
    halvings = math.log2(2 * schedule.step / schedule.last_step)
    return max(1, round((PATIENCE + 1) * halvings) - min(len(schedule.recent), PATIENCE))


def _begin(problem: Problem, state: State) -> tuple[Estimate, Estimate]:
    """Measure where refinement begins, and give two copies of the estimate: the previous and the safe one."""
    schedule, estimate = state.schedule, state.estimate
    _measure_safe(problem, state, is_rough=state.is_large and problem.operator.pupil is None)
    schedule.first_loss = NO_LOSS_YET
    # A harmful first step is too large. But a resumed run is past that, a prior raises the loss on purpose, a
    # spectrum gets over it, and a good start can fit better than a large step does.
    is_first = not (schedule.passes or schedule.recent) and schedule.regularised is None
    if is_first and problem.operator.pupil is None and not _is_well_started(state):
        if schedule.is_noisy and _is_left_with_noise(problem, estimate):  # the trial would fail
            _lower_first_step(schedule)
        else:
            schedule.first_loss = schedule.safe_loss  # from here on, sweeps take no leeway
            if state.is_large:
                _measure_safe(problem, state)
                schedule.first_loss = schedule.safe_loss
    schedule.probe_norm, schedule.streak = schedule.probe_norm or estimate.probe_norm, 0
    return estimate.copy(problem.refine_positions), estimate.copy(problem.refine_positions)


def _is_left_with_noise(problem: Problem, estimate: Estimate) -> bool:
    structure = Residuals.of(*sample(problem.operator, estimate, SAMPLE_PIXELS // 4)).structure
    return problem.operator.comm.broadcast(structure < FAINT_STRUCTURE)


def _lower_first_step(schedule: Schedule) -> None:
    """Quarter a first step that does harm, as where noise outweighs the object, and anneal from there."""
    schedule.step /= 4
    schedule.last_step = max(min(schedule.last_step, schedule.step / 8), LEAST_STEP)


def _visible(schedule: Schedule) -> float:
    """The least drift of the image that is worth waiting for at the present step."""
    in_noise = NOISE_DRIFT * schedule.step * schedule.safe_loss / schedule.variance
    return min(VISIBLE, in_noise) if schedule.step < 1 else VISIBLE


def _is_well_started(state: State) -> bool:
    return state.schedule.safe_misfit < GOOD_START * max(state.misfits, default=0)


def _measure_safe(problem: Problem, state: State, is_rough: bool = False) -> None:
    """Note the estimate's loss and misfit as the safe ones.

    A rough measure, from a part of the frames, is enough to tell a pass that diverges.
    """
    frames, factor = None, 1.0
    if is_rough:
        totals = problem.operator.data.statistics.frame_totals
        count = max(int(ROUGH_SHARE * len(totals)), ROUGH_FRAMES)
        frames = np.sort(shuffled_frames(problem.operator)[:count])
        factor = float(totals.sum() / totals[frames].sum())
    fit = with_leeway(problem, state).measure(state.estimate, frames)
    state.schedule.safe_loss, state.schedule.safe_misfit = factor * fit.loss, factor * fit.misfit


def _extrapolate(estimate: Estimate, previous: Estimate, momentum: float) -> None:
    """Nesterov's x + momentum (x - previous x), for every unknown."""
    for x, before in zip(vars(estimate).values(), vars(previous).values(), strict=True):
        if x.size:
            extrapolate(reals(x), reals(before), momentum)
