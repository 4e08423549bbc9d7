"""The measurements and a rule, as the kernels take them."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ..errors import InputError
from ..kernels import detector
from ..kernels.readings import reader
from ..scan.frames import BLOCK_BYTES, ceiling
from ..scan.measurements import Measurements
from .estimate import Estimate
from .propagator import Propagator
from .sweep import Rule

PIXELS_PER_CALL = 2**26
"""The most pixels for a thread in one kernel call: a fraction of a second, so that Ctrl-C is heard."""
MODEL_FLOOR = 1e-12
"""The share of the mean reading that keeps the model from zero. It is far below single precision."""


class Readout:
    def __init__(self, data: Measurements, propagator: Propagator, modes: int) -> None:
        self._data, self._propagator, self._modes, scan = data, propagator, modes, data.scan
        self._gain = np.ones(scan.frame_shape) * (1 if scan.gain is None else scan.gain)
        self._gain *= 1 if scan.mask is None else ~scan.mask
        self._response = propagator.as_detected(self._gain if (self._gain != 1).any() else np.zeros((0, 0)))
        ceilings = data.exclusions.ceilings
        self._ceilings = propagator.as_detected(np.zeros((0, 0)) if ceilings is None else ceilings)

    def detector(self, estimate: Estimate, rule: Rule) -> detector.Detector:
        statistics = self._data.statistics
        levels = statistics.frame_means if rule.levels is None else rule.levels
        if levels.shape != (len(self._data.scan),):
            raise ValueError("there must be one level for each frame")
        if detector.OPTIMAL <= rule.kind <= detector.SQUARE_ROOT and estimate.background.size:
            levels = levels - estimate.background.mean()
        response = self._response
        if estimate.gain.size:
            response = self._propagator.as_detected(self._gain * estimate.gain)
        stored = self._data.cache.pool.dtype if rule.weights is None else np.dtype(np.float32)
        return detector.Detector(
            rule=rule.kind,
            reader=reader(stored, self._propagator.real),
            itemsize=stored.itemsize,
            transposed=self._propagator.transposes,
            lowest=self._data.exclusions.lowest,
            ceiling=ceiling(stored),
            ceilings=self._ceilings if rule.weights is None else self._ceilings[:0],
            offset=float(rule.offset),
            is_pedestal=bool(rule.is_pedestal),
            floor=MODEL_FLOOR * statistics.mean_reading,
            wave_scale=self._propagator.wave_scale,
            beta=float(rule.beta),
            levels=levels,
            frame_scale=estimate.frame_scale,
            response=response,
            background=self._propagator.as_detected(estimate.background),
        )

    def batches(
        self, order: np.ndarray, rule: Rule, threads: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each kernel call: frame indices, their slots, and the (slots, H, W) array that holds them."""
        cache, pixels = self._data.cache, PIXELS_PER_CALL if rule.weights is None else BLOCK_BYTES // 4
        step = threads * max(1, pixels // (self._modes * math.prod(self._propagator.shape)))
        for indices, slots in self._data.groups(order) if rule.waves is None else [(order, order)]:
            for batch in (slice(start, start + step) for start in range(0, len(indices), step)):
                if rule.weights is None:
                    yield indices[batch], slots[batch], cache.pool
                else:
                    mapped = [self._weights(cache.pool[slot], rule.weights) for slot in slots[batch]]
                    yield indices[batch], np.arange(len(mapped)), np.array(mapped, np.float32)

    def _weights(self, frame: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The (H, W) weights that the user's function gives a frame.

        It sees only the readings that count, so that its means are right.
        """
        valid, result = self._data.is_valid(frame), np.zeros(frame.shape)
        if frame[valid].any():
            values = np.asarray(function(np.maximum(frame[valid], 0, dtype=float)))
            is_real = values.shape == (valid.sum(),) and values.dtype.kind in "buif"
            if not (is_real and np.isfinite(values).all()):
                raise InputError("preprocessing must give one finite real number for each reading")
            result[valid] = values
        return result
