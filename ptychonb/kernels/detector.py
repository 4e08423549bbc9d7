"""What happens at the detector: each pixel of the wave is multiplied by a real factor that a rule gives."""

from typing import Any, NamedTuple

import numpy as np

from .jit import part
from .simd import LANES, dot, load, load_as, maximum, rsqrt, store, total, where, zeros

# Rules, for a model intensity m and a reading y.
AMPLITUDE = 0  # 1 - sqrt(y / m): the gradient of the amplitude loss
OPTIMAL = 1  # max(-beta, 1 - level / y): the spectral method's preprocessing
# These two take no readings: they copy the wave out of the sweep, or into it.
EMIT = 2
INJECT = 3

# Columns of the per-frame tally.
ERROR = 0  # sum (sqrt(m) - sqrt(y))^2
SIGNAL = 1  # sum m
OVERLAP = 2  # sum sqrt(m y)

_TINY = 1e-12


class Detector(NamedTuple):
    rule: int
    dtype_index: int
    """Of the frames, in `KERNEL_DTYPES`."""
    ceiling: float
    unit: float
    """One over a typical reading. Intensities are taken in this unit, so no product leaves float32."""
    wave_scale: float
    """The factor on intensity that makes the unnormalised FFTs unitary."""
    beta: float
    levels: np.ndarray
    """Each frame's mean."""
    response: np.ndarray
    """(H, W): one, and zero for a masked pixel. Empty if there is no mask."""


Tile = tuple[int, int, int, int]
"""Top, bottom, left and right."""


@part
def detect(detector: Detector, frames: np.ndarray, slot: int, frame: int, tile: Tile, waves: np.ndarray, tally: np.ndarray) -> None:
    """Frames come as bytes and their type as a number, so that one compilation serves them all."""
    kind, index = detector.dtype_index, (slot, frame)
    if kind == 0:
        _detect(detector, frames, np.uint8, index, tile, waves, tally)
    elif kind == 1:
        _detect(detector, frames, np.uint16, index, tile, waves, tally)
    elif kind == 2:
        _detect(detector, frames, np.int16, index, tile, waves, tally)
    elif kind == 3:
        _detect(detector, frames, np.uint32, index, tile, waves, tally)
    elif kind == 4:
        _detect(detector, frames, np.int32, index, tile, waves, tally)
    else:
        _detect(detector, frames, np.float32, index, tile, waves, tally)


@part
def _detect(detector: Detector, frames: np.ndarray, stored: Any, index: tuple[int, int], tile: Tile, waves: np.ndarray, tally: np.ndarray) -> None:
    """Compare a tile of the waves with its frame, and apply the rule to it."""
    (slot, frame), (top, bottom, left, right) = index, tile
    unit, modes = detector.unit, len(waves)
    level = max(detector.levels[frame] * unit, _TINY)
    zero = error = signal = overlap = zeros(waves)
    for col in range(left, right, LANES):
        for row in range(top, bottom):
            reading = load_as(frames, (slot, row, col), stored) + zero
            valid = (reading >= 0) & (reading < detector.ceiling)
            if detector.response.size:
                valid &= load(detector.response, (row, col)) > 0
            y = where(valid, reading * unit)

            wave = load(waves, (0, row, col))
            intensity = dot(wave, wave)
            for mode in range(1, modes):
                other = load(waves, (mode, row, col))
                intensity += dot(other, other)
            m = where(valid, intensity) * (detector.wave_scale * unit) + _TINY

            inverse_root = rsqrt(m * y + _TINY**3)
            ratio = y * inverse_root  # sqrt(y / m)
            factor = 1 - ratio
            error += m * factor * factor
            signal += m
            overlap += m * ratio
            if detector.rule == OPTIMAL:
                factor = maximum(1 - inverse_root * m * inverse_root * level, -detector.beta)

            factor = where(valid, factor * detector.wave_scale)
            store(waves, (0, row, col), wave * factor)
            for mode in range(1, modes):
                store(waves, (mode, row, col), load(waves, (mode, row, col)) * factor)
    tally[frame, ERROR] += total(error) / unit
    tally[frame, SIGNAL] += total(signal) / unit
    tally[frame, OVERLAP] += total(overlap) / unit
