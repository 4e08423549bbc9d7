"""Fractional positions, as Fourier shifts of the probe. Its spectrum is transposed."""

import math

import numpy as np

from .detector import Strip
from .jit import subroutine
from .packs.arithmetic import LANES, conj_times
from .packs.memory import columns, load, store


@subroutine
def phasor(angle: float) -> complex:
    return complex(math.cos(angle), math.sin(angle))


@subroutine
def fill_ramp(frequencies: np.ndarray, shift_px: float, ramp: np.ndarray) -> None:
    """exp(-2 pi i f shift). Frequencies rise evenly but for one jump, so few terms need a sine."""
    term = turn = phasor(-2 * np.pi * shift_px * ((frequencies[1] - frequencies[0]) % 1))
    for k in range(len(frequencies)):
        if k < 2 or frequencies[k] < frequencies[k - 1]:
            term = phasor(-2 * np.pi * shift_px * frequencies[k])
        else:
            term *= turn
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
            across = ramps[1, line] * (1 / (spectrum.shape[1] * length))
            for k in range(0, length, LANES):
                change = conj_times(across * load(down, (0, k)), load(waves, (mode, line - first, k)))
                store(spectrum, (mode, line, k), load(spectrum, (mode, line, k)) + change)
