"""The live estimate, improved in rounds: each is one pass of the ordinary solvers over a few frames."""

import threading
from collections import deque
from dataclasses import replace
from functools import partial

import numpy as np

from ..model.estimate import Estimate
from ..model.fringes import Fringes
from ..model.operator import Operator
from ..model.preconditioners import illumination
from ..parallel.threads import Threads
from ..result import Result
from ..run.checkpoint import as_result, margin_of
from ..run.options import Options
from ..scan import Scan
from ..scan.frames import ArrayFrames, is_valid
from ..scan.measurements import Measurements
from ..scan.widening import widened
from ..solvers.engines import Engine
from ..solvers.engines.pie import rpie
from ..solvers.near_field_step import with_near_field_step
from ..solvers.problem import Problem
from ..solvers.state import State
from ..start.flat import WHOLE_PX
from ..start.spectral import Spectral, spectral_start
from .canvas import Box, Canvas, box_around
from .shutter import Shutter
from .store import FrameStore

ROUND_PIXELS = 2**20
"""The readings in one round. That takes hundredths of a second, which is how long a new frame waits."""
LEAST_FOR_PROBE = 16
"""Fewer frames cannot tell the probe from the object."""
_MOST_ROUNDS_BEHIND = 16  # about half a second, which the eye notices
_LEAST_NEW = 8  # a lone new frame goes with those before it
_REACH_WINDOWS = 4  # of a revisit, from its first frame
_COVERED = 2  # times the probe's typical intensity: one frame's worth of light gives a pixel a false phase
_STEP = 0.5  # whole steps, never annealed, let noise ruin the probe at low doses
_PASSES_TO_REST = 20  # as many as an ordinary run takes
_OUTSHONE = 4  # times the probe's power: more than an object's transmission explains
_FEWEST_BRIGHT = 4  # of a round, to outshine it: fewer frames may hold cosmic rays
_FEWEST_FOR_LONG_STEP = 4  # lit frames of a revisit: with fewer, the near field's step ruins the picture
_CANDIDATE_ROUNDS = 64  # a revisit picks its neighbours from so many rounds' worth of random frames
_LAST_STEP_DIVISOR = 8  # the step falls by this over the second half of the passes to rest


class Preview:
    """One thread makes the rounds, and any may take a snapshot. A round costs the same on any object.

    `blank` is a scan with the geometry, mask and gain. `start` gives the probe, and any bias, which stays
    as it is. A probe wider than the frames gives them a margin. `axes` is a 2 x 2 matrix on the positions.
    """

    def __init__(
        self, store: FrameStore, blank: Scan, options: Options, start: Estimate, axes: np.ndarray
    ) -> None:
        self._store, self._blank, self._options, self.axes = store, blank, options, axes
        self._probe, self._bias = start.probe, start.background
        self.shown = 0
        """How many frames a snapshot holds."""
        self.outshone_from: int | None = None
        """The first of several frames that are far brighter than the probe can explain."""
        self._idle_visits, self._is_near = 0, blank.geometry.propagation == "near"
        self.round_frames = int(np.clip(ROUND_PIXELS // start.probe.size, 4, 256))
        self._canvas, self._misfits = Canvas(start.probe.dtype), deque[float](maxlen=200)
        self._rng, self._lock = np.random.default_rng(options.seed), threading.Lock()
        self._shutter = Shutter(start.probe_norm**2, self._rng)
        self._most_total = _OUTSHONE * start.probe_norm**2 + start.background.sum()

    @property
    def is_at_rest(self) -> bool:
        """Whether it has every frame, and has annealed since the last one came."""
        return self.shown == len(self._store) and self._idle_visits >= _PASSES_TO_REST * self.shown

    def take_new(self) -> None:
        """Make a round on the next frames that are not shown yet, with the probe fixed.

        Far behind, it samples the backlog, so the picture stays current. `revisit` finds the others.
        """
        count = len(self._store)
        if count - self.shown > _MOST_ROUNDS_BEHIND * self.round_frames:
            indices = self.shown + self._rng.choice(count - self.shown, self.round_frames, replace=False)
        else:
            count = min(count, self.shown + self.round_frames)
            indices = np.arange(max(min(self.shown, count - min(_LEAST_NEW, self.round_frames)), 0), count)
        self._round(indices, count, _STEP, fix_probe=True)
        self._idle_visits = 0

    def revisit(self) -> None:
        """Make a round on random shown frames of one region. While no new frame comes, the steps shrink."""
        candidates = min(self.shown, _CANDIDATE_ROUNDS * self.round_frames)
        indices = self._rng.choice(self.shown, candidates, replace=False)
        positions_px = self._positions_px(indices)
        near = np.abs(positions_px - positions_px[0]) <= _REACH_WINDOWS * np.array(self._blank.frame_shape)
        indices = indices[near.all(axis=1)][: self.round_frames]
        rested = self._idle_visits / (_PASSES_TO_REST * self.shown)
        step = _STEP / _LAST_STEP_DIVISOR ** max(0, 2 * rested - 1)
        self._round(indices, self.shown, step, self._options.fix_probe or self.shown < LEAST_FOR_PROBE)
        self._idle_visits += len(indices)

    def snapshot(self) -> Result | None:
        """A copy of the estimate, over the shown frames. None before the first round that had light."""
        with self._lock:
            if not self._misfits:
                return None
            positions_px = self._positions_px(slice(self.shown))
            box = box_around(positions_px, self._probe.shape[1:])
            obj, probe, misfits = self._canvas.views(box)[0].copy(), self._probe, list(self._misfits)
        estimate = Estimate(obj, probe, positions_px - box[0], background=self._bias)
        state = State(estimate, misfits=misfits, axes=self.axes, initial_positions_px=estimate.positions_px)
        # No scan has a total of zero, so `resume` refuses a snapshot in its usual words.
        return as_result(state, self._blank, self._options, data_total=0)

    def _round(self, indices: np.ndarray, shown: int, step: float, fix_probe: bool) -> None:
        """One pass over these frames, after which the first `shown` of the scan count as shown.

        It works on a copy of their region, and puts that back in one step.
        """
        if (screened := self._screened(indices)) is None:
            self.shown = shown
            return
        (data, indices), threads = screened, Threads(self._options.threads or 1)
        if any(margin_px := margin_of(self._probe, self._blank.frame_shape)):
            data = widened(data, margin_px, len(indices) * self._probe[0].size * self._store.dtype.itemsize)
        operator = Operator(data, len(self._probe), threads, self._probe.dtype)
        positions_px = self._positions_px(indices)
        box = box_around(positions_px, data.scan.frame_shape)
        with self._lock:
            obj, started = (view.copy() for view in self._canvas.views(box))
        is_step_due = shown == self.shown >= LEAST_FOR_PROBE and len(indices) >= _FEWEST_FOR_LONG_STEP
        if shown - self.shown >= self.round_frames:  # in a hurry, do without the FFT that shifts the probe
            positions_px = positions_px.round()
        estimate = Estimate(obj, self._probe.copy(), positions_px - box[0], background=self._bias.copy())
        norm = estimate.probe_norm
        with np.errstate(all="ignore"):
            engine: Engine = rpie
            if not self._is_near:  # there it gains nothing, and within a margin it ruins the picture
                started |= self._start_new_pixels(operator, estimate, started)
            elif is_step_due:
                engine = partial(with_near_field_step, rpie, Fringes.of(operator), State(estimate))
            fit = engine(Problem(operator, self._rng, fix_probe), estimate, step)
            estimate.normalise_probe(norm)
        with self._lock:
            if estimate.is_finite and np.isfinite(fit.misfit):
                self._keep(estimate, started, box)
                self._misfits.append(fit.misfit)
            self.shown = shown

    def _screened(self, indices: np.ndarray) -> tuple[Measurements, np.ndarray] | None:
        """Those of the frames that had the beam, if any did, and their indices."""
        frames = np.empty((len(indices), *self._blank.frame_shape), self._store.dtype)
        for k, index in enumerate(indices.tolist()):
            self._store.read_into(index, frames[k : k + 1])
        positions_m = self._store.positions_m

        def measured(kept: np.ndarray | slice) -> Measurements | None:
            if not any(has_light(frame, self._blank.mask) for frame in frames[kept]):
                return None
            chosen = ArrayFrames(frames[kept])
            return Measurements(replace(self._blank, frames=chosen, positions_m=positions_m[indices[kept]]))

        if (data := measured(slice(None))) is None:
            return None
        totals = data.statistics.frame_totals
        if self.outshone_from is None and len(bright := indices[totals > self._most_total]) >= _FEWEST_BRIGHT:
            self.outshone_from = int(bright.min())
        if self._options.screens and (lost := self._shutter.was_closed(indices, totals, positions_m)).any():
            data, indices = measured(~lost), indices[~lost]
        return None if data is None else (data, indices)

    def _start_new_pixels(self, operator: Operator, estimate: Estimate, started: np.ndarray) -> np.ndarray:
        """Give the spectral start to pixels that are well lit and not yet `started`, and return their mask.

        It is a power iteration from the object as it stands, so that they join it in phase.
        """
        intensity = estimate.probe_intensity
        typical = (intensity * (intensity / intensity.sum())).sum()  # a speckled probe's peak is far above it
        new = ~started & (illumination(operator, estimate) > _COVERED * typical)
        if new.any():
            # Whole pixels save an FFT, and leaving after the first pass saves measuring its fit.
            whole_px = estimate.positions_px.round()
            iterate = replace(estimate, object=estimate.object.copy(), positions_px=whole_px)
            next(spectral_start(operator, iterate, Spectral(), self._rng, most=2, exactly=True))
            estimate.object[new] = np.abs(estimate.object[new]) * iterate.object[new]
        return new

    def _keep(self, estimate: Estimate, started: np.ndarray, box: Box) -> None:
        for view, values in zip(self._canvas.views(box), (estimate.object, started), strict=True):
            view[...] = values
        self._probe = estimate.probe

    def _positions_px(self, frames: np.ndarray | slice) -> np.ndarray:
        """(N, 2) from the first frame's. Nearly whole pixels are made whole, which the kernels do faster."""
        positions_m = self._store.positions_m
        offsets_m = np.einsum("ij,nj->ni", self.axes, positions_m[frames] - positions_m[0], order="C")
        positions_px = offsets_m / self._blank.pixel_size_m
        whole_px = positions_px.round()
        return np.where(np.abs(positions_px - whole_px) < WHOLE_PX, whole_px, positions_px)


def has_light(frame: np.ndarray, mask: np.ndarray | None) -> bool:
    """Whether any unmasked reading is positive. None is while the shutter is closed."""
    return bool(np.any(is_valid(frame) & (frame > 0), where=True if mask is None else ~mask))
