"""A run, as its stages: screen, start, refine, judge."""

import logging
import threading
import time
from collections.abc import Callable, Generator, Iterator
from dataclasses import asdict, replace

import numpy as np

from ..errors import InputError
from ..files import check_output
from ..model.aberrations import as_text, named
from ..model.operator import Operator
from ..parallel.threads import Threads, library_call
from ..result import Result
from ..scan.measurements import Measurements
from ..scan.overlap import overlap_warnings
from ..scan.scan import Scan, checked_probe
from ..scan.screening import screen, warnings_about
from ..scan.widening import needed_margin_px, padded, widened
from ..solvers.annealing import passes_left
from ..solvers.state import State
from ..solvers.stopping import MOST_PASSES
from ..start.deconvolution import deconvolved_start, give_ramp_to_probe, second_iteration
from ..start.first_estimate import first_estimate, randomise
from ..start.fourier import bright_field_start
from ..start.probe_guess import orthogonal_modes
from ..start.spectral import spectral_start
from ..start.thick import slab_of
from .checkpoint import (
    as_result,
    check_belongs,
    check_slices,
    checkpoint_to_resume,
    margin_of,
    resumed_state,
    schedule_of,
    with_saved_descan,
    with_saved_start,
    without_new_start,
)
from .coarse_to_fine import Coarse
from .earlier import Earlier
from .findings import Findings
from .options import MOST_MODES, Options
from .refinement import refinement
from .solver import add_unknowns, first_tilts_px
from .specimen import aperture_of, check_room, check_thickness, suited
from .verdict import Verdict, judge

log = logging.getLogger(__name__)

CHECKPOINT_S = 5.0
"""Between checkpoints: the most work that a crash loses."""
CHECKPOINT_SHARE = 0.1
"""Of the time, at most, goes into writing them."""


class Run:
    """Making one screens the scan and finds a first estimate. `passes` does the rest.

    A run on the side of another, such as that of half its frames, gives no warning and no verdict.
    `search_again` may give a finished run other findings to start over with. `may_be_curved` is for the
    `bright_field_start` of a tile.
    """

    def __init__(
        self,
        scan: Scan,
        options: Options,
        cancelled: threading.Event | None = None,
        is_aside: bool = False,
        findings: Findings | None = None,
        search_again: "Callable[[Scan, Options, Run], Findings | None] | None" = None,
        may_be_curved: bool = False,
    ) -> None:
        self._may_be_curved = may_be_curved
        self._given = options.applied_to(scan), options
        self._cancelled, self._is_aside, self._search_again = cancelled, is_aside, search_again
        self._set_up(*self._given, findings)
        self.verdict: Verdict | None = None
        self._aberrations: dict[str, float] | None = None
        self.passes, self.is_done = self._passes(), False
        """Pauses after each pass."""

    def _set_up(self, scan: Scan, options: Options, findings: Findings | None) -> None:
        scan, options = findings.applied_to(scan, options) if findings else (scan, options)
        self.options, self.findings, comm = options, findings, options.comm
        scan.layout()  # refuses absurd positions before any frame is read
        saved, probe, earlier = _read_given(scan, options)
        modes = _modes(options, probe, saved)
        threads = Threads(options.threads or comm.cores(), self._cancelled)
        if earlier and earlier.result and probe is None and not options.modes:
            modes = len(earlier.result.probe)
        check_thickness(scan, options, threads.count)
        self._data = Measurements(scan, options.memory_bytes, comm, threads=threads)
        self._data_total = self._data.statistics.total
        self._coarse: Coarse | None = None
        try:
            if saved:
                check_belongs(saved, scan, self._data_total, options)
            if saved and len(saved.misfit) and not saved.progress.get("is_started", True):
                saved, probe = None, options.starting_probe(scan)  # its few passes are made again
            if saved:
                options = with_saved_descan(without_new_start(options, saved), saved)
                self._given = self._given[0], with_saved_start(self._given[1], options, saved)
            margin_px = self._screen(saved, probe)
            slab = None if options.thickness_m is None else slab_of(self._data, options.thickness_m)
            self.options = options = suited(options, self._data, slab)
            check_room(scan, replace(options, modes=modes), threads.count)
            if saved:
                check_slices(saved, options)
            self.operator = Operator(
                self._data, modes, threads, options.dtype, slab if options.is_thick else None
            )
            probe = None if probe is None else padded(probe, margin_px, "edge")
            self.state = (
                resumed_state(saved, self.scan, options) if saved else self._first_state(probe, earlier)
            )
            if saved:
                self._use(Coarse.resumed(self.operator, self.state, saved, options))
                if len(saved.misfit) >= (options.passes or np.inf):  # the image stays, and so does its noise
                    self.state.schedule = schedule_of(saved)
            add_unknowns(self.state.estimate, options, self._data)
        except BaseException:
            self._data.close()
            raise

    def _screen(self, saved: Result | None, probe: np.ndarray | None) -> tuple[int, int]:
        """Set faulty readings aside, and give the frames the margin that the beam needs."""
        data, options = self._data, self.options
        if options.screens:
            screen(data, is_steady=not options.frame_scale)
        self.scan, self._exclusions = data.scan, data.exclusions
        if not self._is_aside:
            for warning in (*warnings_about(data.statistics, data.exclusions), *overlap_warnings(data.scan)):
                log.warning(warning)
        if saved:
            margin_px = (
                (0, 0) if saved.wide_probe is None else margin_of(saved.wide_probe, data.scan.frame_shape)
            )
        else:
            is_pinned = options.is_as_published or (options.fix_probe and probe is not None)
            margin_px = (0, 0) if is_pinned else needed_margin_px(data)
        if any(margin_px):
            data.close()
            self._data = widened(data, margin_px, options.memory_bytes)
        return margin_px

    def _first_state(self, probe: np.ndarray | None, earlier: Earlier | None) -> State:
        options = self.options
        tilts_px = first_tilts_px(options, self._data)
        if options.descan and tilts_px is not None:
            log.info("the descan moves the beam by %.2g rows and %.2g columns", *np.ptp(tilts_px, axis=0))
        known = replace(
            options.knowledge(probe),
            drift_px=tilts_px if self.scan.geometry.propagation == "far" else None,
            is_resampled=options.resamples_probe(self.scan),
            is_overfilled=self.operator.scan.frame_shape != self.scan.frame_shape,
        )
        estimate, axes = first_estimate(
            self.operator, earlier.known(known, self.operator) if earlier else known
        )
        if tilts_px is not None:
            estimate.probe_tilts_px = tilts_px
        if earlier:
            earlier.put_into(estimate, self.operator.scan)
        rng = np.random.default_rng([options.seed, 0])
        state = State(
            estimate, options.first_schedule, rng=rng, axes=axes, initial_positions_px=estimate.positions_px
        )
        state.is_started = earlier is not None or options.is_thick  # a linear estimate knows no depth
        if options.refine_positions:
            estimate.positions_px = estimate.positions_px.copy()
        return state

    def _passes(self) -> Generator[None, None, None]:
        next_checkpoint = time.monotonic() + CHECKPOINT_S
        for stage in (self._start, self._refine, self._start_over):
            for _ in stage():
                now = time.monotonic()
                if self.options.output is not None and self.operator.comm.broadcast(now >= next_checkpoint):
                    self.save(self.snapshot(is_kept=False))
                    next_checkpoint = now + max(CHECKPOINT_S, (time.monotonic() - now) / CHECKPOINT_SHARE)
                yield
        self._judge()
        self.is_done = True

    def _start(self) -> Iterator[None]:
        if self.state.is_started:
            return
        self._use(self._coarse or Coarse.entered(self.operator, self.state, self.options))
        options, operator, state = self.options, self.operator, self.state
        if "random" in (options.init, options.spectral_from):
            randomise(state.estimate, state.rng)
        if options.deconvolves and operator.pupil is None:
            fit = deconvolved_start(operator, state.estimate, options.beta, state.rng)
            state.misfits.append(fit.best_misfit)
            if options.deconvolves_twice:
                yield
                fit = second_iteration(operator, state.estimate, options.beta, state.rng)
                state.misfits.append(fit.best_misfit)
            if not options.fix_probe and operator.scan.geometry.propagation == "far":
                give_ramp_to_probe(operator, state.estimate)
            state.is_started = True
            yield
        elif options.deconvolves and not options.is_textbook:
            beam = options.beam if options.probe is None and not options.fix_probe else None
            fit = bright_field_start(
                operator, state.estimate, options.beta, beam, options.may_have_background, self._may_be_curved
            )
            state.misfits.append(fit.best_misfit)
            state.is_started = True
            yield
        elif options.spectral:
            most, exactly = options.most_power_iterations, options.power_iterations is not None
            for fit in spectral_start(operator, state.estimate, options.spectral, state.rng, most, exactly):
                state.misfits.append(fit.best_misfit)
                yield
        state.is_started = True

    def _refine(self) -> Iterator[None]:
        yield from refinement(self.operator, self.state, self.options)
        if self._coarse and self._coarse.misses_detail(self.state):
            self.state, self.operator = self._coarse.leave(self.state, self.options), self._coarse.full
            self._coarse = None
            yield from refinement(self.operator, self.state, self.options)

    def _start_over(self) -> Iterator[None]:
        """Once, if the model still lacks something: that will have wrecked the estimate."""
        if not (self._search_again and self.findings and self.findings.may_grow) or self.options.passes:
            return
        scan, options = self._given
        if not (findings := self._search_again(scan, options, self)):
            self.findings = replace(self.findings, may_grow=False)
            return
        for data in (self.operator.data, self._data):
            data.close()
            data.cache.forget()
        finished = vars(self).copy()
        try:
            self._set_up(scan, replace(options, resume=False), findings)
        except BaseException:
            vars(self).update(finished)  # or its image would be saved as the new model's
            raise
        del finished, data
        yield from self._start()
        yield from self._refine()

    def _use(self, coarse: Coarse | None) -> None:
        self._coarse, self.operator = coarse, coarse.operator if coarse else self.operator

    def _judge(self) -> None:
        self.state.safe = None  # its memory serves the trials
        if not self.options.may_go_on:
            self.state.previous = None
        if not self._is_aside:
            if not self.options.passes and len(self.state.misfits) >= MOST_PASSES:
                log.warning("stopped after %d passes, with the misfit still falling", MOST_PASSES)
            self.verdict = judge(self.operator, self.state, self.options)
            is_expected = self.verdict.image == "good" or self.options.passes  # few passes, a rough image
            log.log(logging.INFO if is_expected else logging.WARNING, "%s", self.verdict)
            if self.verdict.image != "poor" and (aperture := aperture_of(self.operator, self.options)):
                self._aberrations = named(
                    aperture.aberrations(orthogonal_modes(self.state.estimate.probe)[0])
                )
                log.info("the probe's aberrations are %s", as_text(self._aberrations))

    @property
    def expected_passes(self) -> int:
        return self.options.passes or len(self.state.misfits) + passes_left(self.state.schedule)

    def snapshot(self, is_kept: bool = True) -> Result:
        """One that is not kept holds only until the next pass."""
        goes_on = not self.is_done or self.options.may_go_on
        found = {"found": self.findings.sentences, "flags": self.findings.flags} if self.findings else {}
        coarse = self._coarse.as_progress(self.state, goes_on) if self._coarse else {}
        state = self._coarse.lifted(self.state) if self._coarse else self.state
        result = as_result(state, self.scan, self.options, self._data_total, goes_on, is_kept)
        return replace(
            result,
            progress=result.progress | coarse | (self.findings.as_progress() if self.findings else {}),
            aberrations=self._aberrations,
            mask=None if self._exclusions.pixels is None else self.scan.mask,
            left_out_frames=self._exclusions.frames if len(self._exclusions.frames) else None,
            verdict=asdict(self.verdict) | found if self.verdict else None,
        )

    def result(self) -> Result:
        """A snapshot whose last misfit is measured afresh. Later passes are judged by the first as it was."""
        if not (state := self.state).misfits:
            return self.snapshot()
        misfit = self._coarse.misfit(state) if self._coarse else self.operator.sweep(state.estimate).misfit
        result = self.snapshot()
        result.misfit[-1] = misfit
        return replace(result, progress=result.progress | {"first_misfit": state.misfits[0]})

    @library_call()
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
        self._data.close()


def _read_given(scan: Scan, options: Options) -> tuple[Result | None, np.ndarray | None, Earlier | None]:
    """The checkpoint, the probe and the object to start from."""
    with options.comm.collective():
        if options.output is not None and options.comm.rank == 0:
            check_output(options.output, scan.frames.inputs)
        saved = checkpoint_to_resume(options)
        if options.resume and not saved:
            log.warning("%s does not exist yet: starting from the beginning", options.output)
        probe = checked_probe(saved.probe, scan.frame_shape) if saved else options.starting_probe(scan)
        return saved, probe, None if saved and len(saved.misfit) else Earlier.given_in(options, scan)


def _modes(options: Options, probe: np.ndarray | None, saved: Result | None) -> int:
    modes = (saved is None and options.modes) or (1 if probe is None else len(probe))
    if modes > MOST_MODES or (options.modes or modes) != modes:
        wanted = options.modes or f"at most {MOST_MODES}"
        hint = ": to change the checkpoint's, start anew with it as the probe" if saved else ""
        raise InputError(f"the probe has {modes} modes, but there must be {wanted}{hint}")
    return modes
