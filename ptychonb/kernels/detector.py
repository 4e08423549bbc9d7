"""What happens at the detector: each pixel of the wave is multiplied by a real factor that a rule gives."""

from typing import Any, NamedTuple

import numpy as np

from .jit import inlined_subroutine, subroutine
from .packs.arithmetic import LANES, dot, maximum, reciprocal, sqrt, total, where, zeros
from .packs.memory import add_to, columns, load, load_whole, prefetch, store, store_whole

# Rules, for a model intensity m and a reading y.
AMPLITUDE = 0  # 1 - sqrt(y / m): the gradient of the amplitude loss
INTENSITY = 1  # m - y: that of the intensity loss
POISSON = 2  # (1 - (y + c) / (m + c)) / 2: that of the likelihood, if the variance goes as m + c
# The spectral method's preprocessing, of y without the background.
OPTIMAL = 3  # max(-beta, 1 - level / y)
LINEAR = 4  # y
THRESHOLD = 5  # 1 where y > level
SQUARE_ROOT = 6  # 2 (sqrt(y / level) - 1)
RELATIVE = 7  # OPTIMAL, with y + c for the reading and m + c for its level
WEIGHTS = 8  # y, which here is no reading and may be negative
# These two take no readings: they copy the wave out of the sweep, or into it.
EMIT = 9
INJECT = 10
# WEIGHTS as if the object were 1, with all readings valid. The wave is then the probe's spectrum, which saves
# an FFT. It measures no fit, and is not for the near field.
BEAM_WEIGHTS = 11

LEAST_SHIFTED = 0.1
"""Of c: the least that y + c is taken for, where read noise makes y negative."""

# Columns of the sums per frame.
ERROR = 0  # sum (sqrt(m) - sqrt(y))^2
SIGNAL = 1  # sum m
DEVIANCE = 2  # half the Poisson deviance, under that rule only: ERROR is its limit for many counts
SCALE_SLOPE = 3  # likewise: its derivative by the logarithm of the frame's factor

# Images of the sums per pixel.
BACKGROUND_SLOPE = 0  # of the loss
BACKGROUND_CURVATURE = 1
EXPECTED = 2  # sum m
PIXEL_SUMS = 3


class Detector(NamedTuple):
    rule: int
    reader: int
    """The address of the function that reads frames of their type."""
    itemsize: int
    transposed: bool
    """Whether waves arrive transposed, as in the far field. So are the images below then, but no frame."""
    lowest: float
    """Readings below it are invalid."""
    ceiling: float
    ceilings: np.ndarray
    """(H, W) in place of that, if it is not empty. Readings from there up are invalid."""
    offset: float
    """c in the rules above."""
    is_pedestal: bool
    """Whether the background has no noise, so that POISSON takes it off both m and y."""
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
    background: np.ndarray
    """(H, W) added to the model. Empty if there is none."""


class Sums(NamedTuple):
    frames: np.ndarray
    """(N, columns) sums over each frame."""
    pixels: np.ndarray
    """(PIXEL_SUMS, H, W) sums over each pixel. Empty unless they are needed, as with a background."""


Strip = tuple[int, int, int]
"""Some rows of a frame: the first, the one after the last, and their width."""


@subroutine
def detect(
    detector: Detector,
    readings: np.ndarray,
    frame: int,
    strip: Strip,
    waves: np.ndarray,
    sums: Sums,
    upcoming: np.ndarray,
) -> None:
    """Compare a strip of the waves with its readings, and apply the rule to it.

    Dividing leaves the memory idle, so meanwhile a strip's worth of the `upcoming` frame is fetched.
    """
    (first, last, length), sums_pixels = strip, sums.pixels.size > 0
    waves = columns(waves, 0, length)
    # The usual cases get loops of their own: LLVM removes the branches, if Numba sees no literals.
    if detector.rule == AMPLITUDE and not sums_pixels:
        _to_factors(detector, np.int64(AMPLITUDE), np.False_, readings, frame, strip, waves, sums, upcoming)
    elif detector.rule == OPTIMAL and not sums_pixels:
        _to_factors(detector, np.int64(OPTIMAL), np.False_, readings, frame, strip, waves, sums, upcoming)
    elif detector.rule != BEAM_WEIGHTS:
        _to_factors(detector, detector.rule, sums_pixels, readings, frame, strip, waves, sums, upcoming)
    for mode in range(len(waves)):  # apart, because the processor overlaps short loops better
        for line in range(last - first):
            for col in range(0, length, LANES):
                pixel = (mode, line, col)
                store(waves, pixel, load(waves, pixel) * load_whole(readings, (line, col)))


@subroutine
def _poisson(m: Any, y: Any, root: Any, c: float) -> tuple[Any, Any]:
    """The factor and the loss. Far from a fit, a step may not go beyond the amplitude's by much."""
    y = maximum(y, (LEAST_SHIFTED - 1) * c)
    half_excess, seen, expected = 0.5 * (m - y), y * (1 / c) + 1, m * (1 / c) + 1  # in any unit, no underflow
    # Borchardt's for the logarithmic mean, to 1 % within ten times. No division waits for another.
    mean = (seen + expected + 4 * sqrt(seen * expected)) * (1 / 6)
    return maximum(half_excess * (1 / c) / expected, 0 - root), half_excess * (1 - seen / mean)


@subroutine
def _preprocessed(rule: int, y: Any, level: float, beta: float) -> Any:
    if rule == OPTIMAL:
        return 1 - level * reciprocal(maximum(y, level / (1 + beta)))
    if rule == THRESHOLD:
        return where(y > level, y / y)
    if rule == SQUARE_ROOT:
        return 2 * (sqrt(y / level) - 1)
    return y


@inlined_subroutine
def _to_factors(
    detector: Detector,
    rule: int | np.int64,
    sums_pixels: bool | np.bool,
    readings: np.ndarray,
    frame: int,
    strip: Strip,
    waves: np.ndarray,
    sums: Sums,
    upcoming: np.ndarray,
) -> None:
    """Replace each reading by the rule's factor."""
    (first, last, width), level = strip, maximum(detector.levels[frame], detector.floor)
    scale = detector.wave_scale * (detector.frame_scale[frame] if detector.frame_scale.size else 1.0)
    lowest = -np.inf if rule == WEIGHTS else detector.lowest
    zero = error = signal = deviance = scale_slope = zeros(waves)
    for row in range(first, last):
        for col in range(0, width, LANES):
            prefetch(upcoming, (0, (row * width + col) * detector.itemsize))
            reading, weight = load_whole(readings, (row - first, col)), zero + scale
            if detector.response.size:
                weight *= load(detector.response, (row, col))
            ceiling = (
                load(detector.ceilings, (row, col)) if detector.ceilings.size else zero + detector.ceiling
            )
            weight = where((reading >= lowest) & (reading < ceiling), weight)
            reading = where(weight > 0, reading)
            y = maximum(reading, 0.0)

            wave = load(waves, (0, row - first, col))
            intensity = dot(wave, wave)
            for mode in range(1, len(waves)):
                other = load(waves, (mode, row - first, col))
                intensity += dot(other, other)
            light = m = weight * intensity + detector.floor
            background = zero
            if sums_pixels and detector.background.size:
                background = where(weight > 0, load(detector.background, (row, col)))
                m += background

            root = sqrt(y / m)
            factor = 1 - root
            error += m * factor * factor
            signal += m
            if rule == AMPLITUDE:
                pass
            elif rule == POISSON:
                if detector.is_pedestal:
                    reading = reading - background
                    root = sqrt(maximum(reading, 0.0) / light)
                else:
                    light = m
                factor, loss = _poisson(light, reading, root, detector.offset)
                deviance += loss
                scale_slope += factor * weight * intensity
            elif rule == RELATIVE:
                factor = maximum(1 - (m + detector.offset) / (y + detector.offset), -detector.beta)
            elif rule == INTENSITY:
                factor = m - y
            elif rule == WEIGHTS:
                factor = reading
            else:
                factor = _preprocessed(rule, maximum(y - background, 0.0), level, detector.beta)
            if sums_pixels:
                stiffness = 0.5 / (light + detector.offset if rule == POISSON else m)
                add_to(sums.pixels, (BACKGROUND_SLOPE, row, col), where(weight > 0, factor))
                add_to(sums.pixels, (BACKGROUND_CURVATURE, row, col), where(weight > 0, stiffness))
                add_to(sums.pixels, (EXPECTED, row, col), m)

            store_whole(readings, (row - first, col), where(weight > 0, factor * detector.wave_scale))
    sums.frames[frame, ERROR] += total(error)
    sums.frames[frame, SIGNAL] += total(signal)
    sums.frames[frame, DEVIANCE] += total(deviance)
    sums.frames[frame, SCALE_SLOPE] += total(scale_slope)
