"""Fractional positions, as shifts of the probe: on its transposed spectrum, or by a short interpolation."""

import math
from typing import Any

import numpy as np

from .detector import Strip
from .jit import subroutine
from .packs.arithmetic import LANES, conj_times, minimum
from .packs.memory import columns, load, load_whole, store

TAPS = 6
"""Pixels along each axis, from which one is interpolated."""


@subroutine
def phasor(angle: float) -> complex:
    return complex(math.cos(angle), math.sin(angle))


@subroutine
def _times(a: complex, b: complex) -> complex:
    """Numba's own product takes 0.2 s to compile."""
    return complex(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


@subroutine
def fill_ramp(frequencies: np.ndarray, shift_px: float, ramp: np.ndarray) -> None:
    """exp(-2 pi i f shift). Frequencies rise evenly but for one jump, so few terms need a sine."""
    spacing = frequencies[1] - frequencies[0]
    term = turn = phasor(-2 * np.pi * shift_px * (spacing - np.floor(spacing)))
    for k in range(len(frequencies)):
        if k < 2 or frequencies[k] < frequencies[k - 1]:
            term = phasor(-2 * np.pi * shift_px * frequencies[k])
        else:
            term = _times(term, turn)
        ramp[k] = term


@subroutine
def shift(spectrum: np.ndarray, ramps: np.ndarray, strip: Strip, waves: np.ndarray) -> None:
    first, last, length = strip
    spectrum, waves, down = columns(spectrum, 0, length), columns(waves, 0, length), columns(ramps, 0, length)
    for mode in range(len(waves)):
        for line in range(first, last):
            across = ramps[1, line]
            for k in range(0, length, LANES):
                ramp = across * load(down, (0, k))
                store(waves, (mode, line - first, k), ramp * load(spectrum, (mode, line, k)))


@subroutine
def add_unshifted(waves: np.ndarray, ramps: np.ndarray, strip: Strip, spectrum: np.ndarray) -> None:
    first, last, length = strip
    spectrum, waves, down = columns(spectrum, 0, length), columns(waves, 0, length), columns(ramps, 0, length)
    for mode in range(len(waves)):
        for line in range(first, last):
            across = _times(ramps[1, line], 1 / (spectrum.shape[1] * length))
            for k in range(0, length, LANES):
                change = conj_times(across * load(down, (0, k)), load(waves, (mode, line - first, k)))
                store(spectrum, (mode, line, k), load(spectrum, (mode, line, k)) + change)


@subroutine
def interpolate(
    probe: np.ndarray,
    taps: np.ndarray,
    shift_px: tuple[float, float],
    strip: Strip,
    lines: np.ndarray,
    shifted: np.ndarray,
    adds: np.bool,
) -> None:
    """A strip of the periodic probe. The opposite shift is the adjoint.

    `lines` is scratch: a strip that is a pack wider on either side. Either probe may have rows to spare.
    """
    (first, last, width), height = strip, minimum(probe.shape[1], shifted.shape[1])
    (top, down), (left, across) = _taps_at(taps[0], shift_px[0]), _taps_at(taps[1], shift_px[1])
    probe, shifted, inner = columns(probe, 0, width), columns(shifted, 0, width), columns(lines, LANES, width)
    for mode in range(len(probe)):
        r1, r2, r3 = (first + top) % height, (first + top + 1) % height, (first + top + 2) % height
        r4, r5 = (first + top + 3) % height, (first + top + 4) % height
        for row in range(first, last):
            r0, r1, r2, r3, r4, r5, line = r1, r2, r3, r4, r5, (r5 + 1) * (r5 + 1 < height), row - first
            for col in range(0, width, LANES):
                upper = down[0] * load(probe, (mode, r0, col)) + down[1] * load(probe, (mode, r1, col))
                lower = down[4] * load(probe, (mode, r4, col)) + down[5] * load(probe, (mode, r5, col))
                upper += down[2] * load(probe, (mode, r2, col))
                store(inner, (line, col), upper + (lower + down[3] * load(probe, (mode, r3, col))))
        for line in range(last - first):
            for k in range(TAPS // 2):
                lines[line, LANES - 1 - k] = inner[line, width - 1 - k]
                lines[line, LANES + width + k] = inner[line, k]
        for line in range(last - first):
            for col in range(0, width, LANES):
                c = LANES + left + col
                near = across[0] * load_whole(lines, (line, c)) + across[1] * load_whole(lines, (line, c + 1))
                far = across[4] * load_whole(lines, (line, c + 4)) + across[5] * load_whole(
                    lines, (line, c + 5)
                )
                near += across[2] * load_whole(lines, (line, c + 2))
                far += across[3] * load_whole(lines, (line, c + 3))
                pixel = (mode, first + line, col)
                store(shifted, pixel, near + far + load(shifted, pixel) if adds else near + far)


@subroutine
def _taps_at(table: np.ndarray, shift_px: float) -> tuple[int, Any]:
    """The first pixel's offset, and the weights. The table's rows are for fractions from 0 to 1."""
    whole_px = math.floor(-shift_px)
    place = (-shift_px - whole_px) * (len(table) - 1)
    row = minimum(int(place), len(table) - 2)
    low, high, sign = table[row], table[row + 1], -1.0 if whole_px else 1.0  # the tilt's, for that pixel
    a, b = sign * (row + 1 - place), sign * (place - row)
    return whole_px + 1 - TAPS // 2, (
        a * low[0] + b * high[0],
        a * low[1] + b * high[1],
        a * low[2] + b * high[2],
        a * low[3] + b * high[3],
        a * low[4] + b * high[4],
        a * low[5] + b * high[5],
    )
