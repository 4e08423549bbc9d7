"""The floor of a pass: its FFTs alone, as measured 2-D plans on padded rows, with no Python between them."""

import timeit
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path

import numba
import numpy as np
import pyfftw

from ptychonb.kernels import machine
from ptychonb.kernels.fft.plans import executor

PLANNINGS = 3
"""FFTW chooses by timing, and a plan chosen in a noisy moment would flatter whatever is compared with it."""


def floor(shape: tuple[int, int], ffts: int, folder: Path | None = None) -> Callable[[], None]:
    """A function that runs that many FFTs, forward and backward in turn. A `folder` keeps their plans."""
    return partial(_transform, _plans(shape, folder), ffts)


@cache
def _plans(shape: tuple[int, int], folder: Path | None) -> list[pyfftw.FFTW]:
    saved = folder and folder / f"floor-{shape[0]}x{shape[1]}.wisdom"
    if saved and saved.exists():
        return _plan(shape, saved.read_bytes())[0]
    candidates = [_plan(shape, b"") for _ in range(PLANNINGS)]
    seconds = [
        [timeit.timeit(partial(_transform, plans, 4), number=1) for plans, _ in candidates] for _ in range(20)
    ]
    plans, wisdom = candidates[np.min(seconds, axis=0).argmin()]
    if saved:
        saved.write_bytes(wisdom)
    return plans


def _plan(shape: tuple[int, int], wisdom: bytes) -> tuple[list[pyfftw.FFTW], bytes]:
    wave = pyfftw.zeros_aligned((shape[0], shape[1] + 8), np.complex64, n=64)[:, : shape[1]]
    with _knowing_only(wisdom):
        plans = [
            pyfftw.FFTW(wave, wave, (0, 1), f"FFTW_{d}", ("FFTW_MEASURE",)) for d in ("FORWARD", "BACKWARD")
        ]
        wave[...] = 0  # anything else would overflow, unnormalised
        return plans, pyfftw.export_wisdom()[1]


@contextmanager
def _knowing_only(single_precision_wisdom: bytes) -> Iterator[None]:
    """Keeps the floor's choices and the product's from shaping each other."""
    theirs = pyfftw.export_wisdom()
    pyfftw.forget_wisdom()
    pyfftw.import_wisdom((b"", single_precision_wisdom, b""))
    try:
        yield
    finally:
        pyfftw.forget_wisdom()
        pyfftw.import_wisdom(theirs)


def _transform(plans: list[pyfftw.FFTW], ffts: int) -> None:
    forward, backward = map(executor, plans)
    _alternate(ffts, forward.execute, forward.plan, backward.plan, forward.input)


@numba.njit
def _alternate(ffts: int, execute: int, forward: int, backward: int, wave: int) -> None:
    for count in range(ffts):
        machine.call(execute, (backward if count % 2 else forward, wave, wave))
