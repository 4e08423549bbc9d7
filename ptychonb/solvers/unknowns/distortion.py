"""A long step on the stretch, shear and turn of a whole far-field scan.

The object follows such a distortion, and a curved probe makes up for most of the rest. So the frames' own
steps find it only as slowly as heat spreads, while noise can push them far along it. This step distorts the
positions and the object together, which each frame sees just across its beam, and refocuses the probe.
"""

from dataclasses import replace

import numpy as np
from numpy.fft import fft2, fftfreq, fftshift, ifft2

from ...kernels.detector import ERROR, POISSON, SIGNAL
from ...kernels.sample import POSITION_CURVATURE, POSITION_MOMENT, POSITION_SLOPE
from ...kernels.statistics import LIT
from ...kernels.warp import warp
from ...model.estimate import Estimate, Fit
from ...model.filters import polar
from ...model.moments import centre_and_radii_px, offsets_px
from ...model.residuals import restricted
from ...model.sweep import Accumulate
from ..annealing import SETTLED_STEP
from ..constraints.bounds import keep_in_bounds
from ..drift import distortion, note_further_distortion
from ..leeway import with_leeway
from ..problem import Problem
from ..state import Schedule, State

FIRST_PASS, PASSES_PER_STEP = 3, 2
"""The object needs a pass to answer each step."""
GAIN = 1.2
"""Of Newton's step, which is short by what the object has taken up. At 2, it swings under a pinhole."""
CHANCE = 3
"""Standard errors. Smaller steps are left out, for those of a faint scan add up to a false magnification."""
LONGEST = 0.02
"""Of any element of the distortion, in one step."""
PIXELS, FEWEST_FRAMES = 2**16, 12
"""That the curvature is measured on."""
SETTLING_PASSES = 2
"""The first regularised ones still take noise out of the object."""
MOST_OUTSIDE = 0.02
"""The share of the frames that a step may press against the object's border."""
RIDGE = 1e-6
"""A beam with a single angle has no defocus to fit."""
EVEN = np.array([1, 0, 0, 1, 0, 0, 0])
"""The even stretch, among the distortion's four numbers and the probe's three."""


def distort_scan(problem: Problem, state: State, fit: Fit, step: float) -> None:
    """It follows `move_positions`. The previous estimate takes the step too, so that it has no momentum."""
    estimate, passes = state.estimate, state.schedule.passes
    keeps_size = _prefers_magnifying(problem, state.schedule, step)
    middle_px = estimate.positions_px.mean(axis=0)
    if keeps_size and state.previous:
        swelling = max(distortion(state.previous.positions_px, estimate.positions_px).trace() / 2, 0)
        estimate.positions_px -= swelling * (estimate.positions_px - middle_px)
    if passes < FIRST_PASS or (passes - FIRST_PASS) % PASSES_PER_STEP:
        return

    keep_in_bounds(problem, estimate)
    change = newtons_step(with_leeway(problem, state), estimate, keeps_size, CHANCE)
    change = problem.operator.comm.broadcast(_shortened(GAIN * change, estimate))
    matrix, centre_px = np.eye(2) + change[:4].reshape(2, 2), centre_and_radii_px(estimate.probe_intensity)[0]
    refocusing = polar(1, np.einsum("a,arc->rc", change[4:], _pupil_phases(estimate.probe)))
    for each in filter(None, (estimate, state.previous)):
        warp(each.object, matrix, middle_px + centre_px)
        each.positions_px[...] = middle_px + np.einsum("ni,ij->nj", each.positions_px - middle_px, matrix)
        if not problem.fix_probe:
            each.probe[...] = ifft2(fft2(each.probe) * refocusing)
    note_further_distortion(state.schedule, estimate, matrix - np.eye(2))


def newtons_step(problem: Problem, estimate: Estimate, keeps_size: bool, errors: float) -> np.ndarray:
    """(7,) the distortion's elements, beyond so many standard errors, and the factors on the pupil's phases.

    Each nearly makes up for the other, so their slopes must come from one sweep over all frames.
    """
    centre_px, gradient = centre_and_radii_px(estimate.probe_intensity)[0], np.zeros_like(estimate.probe)
    phases = _pupil_phases(estimate.probe) * (not problem.fix_probe)
    fit = problem.sweep(estimate, None, Accumulate(gradient))
    sums = fit.frame_sums.sum(axis=0)
    if not (np.isfinite(sums).all() and sums[POSITION_CURVATURE] > 0):  # as under a flat object
        return np.zeros(len(EVEN))
    by_element = np.outer(centre_px, sums[POSITION_SLOPE:][:2]).ravel() - sums[POSITION_MOMENT:][:4]
    by_phase = (fft2(estimate.probe).conj() * fft2(gradient)).imag.sum(axis=0)
    slopes = np.append(by_element, (phases * by_phase).mean(axis=(1, 2)))
    curvature = _curvature(problem, estimate, fit, centre_px, phases)
    curvature += RIDGE * np.diag(curvature.diagonal() + RIDGE * curvature.max() + 1e-150)
    curvature += keeps_size * curvature[0, 0] * np.outer(EVEN, EVEN) / RIDGE**0.5
    covariance = np.linalg.inv(curvature)
    elements = -(covariance @ slopes)[:4]
    chance = errors**2 * sums[ERROR] / problem.operator.data.statistics.pixels[LIT].sum()
    elements *= 1 - chance / max(elements @ np.linalg.solve(covariance[:4, :4], elements), chance, 1e-150)
    return np.append(elements, -np.linalg.solve(curvature[4:, 4:], slopes[4:] + curvature[4:, :4] @ elements))


def _prefers_magnifying(problem: Problem, schedule: Schedule, step: float) -> bool:
    """The loss of amplitudes does, and so does any while the object holds much noise."""
    if problem.loss.kind != POISSON:
        return True
    if schedule.regularised is not None:
        return schedule.regularised < SETTLING_PASSES
    return schedule.noise is None and step > SETTLED_STEP


def _frequencies(shape: tuple[int, ...]) -> np.ndarray:
    """(2, H, W) in radians a pixel, in the order of an FFT."""
    return 2 * np.pi * np.array(np.meshgrid(*map(fftfreq, shape), indexing="ij"), np.float32)


def _pupil_phases(probe: np.ndarray) -> np.ndarray:
    """(3, H, W): defocus and astigmatism, about the beam's own direction, so that it stays in its place."""
    power = (np.abs(fft2(probe)) ** 2).sum(axis=0)
    down, across = (k - np.average(k, weights=power) for k in _frequencies(power.shape))
    return np.array([down**2, down * across, across**2]) / (
        np.average(down**2 + across**2, weights=power) or 1
    )


def _curvature(
    problem: Problem, estimate: Estimate, fit: Fit, centre_px: np.ndarray, phases: np.ndarray
) -> np.ndarray:
    """(7, 7) Gauss and Newton's, from a few frames where the object has detail.

    An element (i, j) of the distortion changes the exit wave by -r_i probe d_j object. By parts, that is
    d_j (r_i probe) object - d_j (r_i probe object), for which the operator needs only other probes.
    """
    details = np.cumsum(fit.frame_sums[:, POSITION_CURVATURE:][:, :2].sum(axis=1))
    count = max(PIXELS // estimate.probe.size, FEWEST_FRAMES)
    frames = np.unique(np.searchsorted(details, details[-1] * (np.arange(count) + 0.5) / count))
    few, theirs = restricted(problem.operator, estimate, frames)
    frames, probe, k = frames[: len(few.scan)], estimate.probe, _frequencies(phases.shape[1:])

    def waves_of(spectrum: np.ndarray) -> np.ndarray:
        return few.forward(replace(theirs, probe=np.ascontiguousarray(ifft2(spectrum), probe.dtype)))

    waves = waves_of(fft2(probe))
    model = (np.abs(waves) ** 2).sum(axis=1, keepdims=True)
    gain = (
        fit.frame_sums[frames, SIGNAL].sum() / model.sum()
    )  # of the detector, and of the frames' own factors
    radial = waves.conj() / np.sqrt(model + np.float32(problem.loss.offset / gain + 1e-9 * model.mean()))

    def seen(change: np.ndarray) -> np.ndarray:
        """In the readings' roots."""
        return (radial * change).real.sum(axis=1).ravel()

    columns = []
    for spectrum in fft2(offsets_px(probe[0], centre_px)[:, None] * probe):
        levered = waves_of(spectrum)
        columns += [seen(1j * (waves_of(k_j * spectrum) - fftshift(k_j) * levered)) for k_j in k]
    columns += [seen(waves_of(1j * phase * fft2(probe))) for phase in phases]
    share = np.diff(details, prepend=0)[frames].sum() / details[-1]
    return gain / share * np.einsum("ap,bp->ab", columns, columns, dtype=float)


def _shortened(change: np.ndarray, estimate: Estimate) -> np.ndarray:
    """To `LONGEST`, and to the room around the scan."""
    change = change / max(np.abs(change[:4]).max() / LONGEST, 1)
    places_px, last_px = (
        estimate.positions_px,
        np.subtract(estimate.field_shape, estimate.probe.shape[1:]) - 1,
    )
    moves_px = np.einsum("ni,ij->nj", places_px - places_px.mean(axis=0), change[:4].reshape(2, 2))
    rooms_px = np.where(moves_px > 0, last_px - places_px, places_px - 1).clip(0)
    shares = np.minimum(rooms_px / (np.abs(moves_px) + 1e-30), 1).min(axis=1)
    return change * np.quantile(shares, MOST_OUTSIDE)
