"""Quick trials on a few frames, which judge a guess of the probe or of the scan's axes."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice

import numpy as np
from numpy.fft import fft2, fftfreq, fftshift, ifft2, ifftshift

from ..kernels.detector import WEIGHTS
from ..model.estimate import Estimate
from ..model.filters import QUICK_SIDES, inner
from ..model.operator import Operator
from ..model.preconditioners import object_preconditioner
from ..model.residuals import FEWEST_IN_SAMPLE, Residuals, sample
from ..model.sweep import Accumulate, Rule, Sweep
from ..scan import Scan
from ..scan.frames import ArrayFrames
from ..scan.statistics import typical_intensity
from ..solvers.annealing import Annealing
from ..solvers.engines import Engine
from ..solvers.loop import Solver, refine
from ..solvers.problem import Problem
from ..solvers.pupil_step import with_pupil_step
from ..solvers.regularisation.depth import smooth_slices
from ..solvers.state import Schedule, State
from ..solvers.stopping import after
from ..solvers.unknowns.background import fit_background
from ..solvers.unknowns.frame_scale import scale_frames
from .line_search import LineSearch
from .refraction import is_deflected, smooth_correction

AS_GIVEN = np.eye(2)
TRIAL_STEP = 0.5
"""A trial is never annealed, and a whole step would leave its probe noisy."""
BRIGHT = 0.15
"""Of a typical bright reading, where the direct beam ends."""
MOST_OF_BEAM = 0.85
"""Of its width. Its outermost pixels are not worth a wider window."""
THICK_PASSES = 6
"""By then a slab in the right place has pulled clear of its neighbours."""
SIGNAL_PIXELS = 2**20
"""Enough to tell signal from noise."""
ENDLESS = 10**6
WHOLE_PX = 1e-3
"""Positions this near to whole pixels are whole: rounding in a file must not cost the fast path."""
DIM = 1e-3
"""Of the mean frame's peak. Dimmer pixels vary mostly by noise, and so count for less."""


def flat_estimate(
    operator: Operator, scan: Scan, probe: np.ndarray, margin_px: int = 0, bias: float = 0.0, slices: int = 1
) -> Estimate:
    """An object of ones, under a probe with the power that the mean frame has beyond the bias."""
    positions_px, shape = scan.layout(margin_px)
    positions_px = snapped(positions_px)
    probe = probe * np.sqrt(beam_pattern(operator, bias).sum() / (np.abs(probe) ** 2).sum())
    estimate = Estimate(
        np.ones(shape if slices == 1 else (slices, *shape), operator.dtype),
        np.ascontiguousarray(probe, operator.dtype),
        positions_px,
    )
    if bias:
        estimate.background = np.full(scan.frame_shape, bias)
    return estimate


def snapped(positions_px: np.ndarray) -> np.ndarray:
    """Rounded in place, if all are within `WHOLE_PX` of whole pixels."""
    if all(np.abs(along - along.round()).max() < WHOLE_PX for along in positions_px.T):
        positions_px.round(out=positions_px)
    return positions_px


def beam_pattern(operator: Operator, bias: float) -> np.ndarray:
    """The mean frame without a bias, which the gain does not multiply."""
    gain = 1 if operator.scan.gain is None else operator.scan.gain
    return np.maximum(operator.data.statistics.mean_frame - bias / gain, 0)


def bright_lines(pattern: np.ndarray) -> list[np.ndarray]:
    """The rows, and the columns, that cross the direct beam."""
    is_bright = pattern > BRIGHT * typical_intensity(pattern)
    return [np.flatnonzero(is_bright.any(axis=1 - axis)) for axis in range(2)]


def central_frames(operator: Operator) -> np.ndarray:
    """The frames with light, from the middle of the scan outwards."""
    positions_m, lit = operator.scan.positions_m, np.flatnonzero(operator.data.statistics.frame_totals)
    return lit[np.argsort(np.linalg.norm(positions_m[lit] - np.median(positions_m, axis=0), axis=1))]


def with_axes(scan: Scan, axes: np.ndarray) -> Scan:
    return scan if np.array_equal(axes, AS_GIVEN) else replace(scan, positions_m=scan.positions_m @ axes.T)


class Trial:
    """A reconstruction of a few frames, which goes on when it is asked to."""

    def __init__(self, operator: Operator, engine: Engine, estimate: Estimate) -> None:
        self._problem = Problem(operator, np.random.default_rng(0))
        self.readings = math.prod(operator.scan.frames.shape)
        self._solver = Solver(engine, Annealing(ENDLESS), after(ENDLESS), [scale_frames, fit_background])
        self.state = State(estimate, Schedule(TRIAL_STEP, passes=1))  # so its first step is not on trial

    def run(self, passes: int) -> float:
        """So many more. Gives the last one's misfit."""
        for _ in islice(refine(self._solver, self._problem, self.state), passes):
            pass
        return self.state.misfits[-1]

    def unexplained(self) -> float:
        return Residuals.of(*sample(self._problem.operator, self.state.estimate, SIGNAL_PIXELS)).unexplained


@dataclass
class Trials:
    """Holds the frames nearest the middle of the scan. `axes` is a 2 x 2 matrix on the positions."""

    whole: Operator
    engine: Engine
    bias: float = 0.0
    """The level that a fitted background starts from, if not zero."""
    most_frames: int = 64
    drift_px: np.ndarray | None = None
    """(N, 2) of the beam on the detector, which the frames are moved back by."""

    @cached_property
    def _operator(self) -> Operator:
        few = self.whole.subset(chosen := central_frames(self.whole)[: self.most_frames], modes=1)
        if self.drift_px is None or not self.drift_px.any():
            return few
        readings, valid = few.data.readings()
        for frame, is_valid, drift_px in zip(readings, valid, self.drift_px[chosen], strict=False):
            spectrum = fft2(np.where(is_valid, frame, self.whole.data.statistics.mean_frame))
            turns = np.add.outer(
                *(fftfreq(side) * px for side, px in zip(frame.shape, drift_px, strict=True))
            )
            frame[...] = np.where(
                is_valid, np.maximum(ifft2(spectrum * np.exp(2j * np.pi * turns)).real, 0), np.nan
            )
        return few.on(replace(few.scan, frames=ArrayFrames(readings)))

    @cached_property
    def _variations(self) -> Operator:
        """Frames that hold each amplitude's departure from the pixel's mean, as a share of that mean."""
        scan = self._operator.scan
        shares, known = self._operator.data.readings(self.beam)
        np.sqrt(np.maximum(shares, 0, out=shares), out=shares)
        mean = shares.sum(axis=0) / np.maximum(known.sum(axis=0, dtype=np.float32), 1)
        shares -= mean
        shares *= known
        shares *= mean / (mean**2 + DIM * mean.max() ** 2)
        if scan.geometry.propagation == "far":
            _remove_moments(shares, mean)
        shares += 1e-9  # frames that are all alike would count as empty
        return self._operator.on(replace(scan, frames=ArrayFrames(shares), mask=None, gain=None))

    @cached_property
    def beam(self) -> tuple[slice, ...]:
        """The part of a far-field frame with the direct beam in it.

        Beyond it a flat object sends no light.
        """
        pattern, sides = beam_pattern(self.whole, self.bias), self.whole.scan.frame_shape
        window = [slice(0, side) for side in sides]
        if self.whole.scan.geometry.propagation == "far":
            for axis, (side, lines) in enumerate(zip(sides, bright_lines(pattern), strict=True)):
                size = next((each for each in QUICK_SIDES if each > MOST_OF_BEAM * np.ptp(lines)), side)
                if size < side:
                    first = int(np.clip((lines[0] + lines[-1] + 1 - size) // 2, 0, side - size))
                    window[axis] = slice(first, first + size)
        return tuple(window)

    def agreement(self, probe: np.ndarray, axes: np.ndarray = AS_GIVEN, whole_pixels: bool = True) -> float:
        """How much two halves of the frames agree on the object, each by one gradient step from flat.

        A frame can always explain its own noise, and would do so best with the smallest probe. What all
        frames have in common is left out too: it is the probe's error, and says nothing of the object.
        """
        steps, preconditioner = self._steps(probe, axes, whole_pixels)
        common = inner((steps[0].conj() * steps[1]).real, preconditioner)
        return common / self._operator.data.statistics.total

    def phase_skew(self, probe: np.ndarray, axes: np.ndarray) -> float:
        """Positive if the object's phase has more peaks than pits."""
        steps, preconditioner = self._steps(probe, axes, whole_pixels=False)
        return (steps.sum(axis=0).imag ** 3 * preconditioner**2).sum(dtype=float)

    def _steps(
        self, probe: np.ndarray, axes: np.ndarray, whole_pixels: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        operator, shape = self._variations, self._variations.scan.frame_shape
        if shape != probe.shape:  # the same beam, on coarser pixels
            probe = fftshift(ifft2(ifftshift(fftshift(fft2(ifftshift(probe)))[self.beam])))
        estimate = flat_estimate(self._operator, with_axes(operator.scan, axes), probe[None], bias=self.bias)
        estimate.background = np.zeros((0, 0))
        if whole_pixels:
            estimate.positions_px = estimate.positions_px.round()
        steps = np.zeros((2, *estimate.object.shape), operator.dtype)
        halves = np.array_split(np.random.default_rng(0).permutation(len(operator.scan)), 2)
        for half, step in zip(halves, steps, strict=True):
            if len(half):
                operator.sweep(estimate, Sweep(Rule(WEIGHTS), Accumulate(step), order=half))
        return steps, object_preconditioner(operator, estimate)

    @cached_property
    def signal_share(self) -> float:
        count = max(SIGNAL_PIXELS // self.whole.data.statistics.mean_frame.size, FEWEST_IN_SAMPLE)
        return Residuals.of(self._operator.subset(np.arange(len(self._operator.scan))[:count])).signal_share

    def misfit(self, probe: np.ndarray, axes: np.ndarray = AS_GIVEN, passes: int = 10) -> float:
        """After a short reconstruction: slower than `agreement`, but it forgives a rough probe."""
        return Trial(self._operator, self.engine, self._flat(probe, axes)).run(passes)

    def thick_misfit(self, probe: np.ndarray, axes: np.ndarray, slices: int, pure_phase: bool) -> float:
        """After a short reconstruction in so many slices, under a probe that stays as it is."""
        estimate = self._flat(probe, axes, slices)
        problem = Problem(self._operator, np.random.default_rng(0), fix_probe=True, pure_phase=pure_phase)
        solver = Solver(
            self.engine, Annealing(ENDLESS), after(THICK_PASSES), priors=[partial(smooth_slices, 1.0)]
        )
        state = State(estimate, Schedule(passes=1))
        for _ in refine(solver, problem, state):
            pass
        return state.misfits[-1]

    def searching(self, probe: np.ndarray, axes: np.ndarray) -> Trial:
        """A trial that can go far from this far-field probe."""
        operator, estimate = self._operator, self._flat(probe, axes)
        if is_deflected(operator.data.statistics):
            LineSearch(operator, np.random.default_rng(0)).correct(
                estimate, smooth_correction(operator.data.statistics, estimate)
            )
        estimate.frame_scale = np.ones(len(operator.scan))  # or a flickering source would favour a tiny probe
        return Trial(operator, partial(with_pupil_step, self.engine), estimate)

    def _flat(self, probe: np.ndarray, axes: np.ndarray, slices: int = 1) -> Estimate:
        return flat_estimate(
            self._operator, with_axes(self._operator.scan, axes), probe[None], bias=self.bias, slices=slices
        )


def _remove_moments(shares_inout: np.ndarray, mean: np.ndarray) -> None:
    """Take out the whole pattern's brightening and moving.

    A flickering source or a thick body suits any probe.
    """
    mean = mean.astype(float) / mean.max()
    modes = np.array([mean, *np.gradient(mean)]) * mean / (mean**2 + DIM)
    weighted = modes * mean**2
    inverse = np.linalg.pinv(np.einsum("jrc,krc->jk", weighted, modes))
    for frame in shares_inout:
        frame -= np.einsum("j,jrc->rc", inverse @ np.einsum("krc,rc->k", weighted, frame), modes)
