"""Coarse to fine: a large, noisy far-field scan is refined on small frames, and mostly on those alone."""

import logging
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np

from ..kernels.detector import ERROR
from ..model.coarse import Grids
from ..model.estimate import Estimate
from ..model.filters import QUICK_SIDES
from ..model.operator import Operator
from ..model.residuals import Residuals, restricted, sample
from ..model.sweep import Leeway, Sweep
from ..result import Result
from ..scan.coarsening import Coarsening
from ..solvers.binning import with_full_contrast
from ..solvers.leeway import FINEST
from ..solvers.state import Schedule, State
from ..start.flat import beam_pattern, bright_lines
from ..start.pinhole import pinhole_diameter_m
from .options import Options

log = logging.getLogger(__name__)

FEWEST_PIXELS = 2**24
"""In all frames. A pass over fewer takes a fifth of a second."""
BEAM_ROOM = 1.25
"""A crop is this much wider than the direct beam, whose rim would else scatter round to the other side."""
MOST_LOST = 0.005
"""Of the light, by a crop along one axis. Detail that scatters more would take as many passes again."""
PROBE_ROOM, MOST_OUTSIDE = 0.55, 0.04
"""The share of the coarse window, and of the probe's power beyond it.

A wider probe makes speckle that the bins would blur.
"""
MOST_SIGNAL = 0.6
"""Of the frames' variation. With less noise, what bins lose would show, and take as many passes to mend."""
LEAST_SAVING = 3
"""Times fewer pixels. Less does not pay for reading the frames once more."""
UNSEEN, SCATTERS = 0.04, 3
"""Of the full frames' signal, beyond so many standard errors.

Binning alone leaves half as much, but nearly all of that is the probe's, and none shows in a noisy image.
"""
CROPPED_DETAIL, VISIBLE_DETAIL = 0.2, 0.005
"""The image's error for each share of its scattering that the crop loses, and what error is worth mending.

A weak object scatters little, so a crop can keep nearly all the light and yet lose its detail.
"""
FINE_STEP = 0.5
"""The image is nearly right, and a whole step would only add noise."""
MISFIT_ERROR = 0.003
"""The standard error to which the full frames' misfit is measured, as a share of it."""
MOST_SAMPLED = 0.25
"""Of the frames. If that takes more, all are visited."""
_PREFIX = "coarse_"


class Coarse:
    """The coarse frames of a run, and the way back to the full ones."""

    def __init__(self, full: Operator, state: State, coarsening: Coarsening, options: Options) -> None:
        self.full, self._initial_px = full, state.initial_positions_px
        self._last: Estimate | None = None
        """On the full grid, once the passes are over."""
        self._grids = Grids(coarsening, full.scan.frame_shape, state.estimate.field_shape, self._initial_px)
        state.schedule.is_noisy = options.may_regularise
        log.info("refining on frames of %d x %d pixels first", *coarsening.shape)
        full.data.close()
        held_bytes = full.data.cache.pool.nbytes * (len(full.data.cache.pool) >= len(full.data.own))
        memory_bytes = max(options.memory_bytes - held_bytes, options.memory_bytes / 2)
        self.operator = full.on(coarsening.of(full.data, memory_bytes))

    @classmethod
    def entered(cls, full: Operator, state: State, options: Options) -> Self | None:
        """If that pays, with the state's first estimate brought to the coarse grid."""
        if not may_coarsen(options):
            return None
        if (coarsening := full.comm.broadcast(_choose(full, state.estimate))) is None:
            return None
        coarse = cls(full, state, coarsening, options)
        state.estimate = coarse._grids.flat(state.estimate)
        state.initial_positions_px = state.estimate.positions_px.copy()
        return coarse

    @classmethod
    def resumed(cls, full: Operator, state: State, saved: Result, options: Options) -> Self | None:
        """If the checkpoint is from the coarse passes.

        `state` has its schedule only if it is for the same problem.
        """
        stored = {
            key.removeprefix(_PREFIX): value
            for key, value in saved.progress.items()
            if key.startswith(_PREFIX)
        }
        if not stored or state.schedule.passes != saved.progress["schedule"]["passes"]:
            return None
        if not may_coarsen(options) or (options.background is False and saved.background is not None):
            state.schedule = _going_on(state.schedule, options)
            return None
        coarse = cls(full, state, Coarsening(**{k: tuple(v) for k, v in stored["frames"].items()}), options)
        state.initial_positions_px = stored["initial_positions_px"]
        state.estimate, state.previous = (_estimate_in(stored, name, options) for name in ("now_", "before_"))
        state.safe = state.previous and state.previous.copy(bool(options.refine_positions))
        return coarse

    def lifted(self, state: State) -> State:
        """A state of the full frames."""
        estimate = self._last or self._grids.lifted(state.estimate)
        if np.array_equal(state.estimate.positions_px, state.initial_positions_px):
            estimate.positions_px = self._initial_px.copy()  # to the last bit
        return replace(
            state, estimate=estimate, previous=None, safe=None, initial_positions_px=self._initial_px
        )

    def as_progress(self, state: State, with_momentum: bool) -> dict[str, Any]:
        """For `Result.progress`."""
        stored = {
            "frames": asdict(self._grids.coarsening),
            "initial_positions_px": state.initial_positions_px,
        }
        for prefix, estimate in (
            ("now_", state.estimate),
            ("before_", state.previous if with_momentum else None),
        ):
            stored |= (
                {prefix + name: array.copy() for name, array in vars(estimate).items()} if estimate else {}
            )
        return {_PREFIX + key: value for key, value in stored.items()}

    def misses_detail(self, state: State) -> bool:
        """Whether the crop has lost enough to show, or the full frames hold much that is not explained.

        For after the last coarse pass.
        """
        self.operator.data.cache.empty()
        if max(self._grids.coarsening.binning) > 1:
            state = replace(state, estimate=with_full_contrast(self.operator.data.statistics, state.estimate))
        self._last = estimate = self.lifted(state).estimate
        schedule = state.schedule
        light = self.full.data.statistics.mean_frame - (
            estimate.background if estimate.background.size else 0
        )
        lost = 1 - light[self._grids.coarsening.window].sum() / light.sum()
        noise = schedule.noise.error if schedule.noise else 0
        if self.full.comm.broadcast(CROPPED_DETAIL * lost / schedule.variance > max(VISIBLE_DETAIL, noise)):
            return True
        residuals = Residuals.of(*sample(self.full, estimate))
        self.full.data.cache.empty()
        return self.full.comm.broadcast(
            residuals.unexplained > UNSEEN + SCATTERS * residuals.unexplained_scatter
        )

    def misfit(self, state: State) -> float:
        """Of the full frames, which are mostly noise and so alike: a few tell it."""
        full, estimate, errors = self.full, self.lifted(state).estimate, np.empty(0)
        frames = np.random.default_rng(0).permutation(np.flatnonzero(full.data.in_use))
        self.operator.data.cache.empty()
        while len(errors) < MOST_SAMPLED * len(frames):
            few, part = restricted(full, estimate, frames[len(errors) :])
            errors = np.append(errors, full.comm.broadcast(few.sweep(part).frame_sums[:, ERROR]))
            if errors.std() < MISFIT_ERROR * errors.mean() * np.sqrt(len(errors)):
                return float(errors.mean() * len(frames) / full.data.statistics.total)
        return full.sweep(estimate, Sweep(leeway=Leeway(FINEST))).misfit

    def leave(self, state: State, options: Options) -> State:
        log.info("going on to the full frames")
        self.operator.data.close()
        return replace(self.lifted(state), schedule=_going_on(state.schedule, options))


def may_coarsen(options: Options) -> bool:
    """A given number of passes is made over the full frames, and a fixed probe is kept whole."""
    is_pinned = options.passes or options.fix_probe or options.is_as_published or options.vary_probe
    return not (is_pinned or options.descan or options.fit_gain or options.is_thick) and (
        options.deconvolves or options.init == "flat"
    )


def _going_on(coarse: Schedule, options: Options) -> Schedule:
    first = options.first_schedule
    return replace(first, step=FINE_STEP * first.step, passes=coarse.passes)


def _estimate_in(stored: dict[str, Any], prefix: str, options: Options) -> Any:
    arrays = {key.removeprefix(prefix): array for key, array in stored.items() if key.startswith(prefix)}
    arrays |= {name: array.astype(options.dtype) for name, array in arrays.items() if array.dtype.kind == "c"}
    return Estimate(**arrays) if arrays else None


def _choose(operator: Operator, estimate: Estimate) -> Coarsening | None:
    scan, statistics = operator.scan, operator.data.statistics
    if scan.geometry.propagation != "far" or np.prod(scan.frames.shape, dtype=float) < FEWEST_PIXELS:
        return None
    if statistics.threshold:  # whose bias binning would hide
        return None
    pattern = beam_pattern(operator, float(estimate.background.mean()) if estimate.background.size else 0)
    if pinhole_diameter_m(scan, pattern):  # the object would stand in for the tails that a crop cuts
        return None
    axes = [
        _along(pattern.sum(axis=1 - axis), lines, estimate.probe_intensity.sum(axis=1 - axis))
        for axis, lines in enumerate(bright_lines(pattern))
    ]
    coarsening = Coarsening(*zip(*axes, strict=True))
    if LEAST_SAVING * np.prod(coarsening.shape) > pattern.size:
        return None
    return coarsening if Residuals.of(sample(operator, estimate)[0]).signal_share < MOST_SIGNAL else None


def _along(light: np.ndarray, bright: np.ndarray, probe: np.ndarray) -> tuple[int, int, int]:
    """The crop's first line, the binning and the coarse side, from profiles of mean frame and probe."""
    side, binning = len(light), 1
    away = np.abs(np.arange(side) - side // 2) / side
    while (
        side >= 2 * binning * QUICK_SIDES[0]
        and probe[away > PROBE_ROOM / (4 * binning)].sum() < MOST_OUTSIDE * probe.sum()
    ):
        binning *= 2
    for count in (each for each in QUICK_SIDES if BEAM_ROOM * np.ptp(bright) <= binning * each < side):
        first = int(np.clip((bright[0] + bright[-1] + 1 - binning * count) // 2, 0, side - binning * count))
        if light[first : first + binning * count].sum() > (1 - MOST_LOST) * light.sum():
            return first, binning, count
    return side % binning // 2, binning, side // binning
