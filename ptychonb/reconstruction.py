"""A whole run: a start, then refinement, one pass at a time."""

import itertools
import logging
import time
from collections.abc import Generator, Iterator
from dataclasses import asdict, astuple, replace
from functools import partial
from typing import Any, Self

import numpy as np

from .checkpoint import checkpoint_to_resume, resumed_estimate, solves_another_problem, stored_object
from .errors import InputError
from .files import check_output
from .kernels.arrays import copy
from .kernels.detector import AMPLITUDE, POISSON
from .operator import Operator
from .options import BEAM_OPTIONS, MOST_MODES, Options
from .overlap import overlap_warnings
from .probe_guess import orthogonal_modes
from .resolution import check_can_be_halved, ring_correlation
from .result import Result
from .scan import Scan, checked_probe
from .solvers.engines import ENGINES, Problem, gradient_descent
from .solvers.refinement import LAST_STEP, Schedule, refine
from .solvers.spectral import deconvolved_start, spectral_start
from .solvers.textbook import follow_rule
from .start import first_estimate, randomise

log = logging.getLogger(__name__)

CHECKPOINT_S = 5.0
_NOT_FOR_HALVES = ("frc", "output", "resume", "find_geometry", "refine_positions", *BEAM_OPTIONS)


def reconstruct(scan: Scan, **options: Any) -> Result:
    """Reconstruct a scan. The keywords mirror the flags of `ptychonb reconstruct`."""
    return Reconstruction(scan, **options)._finish()


class Reconstruction:
    """`reconstruct`, one pass at a time: iterating gives the `Result` so far after each pass.

    Leave the loop whenever you like, and enter it again to go on. `close`, or a `with` block, frees the
    temporary copy of a large compressed scan early.
    """

    _warns = True

    def __init__(self, scan: Scan, **options: Any) -> None:
        self._options = given = Options.from_keywords(options)
        scan, team = given.applied_to(scan), given.team
        scan.layout()  # refuses absurd positions before any frame is read
        if given.frc:
            check_can_be_halved(scan)
        with team.together():
            if given.output is not None and team.rank == 0:
                check_output(given.output, scan.frames.inputs)
            saved = checkpoint_to_resume(given)
            probe = (
                given.starting_probe(scan.frame_shape)
                if saved is None
                else checked_probe(saved.probe, scan.frame_shape)
            )
        modes = (saved is None and given.modes) or (1 if probe is None else len(probe))
        if modes > MOST_MODES or (given.modes or modes) != modes:
            wanted = given.modes or f"at most {MOST_MODES}"
            hint = ": to change the checkpoint's, start anew with it as the probe" if saved else ""
            raise InputError(f"the probe has {modes} modes, but there must be {wanted}{hint}")
        self._operator = Operator(scan, modes, given.threads, given.memory_bytes, given.dtype, team)
        if self._warns and (invalid := self._operator.survey.invalid):
            log.warning("%d readings are NaN, negative or saturated, and are left out", invalid)
        for warning in overlap_warnings(scan) if self._warns else ():
            log.warning(warning)
        try:
            self._begin(saved, probe)
        except BaseException:
            self._operator.close()
            raise
        self._passes, self._is_done = self._run(), False
        self._resolution: dict[str, Any] | None = None

    def _begin(self, saved: Result | None, probe: np.ndarray | None) -> None:
        given, operator = self._options, self._operator
        if saved is None:
            estimate, self._axes = first_estimate(operator, given, probe, is_whole=True)
            self._initial_positions_px, self._misfits = estimate.positions_px, list[float]()
            if given.refine_positions:
                estimate.positions_px = estimate.positions_px.copy()
        else:
            estimate, self._axes = resumed_estimate(saved, operator, given), np.array(saved.progress["axes"])
            self._initial_positions_px, self._misfits = saved.initial_positions_px, saved.misfit.tolist()
        if saved is None or solves_another_problem(given, saved):
            self._schedule = Schedule(float(given.step_size), last_step=LAST_STEP * min(given.step_size, 1))
        else:
            self._schedule = Schedule(**saved.progress["schedule"])
        if given.frame_scale and not estimate.frame_scale.size:
            estimate.frame_scale = np.ones(len(operator.scan))
        if given.background and not estimate.background.size:
            estimate.background = np.zeros(operator.scan.frame_shape)
        self._estimate = estimate

    def __iter__(self) -> Iterator[Result]:
        return self

    def __next__(self) -> Result:
        next(self._passes)
        return self._snapshot()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End the run. `result` still works."""
        self._passes.close()
        self._operator.close()

    def result(self) -> Result:
        """The result so far, also written to `output` if there is one. Its last misfit is measured afresh."""
        if self._misfits:
            self._misfits[-1] = self._operator.sweep(self._estimate).misfit
        result = self._saved(replace(self._snapshot(), **self._resolution or {}))
        if self._options.frc and self._is_done and self._resolution is None:
            self._resolution = self._measure_resolution(result)
            return self._saved(replace(result, **self._resolution))
        return result

    def _finish(self) -> Result:
        with self:
            for _ in self._passes:
                pass
            return self.result()

    def _measure_resolution(self, result: Result) -> dict[str, Any]:
        seeds = itertools.count(self._options.seed + 1)  # or random starts would agree
        try:
            rings = ring_correlation(self._operator.scan, result, partial(self._reconstruct_half, seeds))
        except InputError as error:
            log.warning("no resolution was measured: %s", error)
            return {}
        return {"frc": np.array(astuple(rings)), "resolution_m": rings.resolution_m}

    def _saved(self, result: Result) -> Result:
        with self._operator.team.together():
            if self._options.output is not None and self._operator.team.rank == 0:
                result.save(self._options.output)
        return result

    def _reconstruct_half(self, seeds: Iterator[int], half: Scan, probe: np.ndarray) -> Result:
        """The positions are settled. The probe is not, or the halves would share its errors."""
        options = {name: value for name, value in vars(self._options).items() if name not in _NOT_FOR_HALVES}
        return _Half(half, **options | {"probe": probe, "seed": next(seeds)})._finish()

    def _run(self) -> Generator[tuple[int, int, float], None, None]:
        """After each pass: how many are done, how many are expected, and the misfit."""
        next_checkpoint = time.monotonic() + CHECKPOINT_S
        for misfit in self._stages():
            self._misfits.append(misfit)
            now = time.monotonic()
            if self._options.output is not None and self._operator.team.first(now >= next_checkpoint):
                self._saved(self._snapshot())
                next_checkpoint = now + max(CHECKPOINT_S, 10 * (time.monotonic() - now))
            yield len(self._misfits), self._expected_passes(), misfit
        self._is_done = True

    def _stages(self) -> Iterator[float]:
        given, operator, estimate = self._options, self._operator, self._estimate
        rng = np.random.default_rng([given.seed, len(self._misfits)])
        if not self._misfits and "random" in (given.init, given.spectral_from):
            randomise(estimate, rng)
        if not self._misfits and given.spectral:
            if given.deconvolves and operator.pupil is None:
                fits = deconvolved_start(operator, estimate, given.spectral, rng)
            else:
                most, exactly = given.most_power_iterations, given.power_iterations is not None
                fits = spectral_start(operator, estimate, given.spectral, rng, most, exactly)
            yield from (fit.best_misfit for fit in fits)

        engine = ENGINES[given.engine]
        problem = Problem(
            operator,
            rng,
            given.fix_probe,
            given.refine_positions,
            POISSON if given.noise == "poisson" else AMPLITUDE,
            given.may_have_background,
        )
        state = (problem, estimate, self._schedule, len(self._misfits), given.passes)
        if given.is_textbook:
            engine = partial(gradient_descent, plain=True) if engine is gradient_descent else engine
            rule = "wirtinger" if given.engine == "wirtinger" else given.step_rule
            fits = follow_rule(engine, *state, rule, given.step_decay)
        else:
            fits = refine(engine, *state)
        yield from (fit.misfit for fit in fits)
        if (
            self._warns
            and given.passes is None
            and not given.find_geometry
            and operator.pupil is None
            and self._fits_poorly()
        ):
            log.warning(
                "the fit is poor: unless that is noise, the scan's axes may be swapped or turned, "
                "so try --find-geometry"
            )

    def _fits_poorly(self) -> bool:
        """Well above counting noise, and large or hardly better than flat."""
        noise, last = self._operator.survey.counting_misfit, self._misfits[-1]
        return last > 3 * noise and last > min(0.03, 0.35 * self._misfits[0])

    def _expected_passes(self) -> int:
        return self._options.passes or len(self._misfits) + self._schedule.passes_left()

    def _snapshot(self) -> Result:
        scan, estimate = self._operator.scan, self._estimate
        obj, pixel_size_m = stored_object(estimate, scan)
        return Result(
            object=obj,
            probe=orthogonal_modes(estimate.probe),
            positions_px=copy(estimate.positions_px),
            initial_positions_px=copy(self._initial_positions_px),
            pixel_size_m=pixel_size_m,
            misfit=np.array(self._misfits),
            geometry=scan.geometry,
            frame_scale=copy(estimate.frame_scale) if estimate.frame_scale.size else None,
            background=copy(estimate.background) if estimate.background.size else None,
            gain=scan.gain,
            settings=self._options.as_settings(),
            progress={
                "schedule": asdict(self._schedule),
                "axes": self._axes.tolist(),
                "data_total": self._operator.survey.total,
                "expected_passes": self._expected_passes(),
            },
        )


class _Half(Reconstruction):
    """Of a scan whose resolution is measured. The whole has had the warnings."""

    _warns = False
