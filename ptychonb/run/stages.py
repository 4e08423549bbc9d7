"""A run, as its stages: screen, start, refine, judge."""

import logging
import threading
import time
from collections.abc import Generator, Iterator

import numpy as np

from ..errors import InputError
from ..files import check_output
from ..kernels.detector import AMPLITUDE, POISSON
from ..model.operator import Operator
from ..model.sweep import Rule
from ..parallel.threads import Threads
from ..result import Result
from ..scan.measurements import Measurements
from ..scan.overlap import overlap_warnings
from ..scan.scan import Scan, checked_probe
from ..solvers.annealing import passes_left
from ..solvers.loop import refine
from ..solvers.problem import Problem
from ..solvers.state import State
from ..start.first_estimate import first_estimate, randomise
from ..start.spectral import deconvolved_start, spectral_start
from .checkpoint import as_result, checkpoint_to_resume, resumed_state
from .options import MOST_MODES, Options
from .solver import solver_for

log = logging.getLogger(__name__)

CHECKPOINT_S = 5.0
"""Between checkpoints: the most work that a crash loses."""
CHECKPOINT_SHARE = 0.1
"""Of the time, at most, goes into writing them."""


class Run:
    """Making one screens the scan and finds a first estimate. `passes` does the rest."""

    def __init__(
        self, scan: Scan, options: Options, cancelled: threading.Event | None = None, warns: bool = True
    ) -> None:
        self.options, self._warns = options, warns
        scan, comm = options.applied_to(scan), options.comm
        scan.layout()  # refuses absurd positions before any frame is read
        with comm.collective():
            if options.output is not None and comm.rank == 0:
                check_output(options.output, scan.frames.inputs)
            saved = checkpoint_to_resume(options)
            probe = (
                checked_probe(saved.probe, scan.frame_shape)
                if saved
                else options.starting_probe(scan.frame_shape)
            )
        modes, threads = _modes(options, probe, saved), Threads(options.threads or comm.cores(), cancelled)
        data = self._screen(scan)
        try:
            self.operator = Operator(data, modes, threads, options.dtype)
            self.state = resumed_state(saved, self.operator, options) if saved else self._first_state(probe)
        except BaseException:
            data.close()
            raise
        estimate = self.state.estimate
        if options.frame_scale and not estimate.frame_scale.size:
            estimate.frame_scale = np.ones(len(scan))
        if options.background and not estimate.background.size:
            estimate.background = np.zeros(scan.frame_shape)
        self._rng = np.random.default_rng([options.seed, len(self.state.misfits)])
        self.passes, self.is_done = self._passes(), False
        """Pauses after each pass."""

    def _screen(self, scan: Scan) -> Measurements:
        data = Measurements(scan, self.options.memory_bytes, self.options.comm)
        if self._warns and (invalid := data.statistics.invalid):
            log.warning("%d readings are NaN, negative or saturated, and are left out", invalid)
        for warning in overlap_warnings(scan) if self._warns else ():
            log.warning(warning)
        return data

    def _first_state(self, probe: np.ndarray | None) -> State:
        estimate, axes = first_estimate(self.operator, self.options.knowledge(probe))
        state = State(
            estimate, self.options.first_schedule, axes=axes, initial_positions_px=estimate.positions_px
        )
        if self.options.refine_positions:
            estimate.positions_px = estimate.positions_px.copy()
        return state

    def _passes(self) -> Generator[None, None, None]:
        next_checkpoint = time.monotonic() + CHECKPOINT_S
        for stage in (self._start, self._refine):
            for _ in stage():
                now = time.monotonic()
                if self.options.output is not None and self.operator.comm.broadcast(now >= next_checkpoint):
                    self.save(self.snapshot())
                    next_checkpoint = now + max(CHECKPOINT_S, (time.monotonic() - now) / CHECKPOINT_SHARE)
                yield
        self._judge()
        self.is_done = True

    def _start(self) -> Iterator[None]:
        options, operator, estimate = self.options, self.operator, self.state.estimate
        if self.state.misfits:
            return
        if "random" in (options.init, options.spectral_from):
            randomise(estimate, self._rng)
        if options.spectral is None:
            return
        if options.deconvolves and operator.pupil is None:
            fits = deconvolved_start(operator, estimate, options.spectral, self._rng)
        else:
            most, exactly = options.most_power_iterations, options.power_iterations is not None
            fits = spectral_start(operator, estimate, options.spectral, self._rng, most, exactly)
        for fit in fits:
            self.state.misfits.append(fit.best_misfit)
            yield

    def _refine(self) -> Iterator[None]:
        options, loss = self.options, Rule(POISSON if self.options.noise == "poisson" else AMPLITUDE)
        problem = Problem(self.operator, self._rng, options.fix_probe, options.refine_positions, loss)
        return refine(solver_for(options, self.operator.modes), problem, self.state)

    def _judge(self) -> None:
        options, misfits = self.options, self.state.misfits
        noise = self.operator.data.statistics.counting_misfit
        fits_poorly = misfits[-1] > 3 * noise and misfits[-1] > min(0.03, 0.35 * misfits[0])
        if (
            self._warns
            and options.passes is None
            and not options.find_geometry
            and self.operator.pupil is None
            and fits_poorly
        ):
            log.warning(
                "the fit is poor: unless that is noise, the scan's axes may be swapped or turned, "
                "so try --find-geometry"
            )

    @property
    def expected_passes(self) -> int:
        return self.options.passes or len(self.state.misfits) + passes_left(self.state.schedule)

    def snapshot(self) -> Result:
        return as_result(self.state, self.operator.scan, self.options, self.operator.data.statistics.total)

    def result(self) -> Result:
        """A snapshot whose last misfit is measured afresh."""
        if self.state.misfits:
            self.state.misfits[-1] = self.operator.sweep(self.state.estimate).misfit
        return self.snapshot()

    def finish(self) -> Result:
        try:
            for _ in self.passes:
                pass
            return self.result()
        finally:
            self.close()

    def save(self, result: Result) -> Result:
        """To the output, if there is one."""
        with self.operator.comm.collective():
            if self.options.output is not None and self.operator.comm.rank == 0:
                result.save(self.options.output)
        return result

    def close(self) -> None:
        self.passes.close()
        self.operator.data.close()


def _modes(options: Options, probe: np.ndarray | None, saved: Result | None) -> int:
    modes = (saved is None and options.modes) or (1 if probe is None else len(probe))
    if modes > MOST_MODES or (options.modes or modes) != modes:
        wanted = options.modes or f"at most {MOST_MODES}"
        hint = ": to change the checkpoint's, start anew with it as the probe" if saved else ""
        raise InputError(f"the probe has {modes} modes, but there must be {wanted}{hint}")
    return modes
