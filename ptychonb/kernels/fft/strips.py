"""The 2-D FFT as kernels run it: in two halves, each on strips of eight lines.

Rows go from a strip into a buffer. Columns come from that buffer back into the strip, as its rows, so the
result is transposed. FFTW is much faster at writing such lines, and a kernel does all its work on a
strip in the first-level cache.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import blank
from ..jit import brief_kernel, subroutine
from ..machine import address, call
from ..packs.arithmetic import LANES, minimum
from ..packs.memory import columns, load, load_whole, store, store_whole
from .butterflies import five, four, three

STRIP_ROWS = LANES


class Lines(NamedTuple):
    """The FFT of each of a strip's lines."""

    execute: int
    plan: int
    length: int
    part_length: int
    """Of the transforms that the plan makes. If those are only parts of a line, merges join them."""
    twiddles: np.ndarray
    """(4, columns) for merging parts of length n, in columns n to 2 n."""
    is_forward: bool


class Transform(NamedTuple):
    """An unnormalised FFT, between a `strip_buffer` and a `wave_buffer`."""

    rows: Lines
    cols: Lines


@subroutine
def begin(transform: Transform, strip: np.ndarray, waves: np.ndarray, top: int) -> None:
    """Transform the strip's rows into those of `waves` from `top` on. The strip is lost."""
    for mode in range(len(waves)):
        _transform(
            transform.rows, address(strip, (mode, 0, 0)), columns(waves[mode, top:], 0, waves.shape[2])
        )


@subroutine
def finish(transform: Transform, waves: np.ndarray, left: int, strip: np.ndarray) -> None:
    """Transform the columns of `waves` from `left` on into the strip's rows."""
    for mode in range(len(waves)):
        _transform(transform.cols, address(waves, (mode, 0, left)), columns(strip[mode], 0, strip.shape[2]))


@subroutine
def _transform(lines: Lines, source: int, target: np.ndarray) -> None:
    """`columns` gives every target one type, so that this is compiled once."""
    call(lines.execute, (lines.plan, source, address(target, (0, 0))))
    n = lines.part_length
    while not lines.length & (4 * n - 1):  # dividing would show, in so short a function
        first = np.intp(0)  # a literal would compile the merge twice
        while first < lines.length:
            _merge_four(lines, target, first, n)
            first += 4 * n
        n *= 4
    if n < lines.length:
        _merge_odd(lines, target, n)


@subroutine
def _merge_four(lines: Lines, target: np.ndarray, first: int, n: int) -> None:
    """Cooley and Tukey's step, from the transforms of every fourth sample to that of them all, in place."""
    w, (second, last) = lines.twiddles, (n, 3 * n) if lines.is_forward else (3 * n, n)
    for k in range(0, n, LANES):
        w1, w2, w3 = load_whole(w, (0, n + k)), load_whole(w, (1, n + k)), load_whole(w, (2, n + k))
        col = first + k
        for line in range(STRIP_ROWS):
            a, b, c, d = four(
                load_whole(target, (line, col)),
                w1 * load_whole(target, (line, col + n)),
                w2 * load_whole(target, (line, col + 2 * n)),
                w3 * load_whole(target, (line, col + 3 * n)),
            )
            store_whole(target, (line, col), a)
            store_whole(target, (line, col + second), b)
            store_whole(target, (line, col + 2 * n), c)
            store_whole(target, (line, col + last), d)


@subroutine
def _merge_odd(lines: Lines, target: np.ndarray, n: int) -> None:
    """The same for the three or five parts that make up a whole line."""
    w, is_five = lines.twiddles, lines.length == 5 * n
    second, step = (n, n) if lines.is_forward else (lines.length - n, -n)
    for k in range(0, n, LANES):
        w1, w2 = load_whole(w, (0, n + k)), load_whole(w, (1, n + k))
        w3, w4 = load_whole(w, (2, n + k)), load_whole(w, (3, n + k))
        for line in range(STRIP_ROWS):
            a = load_whole(target, (line, k))
            b, c = w1 * load_whole(target, (line, k + n)), w2 * load_whole(target, (line, k + 2 * n))
            if is_five:
                d, e = w3 * load_whole(target, (line, k + 3 * n)), w4 * load_whole(target, (line, k + 4 * n))
                a, b, c, d, e = five(a, b, c, d, e)
                store_whole(target, (line, k + second + 2 * step), d)
                store_whole(target, (line, k + second + 3 * step), e)
            else:
                a, b, c = three(a, b, c)
            store_whole(target, (line, k), a)
            store_whole(target, (line, k + second), b)
            store_whole(target, (line, k + second + step), c)


@brief_kernel
def transform_whole(
    transform: Transform, source: np.ndarray, strip: np.ndarray, waves: np.ndarray, transposed: np.ndarray
) -> None:
    """The FFT of `source`, into `transposed`."""
    for top in range(0, source.shape[1], STRIP_ROWS):
        _copy_rows(source[:, top : top + STRIP_ROWS], strip)
        begin(transform, strip, waves, top)
    for left in range(0, transposed.shape[1], STRIP_ROWS):
        finish(transform, waves, left, strip)
        _copy_rows(strip, transposed[:, left : left + STRIP_ROWS])


@subroutine
def _copy_rows(source: np.ndarray, target: np.ndarray) -> None:
    """As far as both reach."""
    for mode in range(len(source)):
        for row in range(minimum(source.shape[1], target.shape[1])):
            for col in range(0, minimum(source.shape[2], target.shape[2]), LANES):
                store(target, (mode, row, col), load(source, (mode, row, col)))


def wave_buffer(modes: int, frame_shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    """Room for whole strips. Rows span an odd number of cache lines, or a column would evict itself."""
    height, width = frame_shape
    return blank((modes, height + -height % STRIP_ROWS, (width + -width % 8) | 8), dtype)


def strip_buffer(
    modes: int, frame_shape: tuple[int, int], dtype: np.dtype, rows: int = STRIP_ROWS
) -> np.ndarray:
    """Rows that hold a row or a column of a frame."""
    return wave_buffer(modes, (rows, max(frame_shape)), dtype)
