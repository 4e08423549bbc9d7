"""The work between sweeps, on whole arrays.

NumPy lets go of the GIL for any operation on over 500 numbers, and beside a busy Python thread it then waits
5 ms to get it back. These keep the GIL, unless the array is so large that others would wait instead.
"""

import math

import numpy as np
from numpy.typing import DTypeLike

from .jit import brief_kernel
from .machine import CACHE_LINE_BYTES, MOST_WITH_GIL, release_gil_for, restore_gil
from .packs.arithmetic import LANES, conj_times, dot, largest, maximum, minimum, total, zeros
from .packs.memory import load, store


def blank(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Zeros that start on a cache line, so that no pack straddles more lines than it must."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = size + CACHE_LINE_BYTES
    raw = np.frombuffer(bytearray(room), np.uint8) if size < 4 * MOST_WITH_GIL else np.zeros(room, np.uint8)
    return raw[-raw.ctypes.data % CACHE_LINE_BYTES :][:size].view(dtype).reshape(shape)


def copy(source: np.ndarray, target: np.ndarray | None = None) -> np.ndarray:
    """Into a new array, or into one of the same shape and type."""
    target = np.empty(source.shape, source.dtype) if target is None else target
    if 0 < source.nbytes < 4 * MOST_WITH_GIL and source.flags.c_contiguous and source.dtype == target.dtype:
        reals(target).data[:] = reals(source).data
    else:
        target[...] = source
    return target


def reals(array: np.ndarray) -> np.ndarray:
    """A flat view of a C-ordered array, with each complex number as two."""
    return array.reshape(-1, copy=False).view(array.real.dtype)


@brief_kernel
def combine(a: float, x: np.ndarray, b: float, y: np.ndarray) -> None:
    """x = a x + b y, on `reals`."""
    state = release_gil_for(len(x))
    for k in range(0, len(x), LANES):
        store(x, (k,), a * load(x, (k,)) + b * load(y, (k,)))
    restore_gil(state)


@brief_kernel
def extrapolate(x: np.ndarray, before: np.ndarray, momentum: float) -> None:
    """x, before = x + momentum (x - before), x, on `reals`."""
    state = release_gil_for(len(x))
    for k in range(0, len(x), LANES):
        now = load(x, (k,))
        store(x, (k,), now + (now - load(before, (k,))) * momentum)
        store(before, (k,), now)
    restore_gil(state)


@brief_kernel
def power(x: np.ndarray) -> float:
    """sum x^2 of `reals`, which is not finite if any x is not."""
    state, result = release_gil_for(len(x)), 0.0
    for start in range(0, len(x), 1024):  # short sums keep their precision
        block = zeros(x)
        for k in range(start, minimum(start + 1024, len(x)), LANES):
            block += load(x, (k,)) * load(x, (k,))
        result += total(block)
    restore_gil(state)
    return result


@brief_kernel
def add_intensity(modes: np.ndarray, out: np.ndarray) -> float:
    """out += sum |mode|^2, and give its peak."""
    state, peak = release_gil_for(modes.size), zeros(out)
    for mode in range(len(modes)):
        for row in range(out.shape[0]):
            for col in range(0, out.shape[1], LANES):
                wave = load(modes, (mode, row, col))
                intensity = load(out, (row, col)) + dot(wave, wave)
                store(out, (row, col), intensity)
                peak = maximum(intensity, peak)
    restore_gil(state)
    return largest(peak)


@brief_kernel
def tilt(modes: np.ndarray, carrier: np.ndarray, factor: float, undo: bool, out: np.ndarray) -> None:
    """out = factor * modes * carrier, or its conjugate."""
    for mode in range(len(modes)):
        for row in range(carrier.shape[0]):
            for col in range(0, carrier.shape[1], LANES):
                turn, wave = load(carrier, (row, col)) * factor, load(modes, (mode, row, col))
                store(out, (mode, row, col), conj_times(turn, wave) if undo else turn * wave)


@brief_kernel
def invert(light: np.ndarray, least: float) -> None:
    """light = 1 / (light + least * max light), on `reals`."""
    state, peak = release_gil_for(len(light)), zeros(light)
    for k in range(0, len(light), LANES):
        peak = maximum(load(light, (k,)), peak)
    offset = least * largest(peak)
    for k in range(0, len(light), LANES):
        store(light, (k,), 1 / (load(light, (k,)) + offset))
    restore_gil(state)


@brief_kernel
def descend(modes: np.ndarray, step: float, preconditioner: np.ndarray, gradient: np.ndarray) -> None:
    """modes -= step * preconditioner * gradient."""
    state = release_gil_for(modes.size)
    for mode in range(len(modes)):
        for row in range(modes.shape[1]):
            for col in range(0, modes.shape[2], LANES):
                pixel = (mode, row, col)
                change = load(gradient, pixel) * (load(preconditioner, (row, col)) * step)
                store(modes, pixel, load(modes, pixel) - change)
    restore_gil(state)


@brief_kernel
def add_image(image: np.ndarray, transposed: bool, out: np.ndarray) -> None:
    """out += image, or its transpose."""
    for row in range(out.shape[0]):
        for col in range(out.shape[1]):
            out[row, col] += image[col, row] if transposed else image[row, col]
