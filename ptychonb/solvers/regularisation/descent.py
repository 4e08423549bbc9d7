"""The regularised passes: an engine, its step rule, and when to stop."""

from dataclasses import dataclass, replace

import numpy as np

from ...kernels.arrays import descend
from ...model.estimate import Estimate, Fit
from ...model.groups import even_shares
from ...model.preconditioners import illumination, probe_preconditioner
from ..annealing import PATIENCE, WORTHWHILE, Annealing
from ..constraints import constrain
from ..contrast import contrast
from ..drift import GROWTH, VISIBLE, is_distorting, is_drifting, is_fading, is_gaining_contrast
from ..drift import PASSES as DRIFT_PASSES
from ..engines.gradient import Gradients, gradients
from ..leeway import with_leeway
from ..problem import Problem
from ..state import NoiseSpectrum, State, is_cramped
from .fields import RINGS, Fields, fields_of
from .prior import find_prior, of_eigenvalues
from .probe import regularise_probe
from .shares import shares_in_pass, steps_made

MOST_CURVATURE = 1.2
"""Of any frequency, over the illumination, with room for momentum."""
CAUTION = 2.2
"""A step divides by this many times H, which is only a ring's mean."""
THIN_RINGS = slice(2, 8), slice(3, 9)
"""These hold too few frequencies to measure H by. Each is averaged with the next, which has a larger one."""
LEAST_CURVATURE = np.linspace(0.1, 0.9, RINGS)[:, None] ** 2
"""And by this more, about in proportion to the frequency.

A strong scatterer lights the dark field, and so stiffens high frequencies where it is.
"""
DOUBT, MOST_DOUBT = 0.7, 0.08
"""And at least by this share of the noise's error, up to the second: few photons measure H poorly."""
LONGEST, DAMPINGS = 0.25, (0, 0.1, 0.2, 0.4, 0.8, 1.6)
"""A step's rms, in radians. A longer one shows that M is too low, and these are added to it in turn."""
STRONG, WEAKEST = 0.25, 0.2
"""The contrast from which a phase object needs all of that, and the share that the weakest needs."""
MOST_STREAK = 12
"""Gives a momentum of 0.8. Steps that know the curvature need no more."""
FEWEST_STEPS, MOST_PASSES = 8, 40
"""The first are enough for all but the lowest frequencies. Beyond the last, only noise moves."""
SWAMPED = 0.12
"""With a larger error the fewest are made: the prior would take fitted noise for signal, and let in more."""
UNSEEN = 0.0025
"""Times the root of the noise's error: a drift that cannot be seen.

Against an error of 6 %, it is a hundredth.
"""
UNSEEN_IF_LARGE = 2
"""A large scan stops while its image still changes so many times as fast."""


def regularised_descent(
    strength: float,
    state: State,
    problem: Problem,
    estimate: Estimate,
    step: float,
    known: Gradients | None = None,
) -> Fit:
    """A step for each share of the frames, with the prior that the first of them shows.

    A pass of one share may be given its gradients.
    """
    schedule, noise, count = state.schedule, state.schedule.noise, shares_in_pass(state.schedule)
    assert noise
    problem, of_share = with_leeway(problem, state, count), replace(noise, variance=count * noise.variance)
    light = illumination(problem.operator, estimate)
    for_probe = None if problem.fix_probe else probe_preconditioner(problem.operator, estimate)
    fit, matrices = None, dict[int, tuple[np.ndarray, np.ndarray]]()
    for frames in even_shares(estimate.positions_px, count, problem.rng) if count > 1 else [None]:
        if fit:
            if not estimate.is_finite:  # the step rule goes back, perhaps to `previous`
                break
            schedule.streak = min(schedule.streak + 1, MOST_STREAK)
            Steady().prepare(problem, state)
            constrain(problem, estimate)
        part, of_object, of_probe = known or gradients(problem, estimate, frames)
        fit = part if fit is None else fit + part
        if not np.isfinite(fit.loss):  # the step rule goes back
            break
        if of_probe is not None and for_probe is not None:
            descend(estimate.probe, count * step / 2, for_probe, of_probe)
            regularise_probe(problem, estimate, count * of_probe, step, noise)
        of_object *= count
        for tile, fields in enumerate(fields_of(problem, estimate, light)):
            slopes = fields.slopes(of_object)
            if tile not in matrices:
                bound = _curvature_bound(problem, estimate, noise, fields.clear_share) / step
                matrices[tile] = bound, strength / count * find_prior(fields, slopes, of_share).precision
            _step_fields(fields, slopes, *matrices[tile])
    assert fit
    return fit


def _step_fields(fields: Fields, slopes: np.ndarray, bound: np.ndarray, precision: np.ndarray) -> None:
    """x -= (M + P)^-1 (slope + P x) for amplitude and phase, with P the prior's precision and M above H."""
    for damping in DAMPINGS:
        inverse = np.linalg.inv(bound + damping * np.eye(2) + precision)
        change = fields.mix((inverse, slopes), (inverse @ precision, fields.spectra))
        if fields.rms(change) < LONGEST:
            break
    fields.subtract(change)


def _curvature_bound(
    problem: Problem, estimate: Estimate, noise: NoiseSpectrum, clear_share: float
) -> np.ndarray:
    """M, (rings, 2, 2). H is a mean over the area, but only its clear parts have any curvature in phase."""
    slices = len(estimate.slices)
    by_ring = np.maximum(LEAST_CURVATURE, min(DOUBT * noise.error, MOST_DOUBT))
    least = np.tile(by_ring, (slices, 1)) * np.sqrt(slices)
    if problem.pure_phase:  # whose contrast is then all that it scatters
        least *= np.clip(np.sqrt(contrast(estimate) / STRONG), WEAKEST, 1)
    factors = np.array([1, clear_share**-0.5])
    transfer = np.reshape(noise.transfer, (slices, RINGS, 2, 2)) * np.outer(factors, factors)
    transfer[:, THIN_RINGS[0]] = (transfer[:, THIN_RINGS[0]] + transfer[:, THIN_RINGS[1]]) / 2
    # The frames' totals show all of a smooth amplitude. If a thin ring says less, its steps would swing.
    smooth_amplitude = transfer[0, : THIN_RINGS[0].stop, 0, 0]
    np.maximum(smooth_amplitude, MOST_CURVATURE / CAUTION, out=smooth_amplitude)
    return of_eigenvalues(
        transfer.reshape(-1, 2, 2), lambda h: np.minimum(CAUTION * h + least, slices * MOST_CURVATURE)
    )


@dataclass(frozen=True)
class Steady(Annealing):
    """The loss rises at first, as noise is taken out. Later, a rise shows that the steps swing ever wider."""

    def prepare(self, problem: Problem, state: State) -> float:
        step = super().prepare(problem, state)
        if is_cramped(state.estimate):  # no step is longer than `LONGEST`, so going back by one will do
            state.safe = state.previous
        return step

    def _advance(self, problem: Problem, state: State, loss: float) -> None:
        schedule = state.schedule
        schedule.streak, schedule.last_loss = min(schedule.streak + 1, MOST_STREAK), loss
        is_late = steps_made(schedule) >= FEWEST_STEPS and shares_in_pass(schedule) == 1
        if is_late and loss > (1 + WORTHWHILE) * min(schedule.recent, default=loss):
            schedule.step, schedule.streak, schedule.recent = schedule.step / 2, 0, []
        schedule.recent.append(loss)
        schedule.regularised = (schedule.regularised or 0) + 1


def has_come_to_rest(state: State) -> bool:
    schedule = state.schedule
    most = FEWEST_STEPS if schedule.noise and schedule.noise.error > SWAMPED else MOST_PASSES
    if (schedule.regularised or 0) >= most or schedule.step < schedule.last_step:
        return True
    # These losses do not jitter, so one pass shows a stall. More only polish, which is dear in a large scan.
    patience = 1 if state.is_large and len(schedule.changes) >= DRIFT_PASSES else PATIENCE
    has_stalled = schedule.stalled(patience, WORTHWHILE * patience / PATIENCE)
    return steps_made(schedule) >= FEWEST_STEPS and has_stalled and not _is_moving(state)


def _is_moving(state: State) -> bool:
    schedule, laxity = state.schedule, UNSEEN_IF_LARGE if state.is_large else 1
    error = schedule.noise.error if schedule.noise else 0
    # These passes jitter less than the engine's, so a slower drift shows.
    visible = laxity**2 * max(VISIBLE / 16, UNSEEN * error**0.5)
    has_way_to_go = is_drifting(schedule, visible) and not is_fading(schedule, visible)
    is_sharpening = is_gaining_contrast(schedule, laxity * GROWTH)
    return has_way_to_go or is_sharpening or is_distorting(schedule, laxity**2 * VISIBLE)
