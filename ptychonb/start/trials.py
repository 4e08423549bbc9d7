"""Quick trials on a few frames, which judge a guess of the probe or of the scan's axes."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import islice
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.fft import fft2, fftfreq, ifft2
from numpy.typing import ArrayLike

from ..model.estimate import Estimate
from ..model.groups import even_shares
from ..model.operator import Operator
from ..model.preconditioners import illumination, overlap_of
from ..model.refraction import is_deflected, smooth_correction
from ..model.residuals import FEWEST_IN_SAMPLE, Residuals, sample
from ..scan.frames import ArrayFrames
from ..scan.measurements import SUBSET_PIXELS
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
from .agreement import Agreement
from .flat import AS_GIVEN, Bias, beam_pattern, flat_estimate, with_axes
from .line_search import LineSearch
from .middle import central_frames

TRIAL_STEP = 0.5
"""A trial is never annealed, and a whole step would leave its probe noisy."""
THICK_PASSES = 6
"""The passes of a thick trial. By then a slab in the right place has pulled clear of its neighbours."""
SCATTERING_PASSES = 2
"""The passes that hold the probe while the object takes the light beyond the beam's rim.

A free probe would take it back sooner.
"""
SIGNAL_PIXELS = 2**20
"""So many readings are enough to tell signal from noise."""
FAINT = 0.1
"""Frames are faint if under this share of their variation is signal. A trial would only fit their noise."""
MOST_THINNING, THINNING_SIGNAL = 3, 0.2
"""Frames are thinned once for each such share of signal: noisier ones need all their overlap."""
CLEAR, FAINT_FRAMES = 12, (256, 1024)
"""Median deviations by which a score must stand out (noise reaches five), and the frames taken until then."""
ENDLESS = 10**6


class Trial:
    """A reconstruction of a few frames, which goes on when it is asked to."""

    def __init__(self, operator: Operator, engine: Engine, estimate: Estimate, held_passes: int = 0) -> None:
        self._problem = Problem(operator, np.random.default_rng(0))
        self.readings = math.prod(operator.scan.frames.shape)
        self._state = State(estimate, Schedule(TRIAL_STEP, passes=1))  # so its first step is not on trial
        unknowns = [scale_frames, fit_background]
        self._solver = Solver(
            engine, Annealing(ENDLESS), after(ENDLESS), unknowns, held_passes=1 + held_passes
        )

    @property
    def probe(self) -> np.ndarray:
        return self._state.estimate.probe[0]

    @property
    def misfit(self) -> float:
        return self._state.misfits[-1]

    @property
    def object(self) -> np.ndarray:
        return self._state.estimate.object

    @property
    def light(self) -> np.ndarray:
        """The object's illumination."""
        return illumination(self._problem.operator, self._state.estimate)

    @property
    def overlap(self) -> float:
        return overlap_of(self.light, self._state.estimate.probe_intensity)

    def run(self, passes: int) -> float:
        """Make so many more passes, and give the last one's misfit."""
        for _ in islice(refine(self._solver, self._problem, self._state), passes):
            pass
        return self.misfit

    def residuals(self) -> Residuals:
        return Residuals.of(*sample(self._problem.operator, self._state.estimate, SIGNAL_PIXELS))


class Scored(NamedTuple):
    agreement: Agreement
    """The agreement that gave the scores."""
    scores: np.ndarray
    is_clear: bool
    """Whether the best stands out from the noise."""


@dataclass
class Trials:
    """Makes trials and scores on a few `central_frames`. `axes` is always a 2 x 2 matrix on the positions."""

    whole: Operator
    engine: Engine
    bias: Bias = 0.0
    """What the trials' background starts from. It is changed only by `with_bias`."""
    most_frames: int = 64
    drift_px: np.ndarray | None = None
    """(N, 2) the beam's shifts on the detector, which the frames are moved back by."""
    scatters_beyond_rim: bool = False
    """Whether the object scatters beyond the beam's rim. A searching trial then holds its probe at first."""
    thinning: int = 1
    """One in so many frames is taken, from an area so many times as large."""
    _of_faint: dict[int, Agreement] = field(default_factory=dict, init=False)
    """The agreements for faint frames, by their number of frames. The axes and the focus share them."""

    @cached_property
    def _central(self) -> np.ndarray:
        return central_frames(self.whole.data)

    def _with(self, **changes: Any) -> Self:
        (changed := replace(self, **changes))._central = self._central
        return changed

    @cached_property
    def _operator(self) -> Operator:
        chosen = self._central[: self.thinning * self.most_frames]
        if self.thinning > 1:
            shares = even_shares(self.whole.scan.positions_m[chosen], self.thinning, np.random.default_rng(0))
            chosen = chosen[np.sort(shares[0])]
        return self._subset(chosen)

    def _subset(self, chosen: np.ndarray) -> Operator:
        """The operator of these frames with one mode, and with the beam's drift taken out of them."""
        few = self.whole.subset(chosen, modes=1)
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
    def agreement(self) -> Agreement:
        return Agreement(self._operator, beam_pattern(self.whole, self.bias))

    def scored(self, scores_by: Callable[[Agreement], ArrayLike]) -> Scored:
        """The scores of many guesses. Faint frames are scored again, ever more, until the best is clear."""
        for agreement in self._agreements():
            scores = np.array(scores_by(agreement))
            excess = scores - np.median(scores)
            stands_out = excess.max() > CLEAR * np.median(np.abs(excess))
            if is_clear := self.whole.comm.broadcast(bool(stands_out or not self.is_faint)):
                break
        return Scored(agreement, scores, is_clear)

    def _agreements(self) -> Iterator[Agreement]:
        yield (last := self.agreement)
        pattern, at_once = beam_pattern(self.whole, self.bias), self.whole.data.most_in_subset
        for count in FAINT_FRAMES:
            chosen = self._central[: min(count, SUBSET_PIXELS // pattern[last.beam].size)]
            if len(chosen) > len(last):
                if count not in self._of_faint:
                    parts = (self._subset(chosen[k:]) for k in range(0, len(chosen), at_once))
                    self._of_faint[count] = Agreement(next(parts), pattern, parts)
                yield (last := self._of_faint[count])

    @cached_property
    def signal_share(self) -> float:
        """The share of the frames' variation that is signal."""
        count = max(SIGNAL_PIXELS // self.whole.data.statistics.mean_frame.size, FEWEST_IN_SAMPLE)
        return Residuals.of(self._operator.subset(np.arange(len(self._operator.scan))[:count])).signal_share

    @property
    def is_faint(self) -> bool:
        return self.signal_share < FAINT

    @property
    def step_m(self) -> float:
        """The scan's step: the root of the area for each of the frames, which fill a disc."""
        positions_m = self._operator.scan.positions_m
        return math.sqrt(2 * math.pi * positions_m.var(axis=0).sum() / len(positions_m))

    def with_bias(self, bias: Bias) -> Self:
        """These trials with a bias.

        A copy, for it decides which part of a frame an agreement takes for the beam.
        """
        return self._with(bias=bias) if np.any(bias) or np.any(self.bias) else self

    def with_frames(self, count: int) -> Self:
        """These trials on at least so many frames, as far as the scan has them."""
        return self if count <= self.most_frames else self._with(most_frames=count)

    def spread_out(self) -> Self:
        """These trials on as many frames from a larger area: a small one can hide a wrong probe."""
        by_count = len(self._central) / self.most_frames
        thinning = int(min(MOST_THINNING, by_count, self.signal_share / THINNING_SIGNAL))
        return self._with(thinning=thinning) if thinning > 1 else self

    def plain(self, probe: np.ndarray, axes: np.ndarray) -> Trial:
        """A trial from a flat object under this (H, W) probe, with no pass made yet."""
        return Trial(self._operator, self.engine, self._flat(probe, axes))

    def short(self, probe: np.ndarray, axes: np.ndarray = AS_GIVEN, passes: int = 10) -> Trial:
        """A short reconstruction: slower than `agreement`, but it forgives a rough probe."""
        (trial := self.plain(probe, axes)).run(passes)
        return trial

    def thick_misfit(self, probe: np.ndarray, axes: np.ndarray, slices: int, pure_phase: bool) -> float:
        """The misfit after a short reconstruction in so many slices, under a probe that stays as it is."""
        estimate = self._flat(probe, axes, slices)
        problem = Problem(self._operator, np.random.default_rng(0), fix_probe=True, pure_phase=pure_phase)
        solver = Solver(
            self.engine, Annealing(ENDLESS), after(THICK_PASSES), priors=[partial(smooth_slices, 1.0)]
        )
        state = State(estimate, Schedule(passes=1))
        for _ in refine(solver, problem, state):
            pass
        return state.misfits[-1]

    def searching(self, probe: np.ndarray, axes: np.ndarray, held_passes: int = 0) -> Trial:
        """A trial that can go far from this far-field probe, after so many passes that held it."""
        operator, estimate = self._operator, self._flat(probe, axes)
        held_passes = max(held_passes, SCATTERING_PASSES * self.scatters_beyond_rim)
        if is_deflected(operator.data.statistics):
            LineSearch(operator, np.random.default_rng(0)).correct(
                estimate, smooth_correction(operator.data.statistics, estimate)
            )
        estimate.frame_scale = np.ones(len(operator.scan))  # or a flickering source would favour a tiny probe
        trial = Trial(operator, partial(with_pupil_step, self.engine), estimate, held_passes)
        if held_passes:
            trial.run(held_passes)
        return trial

    def _flat(self, probe: np.ndarray, axes: np.ndarray, slices: int = 1) -> Estimate:
        return flat_estimate(
            self._operator, with_axes(self._operator.scan, axes), probe[None], bias=self.bias, slices=slices
        )
