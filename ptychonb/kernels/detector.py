"""What happens at the detector: each pixel of the wave is multiplied by a real factor that a rule gives."""

from typing import Any, NamedTuple

import numpy as np

from .jit import part
from .simd import LANES, dot, load, load_as, maximum, sqrt, store, total, where, zeros

# Rules, for a model intensity m and a reading y.
AMPLITUDE = 0  # 1 - sqrt(y / m): the gradient of the amplitude loss
INTENSITY = 1  # m - y: that of the intensity loss
# The spectral method's preprocessing.
OPTIMAL = 2  # max(-beta, 1 - level / y)
LINEAR = 3  # y
THRESHOLD = 4  # 1 where y > level
SQUARE_ROOT = 5  # 2 (sqrt(y / level) - 1)
WEIGHTS = 6  # y, which here is no reading and may be negative
# These two take no readings: they copy the wave out of the sweep, or into it.
EMIT = 7
INJECT = 8

# Columns of the per-frame tally.
ERROR = 0  # sum (sqrt(m) - sqrt(y))^2
SIGNAL = 1  # sum m

Modes = tuple[int, ...]
"""The probe modes' indices. A tuple's length is known at compile time, so loops over modes cost nothing."""


class Detector(NamedTuple):
    rule: int
    modes: Modes
    dtype_index: int
    """Of the frames, in `KERNEL_DTYPES`."""
    ceiling: float
    floor: float
    """Added to the model, so that nothing is divided by zero."""
    wave_scale: float
    """The factor on intensity that makes the unnormalised FFTs unitary."""
    beta: float
    levels: np.ndarray
    """Each frame's mean, or its quantile for a threshold."""
    frame_scale: np.ndarray
    """Each frame's factor on the model. Empty if there is none."""
    response: np.ndarray
    """(H, W) gain, and zero for a masked pixel. Empty if there is neither."""


Strip = tuple[int, int, int]
"""Some rows of a frame: the first, the one after the last, and their width."""


@part
def detect(
    detector: Detector,
    frames: np.ndarray,
    slot: int,
    frame: int,
    strip: Strip,
    waves: np.ndarray,
    tally: np.ndarray,
) -> None:
    """Frames come as bytes and their type as a number, so that one compilation serves them all."""
    kind, index = detector.dtype_index, (slot, frame)
    if kind == 0:
        _detect(detector, frames, np.uint8, index, strip, waves, tally)
    elif kind == 1:
        _detect(detector, frames, np.uint16, index, strip, waves, tally)
    elif kind == 2:
        _detect(detector, frames, np.int16, index, strip, waves, tally)
    elif kind == 3:
        _detect(detector, frames, np.uint32, index, strip, waves, tally)
    elif kind == 4:
        _detect(detector, frames, np.int32, index, strip, waves, tally)
    else:
        _detect(detector, frames, np.float32, index, strip, waves, tally)


@part
def _other_factor(rule: int, m: Any, y: Any, level: float, beta: float) -> Any:
    if rule == OPTIMAL:
        return maximum(1 - level / y, -beta)
    if rule == INTENSITY:
        return m - y
    if rule == THRESHOLD:
        return where(y > level, y / y)
    if rule == SQUARE_ROOT:
        return 2 * (sqrt(y / level) - 1)
    return y


@part
def _detect(
    detector: Detector,
    frames: np.ndarray,
    stored: Any,
    index: tuple[int, int],
    strip: Strip,
    waves: np.ndarray,
    tally: np.ndarray,
) -> None:
    """Compare a strip of the waves with its frame, and apply the rule to it."""
    (slot, frame), (first, last, width) = index, strip
    rule, level = detector.rule, max(detector.levels[frame], detector.floor)
    scale = detector.wave_scale * (detector.frame_scale[frame] if detector.frame_scale.size else 1.0)
    lowest = -np.inf if rule == WEIGHTS else 0.0
    zero = error = signal = zeros(waves)
    for row in range(first, last):
        for col in range(0, width, LANES):
            reading = load_as(frames, (slot, row, col), stored, zero)
            weight = zero + scale
            if detector.response.size:
                weight *= load(detector.response, (row, col))
            weight = where((reading >= lowest) & (reading < detector.ceiling), weight)
            y = where(weight > 0, reading)

            wave = load(waves, (0, row, col))
            intensity = dot(wave, wave)
            for mode in range(1, len(detector.modes)):
                other = load(waves, (mode, row, col))
                intensity += dot(other, other)
            m = weight * intensity + detector.floor

            factor = 1 - sqrt(y / m)
            error += m * factor * factor
            signal += m
            if rule != AMPLITUDE:
                factor = _other_factor(rule, m, y, level, detector.beta)

            factor = where(weight > 0, factor * detector.wave_scale)
            store(waves, (0, row, col), wave * factor)
            for mode in range(1, len(detector.modes)):
                store(waves, (mode, row, col), load(waves, (mode, row, col)) * factor)
    tally[frame, ERROR] += total(error)
    tally[frame, SIGNAL] += total(signal)
