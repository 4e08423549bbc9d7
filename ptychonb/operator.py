"""The forward model S and its adjoint, as a sweep over frames. Owns the threads and their scratch."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .cache import DEFAULT_MEMORY_BYTES, FrameCache, RegionCache
from .errors import InputError
from .estimate import Estimate, Fit
from .frames import BLOCK_BYTES, KERNEL_DTYPES, ArrayFrames, ceiling, is_valid
from .kernels import detector
from .kernels.arrays import add_image, add_intensity, blank, combine, copy, invert, reals
from .kernels.machine import yield_address
from .kernels.sample import POSITION_SLOPE, TALLY_COLUMNS, Weight
from .kernels.sweep import LOCK_ROWS, Model, Scratch, Updates, Work, sweep
from .kernels.windows import add_rows, add_windows, are_within, check_windows, sum_windows
from .propagator import Propagator
from .scan import Scan
from .survey import survey
from .team import ALONE, Team, regions
from .threads import in_bands, on_threads

_NONE = Weight(step=0.0)
_PIXELS_PER_CALL = 2**26  # a fraction of a second per thread, so that Ctrl-C is heard
_SWEEPS_PER_SHARE = 8  # the probe's intensity changes slowly


class Operator:
    """S cuts each window from the object, multiplies by the probe and propagates. No matrix is built."""

    def __init__(
        self,
        scan: Scan,
        modes: int = 1,
        threads: int | None = 1,
        memory_bytes: float = DEFAULT_MEMORY_BYTES,
        dtype: type = np.complex64,
        team: Team = ALONE,
    ) -> None:
        self.scan, self.dtype, self.threads = scan, np.dtype(dtype), min(threads or team.cores(), len(scan))
        self.modes, self.team = modes, team
        self._own = team.region(scan.positions_m)
        self._all = self._own if team.size == 1 else np.arange(len(scan))
        self._shares: Iterator[np.ndarray] = iter(())
        self.cache = (
            FrameCache(scan.frames, memory_bytes)
            if team.size == 1
            else RegionCache(scan.frames, memory_bytes, self._own)
        )
        try:
            self.survey = survey(scan, self.cache, team)
        except BaseException:
            self.close()
            raise
        self._probe_shape, self._propagator = (modes, *scan.frame_shape), Propagator(scan, self.dtype)
        self.pupil = self._propagator.pupil
        self._scratch = [self._propagator.scratch(modes) for _ in range(self.threads)]
        response = np.ones(scan.frame_shape) * (1 if scan.gain is None else scan.gain)
        response *= 1 if scan.mask is None else ~scan.mask
        self._response = self._propagator.as_detected(response if (response != 1).any() else np.zeros((0, 0)))

    def close(self) -> None:
        self.cache.close()

    def part(self, indices: np.ndarray, modes: int = 1) -> "Operator":
        """The operator of the first few of these frames, held in memory, for trials."""
        indices = indices[: max(9, 2**22 // math.prod(self.scan.frame_shape))]
        scan = replace(
            self.scan, frames=ArrayFrames(self._read(indices)), positions_m=self.scan.positions_m[indices]
        )
        return Operator(scan, modes, self.threads, dtype=self.dtype.type)

    def _read(self, indices: np.ndarray) -> np.ndarray:
        frames, places = (
            np.zeros((len(indices), *self.scan.frame_shape), self.cache.pool.dtype),
            np.argsort(indices),
        )
        with self.team.together():
            for found, slots in self.cache.groups(indices):
                frames[places[np.searchsorted(indices[places], found)]] = self.cache.pool[slots]
        self.team.add_up(frames)
        return frames

    def forward(self, estimate: Estimate) -> np.ndarray:
        """S object: the (N, modes, H, W) waves at the detector."""
        waves = np.empty((len(self.scan), *self._probe_shape), self.dtype)
        self.sweep(estimate, detector.EMIT, waves=waves)
        return waves

    def illumination(self, estimate: Estimate, frames: np.ndarray | None = None) -> np.ndarray:
        """D, the sum of |probe|^2 over positions: the diagonal of S^H S, to the nearest pixel."""
        light = self._light_of(estimate, self._own if frames is None else np.intersect1d(frames, self._own))
        self.team.add_up(light)
        return light

    def _light_of(self, estimate: Estimate, frames: np.ndarray) -> np.ndarray:
        self._check(estimate)
        light = blank(estimate.object.shape, self._propagator.real)
        in_bands(
            self.threads, light, partial(add_windows, estimate.probe_intensity, estimate.positions_px, frames)
        )
        return light

    def preconditioner(self, estimate: Estimate, plain: bool = False) -> np.ndarray:
        """1 / D, held back where there is hardly any light. The plain one is 1 / max D everywhere."""
        return _inverse(self.illumination(estimate), plain)

    def probe_preconditioner(self, estimate: Estimate, plain: bool = False) -> np.ndarray:
        """The same for the probe, from the sum of |object|^2 over its windows."""
        self._check(estimate)
        intensity, light = (
            blank(shape, self._propagator.real) for shape in (estimate.object.shape, self.scan.frame_shape)
        )
        add_intensity(estimate.object[None], intensity)
        in_bands(self.threads, light, partial(sum_windows, intensity, estimate.positions_px, self._own))
        self.team.add_up(light)
        return _inverse(light, plain)

    def sweep(
        self,
        estimate: Estimate,
        rule: int = detector.AMPLITUDE,
        *,
        beta: float = 0.0,
        levels: np.ndarray | None = None,
        weights: Callable[[np.ndarray], np.ndarray] | None = None,
        order: np.ndarray | None = None,
        waves: np.ndarray | None = None,
        into_object: np.ndarray | None = None,
        into_probe: np.ndarray | None = None,
        object_weight: Weight = Weight(),  # noqa: B008
        probe_weight: Weight = Weight(),  # noqa: B008
        probe_batch: int = 1,
        position_slopes: bool = False,
    ) -> Fit:
        """For each frame: propagate, apply the detector rule, propagate back, and add to the given arrays.

        Given the estimate's own object or probe, the next frame sees the change, as in PIE; the probe then
        changes after every `probe_batch` frames of a thread. With no array, only the fit is measured.
        """
        obj, count, propagator = estimate.object, len(self.scan), self._propagator
        order = self._all if order is None else np.ascontiguousarray(order, np.intp)
        fractional = self._check(estimate, margin_px=int(position_slopes))
        self._check_array("object update", into_object, obj.shape)
        self._check_array("probe update", into_probe, self._probe_shape)
        self._check_array("waves", waves, (count, *self._probe_shape))
        if (waves is None) == (rule in (detector.EMIT, detector.INJECT)) or not are_within(order, count):
            raise ValueError("the waves do not suit the rule, or the order names a frame that is not there")

        optics, in_place = propagator.optics(fractional), into_probe is estimate.probe
        model = Model(
            obj, propagator.encode(estimate.probe, fractional, self._scratch[0]), estimate.positions_px
        )
        stored = self.cache.pool.dtype if weights is None else np.dtype(np.float32)
        readout = self._detector(
            estimate, rule, beta, self.survey.frame_means if levels is None else levels, stored
        )
        updates = Updates(
            obj if into_object is None else into_object,
            _NONE if into_object is None else Weight(*map(float, object_weight)),
            _NONE if into_probe is None else Weight(*map(float, probe_weight)),
            probe_batch if in_place else 0,
            position_slopes,
        )
        scratches = [
            own._replace(
                probe_sum=blank((0, 0, 0) if into_probe is None else model.probe.shape, self.dtype),
                pixel_sums=blank((2, *readout.background.shape), propagator.real),
            )
            for own in self._scratch
        ]
        tally, locks = (
            blank((count, TALLY_COLUMNS if position_slopes else POSITION_SLOPE), float),
            blank((len(obj) // LOCK_ROWS + 2, 8), np.int64),
        )
        copied = np.empty((0, 0, 0, 0), self.dtype) if waves is None else waves
        # Pixels are slow to pass between cores, so threads keep apart where the object has room for that.
        by_region = into_object is obj and 1 < self.threads <= obj.size / (4 * estimate.probe[0].size)
        if self.team.rank and into_object is not None and into_object is not obj:
            into_object[...] = 0  # what it held is counted once
        with self.team.together():
            for indices, slots, pool in self._parts(order, waves is None, weights):
                if by_region:
                    shares = regions(estimate.positions_px[indices], np.arange(len(indices)), self.threads)
                    indices, slots = indices[turns := np.concatenate(shares)], slots[turns]
                frames, cursors = pool.view(np.uint8), blank((self.threads, 8), np.int64)
                frames.flags.writeable = False  # one type for Numba, whether or not the array is writable
                work = Work(indices, slots, frames, copied, tally, cursors, locks, yield_address())
                self._run(scratches, optics, model, readout, updates, work)

        if self.team.size > 1:
            self._join(estimate, into_object, model.probe if in_place else None)
        if in_place:
            copy(propagator.decode(model.probe, fractional, self._scratch[0]), estimate.probe)
        elif into_probe is not None:
            gradient = self._total([own.probe_sum for own in scratches])
            combine(
                1.0, reals(into_probe), 1.0, reals(propagator.decode(gradient, fractional, self._scratch[0]))
            )
        return self._fit(rule, tally, [own.pixel_sums for own in scratches])

    def _detector(
        self, estimate: Estimate, rule: int, beta: float, levels: np.ndarray, stored: np.dtype
    ) -> detector.Detector:
        if levels.shape != (len(self.scan),):
            raise ValueError("there must be one level for each frame")
        is_spectral = detector.OPTIMAL <= rule <= detector.SQUARE_ROOT
        return detector.Detector(
            rule=rule,
            modes=tuple(range(self.modes)),
            dtype_index=KERNEL_DTYPES.index(stored),
            itemsize=stored.itemsize,
            turned=self._propagator.turns,
            ceiling=ceiling(stored),
            floor=1e-12 * self.survey.mean_reading,
            wave_scale=self._propagator.wave_scale,
            beta=float(beta),
            levels=levels - estimate.background.mean()
            if is_spectral and estimate.background.size
            else levels,
            frame_scale=estimate.frame_scale,
            response=self._response,
            background=self._propagator.as_detected(estimate.background),
        )

    def _fit(self, rule: int, tally: np.ndarray, by_thread: list[np.ndarray]) -> Fit:
        self.team.add_up(tally)
        add_rows(tally, sums := blank(tally.shape[1:], float))
        shares, pixel_sums = (sums / self.survey.total).tolist(), np.empty(0)
        if by_thread[0].size:
            pixel_sums = blank((2, *self.scan.frame_shape), float)
            for detected, upright in zip(self._total(by_thread), pixel_sums, strict=True):
                add_image(detected, self._propagator.turns, upright)
        loss = shares[detector.DEVIANCE if rule == detector.POISSON else detector.ERROR]
        return Fit(shares[detector.ERROR], loss, shares[detector.SIGNAL], tally, pixel_sums)

    def _total(self, by_thread: list[np.ndarray]) -> np.ndarray:
        """Over threads and ranks, in the first array."""
        for part in by_thread[1:]:
            combine(1.0, reals(by_thread[0]), 1.0, reals(part))
        self.team.add_up(by_thread[0])
        return by_thread[0]

    def _join(self, estimate: Estimate, into_object: np.ndarray | None, probe: np.ndarray | None) -> None:
        """Gradients add up. What each rank changed in place is averaged, by how much it saw of each pixel."""
        if into_object is estimate.object:
            if (share := next(self._shares, None)) is None:
                share = self._light_of(estimate, self._own) + np.finfo(np.float32).tiny
                share /= self._total([share.copy()])
                self._shares = itertools.repeat(share, _SWEEPS_PER_SHARE)
            into_object *= share
        if probe is not None:
            probe *= self.survey.frame_totals[self._own].sum() / self.survey.total
        self.team.add_up(*(array for array in (into_object, probe) if array is not None))

    def _parts(
        self, order: np.ndarray, needs_frames: bool, weights: Callable[[np.ndarray], np.ndarray] | None
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each kernel call: frame indices, their slots, and the array that the slots index."""
        pixels = _PIXELS_PER_CALL if weights is None else BLOCK_BYTES // 4
        step = self.threads * max(1, pixels // math.prod(self._probe_shape))
        for indices, slots in self.cache.groups(order) if needs_frames else [(order, order)]:
            for part in (slice(start, start + step) for start in range(0, len(indices), step)):
                if weights is None:
                    yield indices[part], slots[part], self.cache.pool
                else:
                    mapped = np.array(
                        [self._weighed(self.cache.pool[slot], weights) for slot in slots[part]], np.float32
                    )
                    yield indices[part], np.arange(len(mapped)), mapped

    def _weighed(self, frame: np.ndarray, weights: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The user's function sees only the readings that count, so that its means are right."""
        valid = is_valid(frame) & (True if self.scan.mask is None else ~self.scan.mask)
        result = np.zeros(frame.shape)
        if frame[valid].any():
            values = np.asarray(weights(frame[valid].astype(float)))
            if (
                values.shape != (valid.sum(),)
                or values.dtype.kind not in "buif"
                or not np.isfinite(values).all()
            ):
                raise InputError("preprocessing must give one finite real number for each reading")
            result[valid] = values
        return result

    def _run(self, scratches: list[Scratch], *arguments: Any) -> None:
        on_threads(self.threads, lambda thread: sweep(thread, *arguments, scratches[thread]))

    def _check(self, estimate: Estimate, margin_px: int = 0) -> bool:
        """Check all that kernels index by, for they check no bounds. Tells if positions are fractional."""
        self._check_array("object", estimate.object, estimate.object.shape[-2:])
        self._check_array("probe", estimate.probe, self._probe_shape)
        if estimate.positions_px.shape != (len(self.scan), 2):
            raise InputError(
                f"positions must have shape ({len(self.scan)}, 2), not {estimate.positions_px.shape}"
            )
        if estimate.frame_scale.shape not in ((0,), (len(self.scan),)):
            raise InputError(f"there must be one intensity for each of the {len(self.scan)} frames")
        if estimate.background.shape not in ((0, 0), self.scan.frame_shape):
            raise InputError(f"the background has shape {estimate.background.shape}, unlike the frames")
        rows, cols = (np.subtract(estimate.object.shape, self.scan.frame_shape) - margin_px).tolist()
        outside, fractional = check_windows(estimate.positions_px, margin_px, (rows, cols))
        if outside >= 0:
            raise InputError(f"the window of frame {outside} lies outside the object")
        return fractional

    def _check_array(self, name: str, array: np.ndarray | None, shape: tuple[int, ...]) -> None:
        if array is not None and (array.shape, array.dtype, array.flags.c_contiguous) != (
            shape,
            self.dtype,
            True,
        ):
            raise InputError(
                f"the {name} must be C-ordered {self.dtype} {shape}, not {array.dtype} {array.shape}"
            )


def _inverse(light: np.ndarray, plain: bool) -> np.ndarray:
    if plain:
        return np.full_like(light, 1 / light.max())
    invert(reals(light), 0.02)
    return light
