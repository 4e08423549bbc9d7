"""The forward model S and its adjoint, as a sweep over frames."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from ..kernels import detector
from ..kernels.arrays import add_image, blank, combine, copy, reals
from ..kernels.fft.strips import strip_buffer
from ..kernels.machine import yield_address
from ..kernels.sample import FRAME_SUMS, POSITION_CURVATURE, POSITION_MOMENT, POSITION_SLOPE, Weight
from ..kernels.shifts import TAPS
from ..kernels.sweep import LOCK_ROWS, FrameQueue, Model, Scratch, Updates, sweep
from ..kernels.variation import COMPONENT_SLOPE, Variation
from ..kernels.windows import add_rows, are_within
from ..parallel.threads import Threads
from ..scan import Scan
from ..scan.exclusions import Exclusions
from ..scan.measurements import Measurements
from .checks import check_array, check_estimate, check_windows_fit
from .estimate import Estimate, Fit, as_slices
from .groups import LARGEST_GROUP, grouped
from .illumination import illumination_map
from .interpolation import taps_for
from .propagator import Propagator
from .readout import Readout
from .slab import Slab
from .sweep import MEASURE, Accumulate, InPlace, Leeway, Rule, Sweep

SWEEPS_PER_SHARE = 8
"""For how many sweeps a rank's share of the illumination is reused. The probe's intensity changes slowly."""
APART = 16
"""Integers between two locks, so that each has a cache line to itself: Apple's have 128 bytes."""
WINDOWS_PER_REGION = 4
"""Threads keep to regions of the object only if each has room for this many windows."""


class Operator:
    """S cuts each window from the object, multiplies by the probe and propagates. No matrix is built."""

    def __init__(
        self,
        data: Measurements,
        modes: int = 1,
        threads: Threads = Threads(),
        dtype: Any = np.complex64,
        slab: Slab | None = None,
        propagator: Propagator | None = None,
    ) -> None:
        self.slab = slab
        """What the slices of an object fill. Without it, the object must be thin."""
        self.data, self.scan, self.comm, self.modes = data, data.scan, data.comm, modes
        self.threads, self.dtype = threads.at_most(len(data.scan)), np.dtype(dtype)
        self._allowed = threads
        self._propagator = propagator or Propagator(data.scan, self.dtype, slab)
        self.pupil = self._propagator.pupil
        self._readout = Readout(data, self._propagator, modes)
        self._all = data.own if self.comm.size == 1 else np.arange(len(self.scan))
        self._shares: Iterator[np.ndarray] = iter(())

    def on(self, data: Measurements | Scan, modes: int | None = None) -> Self:
        """An operator like this one for other frames. Few frames of a thin object get few threads."""
        data = Measurements(data, exclusions=Exclusions()) if isinstance(data, Scan) else data
        modes = modes or self.modes
        suited = self._allowed.suited_to(math.prod(data.scan.frames.shape) * modes)
        shared = self._propagator if self._propagator.suits(data.scan) else None
        other = type(self)(data, modes, self._allowed if self.slab else suited, self.dtype, self.slab, shared)
        other._allowed = self._allowed
        return other

    def side_by_side(self) -> tuple[Threads, Self]:
        """All threads, and an operator that each of them may sweep with alone. Its frames are in memory."""
        one = self._allowed.at_most(1)
        return self._allowed, type(self)(self.data, self.modes, one, self.dtype, self.slab, self._propagator)

    def through(self, slab: Slab) -> Self:
        """An operator like this one for objects that fill the slab."""
        return type(self)(self.data, self.modes, self._allowed, self.dtype, slab)

    def subset(self, indices: np.ndarray, modes: int | None = None) -> Self:
        """The operator of `Measurements.subset`."""
        return self.on(self.data.subset(indices), modes)

    def forward(self, estimate: Estimate) -> np.ndarray:
        """S object: the (N, modes, H, W) waves at the detector."""
        waves = np.empty((len(self.scan), *estimate.probe.shape), self.dtype)
        self.sweep(estimate, Sweep(Rule(detector.EMIT, waves=waves)))
        return waves

    def sweep(self, estimate: Estimate, task: Sweep = MEASURE) -> Fit:
        """For each frame: propagate, apply the detector's rule, propagate back, and make the updates."""
        order = self._all if task.order is None else np.ascontiguousarray(task.order, np.intp)
        fractional, propagator = self._check(estimate, task, order), self._propagator
        slices = len(estimate.slices)
        first, *_ = taken = [propagator.take_scratch(self.modes, slices) for _ in range(self.threads.count)]
        model, fractional = self._model(estimate, task, fractional, first)
        probe, readout = model.probe, self._readout.detector(estimate, task.rule)
        variation = propagator.variation(estimate, fractional, first)
        by_pixel = readout.response.shape if estimate.gain.size else readout.background.shape
        scratches = [self._with_sums(own, model, variation, task, by_pixel) for own in taken]
        columns = FRAME_SUMS if task.position_slopes else POSITION_SLOPE
        columns = columns if variation is None else COMPONENT_SLOPE + 2 * len(variation.components)
        frame_sums = blank((len(self.scan), columns), float)
        arguments = (
            propagator.optics(fractional, slices),
            model,
            variation,
            readout,
            _updates(estimate, task),
        )

        if self.comm.rank and isinstance(task.object, Accumulate):
            task.object.into[...] = 0  # what it held is counted once
        with self.comm.collective():
            for queue in self._queues(model, task, order, frame_sums):
                self._run(scratches, *arguments, queue)
        if task.position_slopes and slices > 1:  # the slices' changes add up, to at most this much
            frame_sums[:, POSITION_CURVATURE:POSITION_MOMENT] *= slices
        if self.comm.size > 1:
            self._join_ranks(estimate, task, probe)

        if isinstance(task.probe, InPlace):
            copy(propagator.decode(probe, fractional, first), estimate.probe)
        elif task.probe:
            total = self._total([own.probe_sum for own in scratches])
            gradient = propagator.decode(total, fractional, first)
            combine(1.0, reals(task.probe.into), 1.0, reals(gradient))
        if task.components is not None:
            for k, total in enumerate(self._total([own.component_sum for own in scratches])):
                gradient = propagator.decode(total[None], fractional, first)
                combine(1.0, reals(task.components[k]), 1.0, reals(gradient))
        for own in taken:
            propagator.give_back(own)
        return self._fit(task.rule, frame_sums, [own.pixel_sums for own in scratches])

    def _model(self, estimate: Estimate, task: Sweep, fractional: bool, own: Scratch) -> tuple[Model, bool]:
        """The quickest model for the kernel that the leeway allows, and whether it takes Fourier shifts."""
        encode, leeway = self._propagator.encode, task.leeway
        if task.rule.kind == detector.BEAM_WEIGHTS:  # the spectrum is needed even for whole pixels
            leeway, fractional = Leeway(subpixels=0 if fractional else 1), True
        probe, no_taps = encode(estimate.probe, fractional, own), np.empty((0, 0, 0))
        exact = Model(estimate.slices, probe, estimate.positions_px, 0, no_taps)
        if not fractional or estimate.probe_tilts_px.size:
            return exact, fractional
        if leeway.shift_error and self.scan.geometry.propagation == "far" and min(probe.shape[1:]) >= TAPS:
            taps, error = taps_for(probe)
            if self.comm.broadcast(error < leeway.shift_error):
                return exact._replace(probe=encode(estimate.probe, False, own), taps=taps), False
        return exact._replace(subpixels=leeway.subpixels), True

    def _with_sums(
        self,
        own: Scratch,
        model: Model,
        variation: Variation | None,
        task: Sweep,
        pixel_shape: tuple[int, ...],
    ) -> Scratch:
        """A thread's scratch, with what only this sweep needs."""
        shape, dtype = self.scan.frame_shape, self.dtype
        own = own._replace(
            probe_sum=blank(model.probe.shape if task.probe else (0, 0, 0), dtype),
            pixel_sums=blank((detector.PIXEL_SUMS, *pixel_shape), self._propagator.real),
        )
        if task.probe and model.subpixels:
            own = own._replace(group_sum=strip_buffer(2 * self.modes, shape, dtype, rows=shape[0]))
        if variation is None:
            return own
        return own._replace(
            varied=blank(model.probe.shape, dtype),
            returned=strip_buffer(1, shape, dtype, rows=shape[0]),
            component_sum=blank((0, 0, 0) if task.components is None else variation.components.shape, dtype),
        )

    def _check(self, estimate: Estimate, task: Sweep, order: np.ndarray) -> bool:
        """Refuse arrays that the kernel would overrun. Tell whether any position is fractional."""
        count, waves, obj = len(self.scan), task.rule.waves, estimate.object
        check_estimate(estimate, self.scan.frames.shape, self.modes, self.dtype)
        if len(estimate.slices) != 1 and not (self.slab and len(obj)):
            raise ValueError("an object of several slices needs a thickness")
        for name, update, like in (("object", task.object, obj), ("probe", task.probe, estimate.probe)):
            if isinstance(update, Accumulate):
                check_array(f"{name} update", update.into, like.shape, self.dtype)
        if task.components is not None:
            check_array("components' update", task.components, estimate.probe_components.shape, self.dtype)
        if waves is not None:
            check_array("waves", waves, (count, *estimate.probe.shape), self.dtype)
        if (waves is None) == (task.rule.kind in (detector.EMIT, detector.INJECT)):
            raise ValueError("the waves do not suit the rule")
        if task.rule.kind == detector.BEAM_WEIGHTS and not self._propagator.transposes:
            raise ValueError("in the near field, the probe's spectrum is not the wave at the detector")
        if not are_within(order, count):
            raise ValueError("the order names a frame that is not there")
        margin_px = int(task.position_slopes)
        return check_windows_fit(
            estimate.positions_px, self.scan.frame_shape, estimate.field_shape, margin_px
        )

    def _queues(
        self, model: Model, task: Sweep, order: np.ndarray, frame_sums: np.ndarray
    ) -> Iterator[FrameQueue]:
        """Load the frames in batches, and give the queue for each kernel call."""
        threads, (slices, rows, cols) = self.threads.count, model.slices.shape
        waves = np.empty((0, 0, 0, 0), self.dtype) if task.rule.waves is None else task.rule.waves
        locks = blank((slices * (rows // LOCK_ROWS + 2), APART), np.int64)
        # Pixels are slow to pass between cores, so threads that change them keep apart.
        has_room = threads * WINDOWS_PER_REGION * model.probe[0].size <= rows * cols
        regions = threads if has_room and isinstance(task.object, InPlace) else 1
        # Threads see each other's changes of the probe only between groups.
        largest = task.probe.batch if isinstance(task.probe, InPlace) and threads > 1 else LARGEST_GROUP
        for indices, slots, pool in self._readout.batches(order, task.rule, threads):
            starts = np.arange(len(indices) + 1)
            if regions > 1 or model.subpixels:
                turns, starts = grouped(model.positions_px[indices], regions, model.subpixels, largest)
                indices, slots = indices[turns], slots[turns]
            frames, cursors = pool.view(np.uint8), blank((threads, APART), np.int64)
            frames.flags.writeable = False  # one type for Numba, whether or not the array is writable
            yield FrameQueue(
                indices, slots, starts, frames, waves, frame_sums, cursors, locks, yield_address()
            )

    def _run(self, scratches: list[Scratch], *arguments: Any) -> None:
        self.threads.run(lambda thread: sweep(thread, *arguments, scratches[thread]))

    def _join_ranks(self, estimate: Estimate, task: Sweep, probe: np.ndarray) -> None:
        """Combine the ranks' updates.

        Gradients add up. What each rank changed in place is averaged, by how much it saw of each pixel.
        """
        if isinstance(task.object, InPlace):
            if (share := next(self._shares, None)) is None:
                share = illumination_map(
                    estimate.probe_intensity, estimate.positions_px, estimate.field_shape, self.data.own
                )
                share += np.finfo(np.float32).tiny
                share /= self._total([share.copy()])
                self._shares = itertools.repeat(share, SWEEPS_PER_SHARE)
            estimate.object *= share
            self.comm.allreduce(estimate.object)
        elif task.object:
            self.comm.allreduce(task.object.into)
        if isinstance(task.probe, InPlace):
            probe *= self.data.statistics.frame_totals[self.data.own].sum() / self.data.statistics.total
            self.comm.allreduce(probe)

    def _fit(self, rule: Rule, frame_sums: np.ndarray, by_thread: list[np.ndarray]) -> Fit:
        self.comm.allreduce(frame_sums)
        add_rows(frame_sums, sums := blank(frame_sums.shape[1:], float))
        shares, pixel_sums = (sums / self.data.statistics.total).tolist(), np.empty(0)
        if by_thread[0].size:
            pixel_sums = blank((detector.PIXEL_SUMS, *self.scan.frame_shape), float)
            for detected, upright in zip(self._total(by_thread), pixel_sums, strict=True):
                add_image(detected, self._propagator.transposes, upright)
        loss = shares[detector.DEVIANCE if rule.kind == detector.POISSON else detector.ERROR]
        return Fit(shares[detector.ERROR], loss, shares[detector.SIGNAL], frame_sums, pixel_sums)

    def _total(self, by_thread: list[np.ndarray]) -> np.ndarray:
        """The sum over threads and ranks, in the first array."""
        for other in by_thread[1:]:
            combine(1.0, reals(by_thread[0]), 1.0, reals(other))
        self.comm.allreduce(by_thread[0])
        return by_thread[0]


def _updates(estimate: Estimate, task: Sweep) -> Updates:
    """The task's updates as the kernel takes them."""
    object_weight, probe_weight = (
        Weight(*map(float, update.weight)) if update else Weight(step=0.0)
        for update in (task.object, task.probe)
    )
    peak_shares = np.ones(len(estimate.slices))
    if isinstance(task.object, InPlace) and task.object.peak_shares is not None:
        peak_shares[:] = task.object.peak_shares
    return Updates(
        target=as_slices(task.object.into) if isinstance(task.object, Accumulate) else estimate.slices,
        object_weight=object_weight,
        peak_shares=peak_shares,
        pure_phase=isinstance(task.object, InPlace) and bool(task.object.pure_phase),
        probe_weight=probe_weight,
        probe_batch=task.probe.batch if isinstance(task.probe, InPlace) else 0,
        positions=task.position_slopes,
    )
