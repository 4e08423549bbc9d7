"""Our own FFT of a strip's lines, for processors on which pyFFTW's wheels have no vector code.

A pack holds one sample of each of the eight lines, so the textbook's algorithm, by decimation in frequency,
does all of them at once. It is called by address, as FFTW is, and so is compiled only where it is used.
"""

from functools import cache
from typing import Any

import numpy as np
from numba import from_dtype, types

from ..jit import c_function, subroutine
from ..machine import array_at
from ..packs.arithmetic import LANES
from ..packs.memory import load_whole, store_whole, transpose_packs
from .butterflies import five, four, three

RADICES = (4, 2, 3, 5)
# A plan is a table of integers. These are its first ones; then come the samples' places before and after,
# and last the twiddles.
_LENGTH, _IS_ROWS, _SOURCE_PITCH, _TARGET_PITCH, _SOURCE_SIZE, _HEADER = range(6)


def can_transform(length: int) -> bool:
    return np.prod(_radices(length)) == length


def plan(source: np.ndarray, target: np.ndarray, is_forward: bool) -> np.ndarray:
    """From the rows of `source` to those of `target`. `source` may be a transposed view, and is lost."""
    length, is_rows = source.shape[1], source.strides[1] == source.itemsize
    pitch, samples = max(source.strides) // source.itemsize, np.arange(length + -length % LANES)
    # Rows are turned into packs in place, one square at a time.
    places = samples % LANES * pitch + samples // LANES * LANES if is_rows else samples * pitch
    radices = _radices(length)
    found_at = np.arange(length).reshape(radices).T.ravel()  # the digits of a frequency come out reversed
    if not is_forward:
        found_at = np.roll(found_at[::-1], 1)
    header = [length, is_rows, pitch, target.strides[0] // target.itemsize, places.max() + LANES]
    table = np.concatenate([header, places, places[np.resize(found_at, len(places))], [0] * (_HEADER % 2)])
    twiddles = np.exp(-2j * np.pi * np.arange(length) / length).astype(source.dtype)
    return np.concatenate([table.astype(np.int64), twiddles.view(np.int64)])


@cache
def address(dtype: np.dtype) -> int:
    """Of a C function of a plan, the source and the target."""
    pointer = types.CPointer(from_dtype(dtype))
    return c_function(_execute, (types.CPointer(types.int64), pointer, pointer))


def _radices(length: int) -> list[int]:
    radices = []
    for radix in RADICES:
        while not length % radix:
            radices.append(radix)
            length //= radix
    return radices


def _execute(plan: Any, source: Any, target: Any) -> None:
    header = array_at(plan, (_HEADER,), plan)
    length, pitch = header[_LENGTH], header[_TARGET_PITCH]
    padded = length + -length % LANES
    table = array_at(plan, (_HEADER + 2 * padded + _HEADER % 2,), plan)
    places, found_at = table[_HEADER:], table[_HEADER + padded :]
    x = array_at(source, (header[_SOURCE_SIZE],), source)
    out = array_at(target, ((LANES - 1) * pitch + padded,), target)
    skipped = len(table) * table.itemsize // x.itemsize
    twiddles = array_at(plan, (skipped + length,), source)[skipped:]

    for first in range(0, padded * header[_IS_ROWS], LANES):
        transpose_packs(x, places, first, x, header[_SOURCE_PITCH])
    n = length
    while n not in (1, 8):
        radix = 4 if n % 4 == 0 else 2 if n % 2 == 0 else 3 if n % 3 == 0 else 5
        m, turn = n // radix, length // n
        for j in range(m):
            if radix == 4:
                _fours(x, places, j, m, twiddles, j * turn)
            else:
                _others(x, places, j, m, twiddles, j * turn, radix)
        n = m
    if n == 8:
        _eights(x, places, twiddles)
    for first in range(0, padded, LANES):
        transpose_packs(x, found_at, first, out, pitch)


@subroutine
def _fours(x: np.ndarray, places: np.ndarray, j: int, m: int, w: np.ndarray, turn: int) -> None:
    """Butterfly j of each run of 4 m samples, which leaves four transforms of length m to be made."""
    w1, w2, w3 = w[turn], w[2 * turn], w[3 * turn]
    for k in range(j, len(w), 4 * m):
        p, q, r, s = (places[k],), (places[k + m],), (places[k + 2 * m],), (places[k + 3 * m],)
        a, b, c, d = four(load_whole(x, p), load_whole(x, q), load_whole(x, r), load_whole(x, s))
        if turn:
            b, c, d = w1 * b, w2 * c, w3 * d
        store_whole(x, p, a)
        store_whole(x, q, b)
        store_whole(x, r, c)
        store_whole(x, s, d)


@subroutine
def _eights(x: np.ndarray, places: np.ndarray, w: np.ndarray) -> None:
    """The last two steps at once, of four and of two: alone, the second would only load and store."""
    w1, w2, w3 = w[len(w) // 8], w[len(w) // 4], w[3 * len(w) // 8]
    for k in range(0, len(w), 8):
        a, b, c, d = _every_other(x, places, k)
        e, f, g, h = _every_other(x, places, k + 1)
        _store_two(x, places, k, a, e)
        _store_two(x, places, k + 2, b, w1 * f)
        _store_two(x, places, k + 4, c, w2 * g)
        _store_two(x, places, k + 6, d, w3 * h)


@subroutine
def _every_other(x: np.ndarray, places: np.ndarray, k: int) -> tuple[Any, ...]:
    p, q, r, s = (places[k],), (places[k + 2],), (places[k + 4],), (places[k + 6],)
    return four(load_whole(x, p), load_whole(x, q), load_whole(x, r), load_whole(x, s))


@subroutine
def _store_two(x: np.ndarray, places: np.ndarray, k: int, a: Any, b: Any) -> None:
    store_whole(x, (places[k],), a + b)
    store_whole(x, (places[k + 1],), a - b)


@subroutine
def _others(x: np.ndarray, places: np.ndarray, j: int, m: int, w: np.ndarray, turn: int, radix: int) -> None:
    """The same for runs of 2 m, 3 m or 5 m."""
    for k in range(j, len(w), radix * m):
        p, q, z = (places[k],), (places[k + m],), (places[k + (radix - 1) * m],)
        a, b, e = load_whole(x, p), load_whole(x, q), load_whole(x, z)
        if radix == 2:
            a, e = a + e, a - e
        elif radix == 3:
            a, b, e = three(a, b, e)
        else:
            r, s = (places[k + 2 * m],), (places[k + 3 * m],)
            a, b, c, d, e = five(a, b, load_whole(x, r), load_whole(x, s), e)
            store_whole(x, r, w[2 * turn] * c)
            store_whole(x, s, w[3 * turn] * d)
        store_whole(x, p, a)
        if radix > 2:
            store_whole(x, q, w[turn] * b)
        store_whole(x, z, w[(radix - 1) * turn] * e)
