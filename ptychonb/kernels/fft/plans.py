"""Measured pyFFTW plans that kernels call without the GIL, and the wisdom that makes planning instant.

Plans are single-threaded and shared by all threads: FFTW allows one plan to run on several equally aligned
arrays at once.
"""

import ctypes
import importlib
import json
import logging
import math
import os
import threading
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

from ...errors import InputError
from ...files import replacing
from ..arrays import blank
from . import packed
from .strips import STRIP_ROWS, Lines, Transform, strip_buffer, wave_buffer

log = logging.getLogger(__name__)

_FLAGS = ("FFTW_MEASURE", "FFTW_DESTROY_INPUT")

_planner = threading.Lock()  # pyFFTW does not lock its wisdom
if hasattr(os, "register_at_fork"):  # a child must not inherit a planner caught in the act
    os.register_at_fork(
        before=_planner.acquire, after_in_parent=_planner.release, after_in_child=_planner.release
    )


def _pyfftw() -> Any:
    """Not imported until it is needed, for it brings much of SciPy with it, and Dask if that is there."""
    return importlib.import_module("pyfftw")


def transform(shape: tuple[int, int], dtype: np.dtype, direction: str) -> Transform:
    """The FORWARD or BACKWARD FFT of waves of this shape."""
    with _planner:
        return _plan(shape, np.dtype(dtype), f"FFTW_{direction}", uses_packs())[0]


def uses_packs() -> bool:
    """Where FFTW is scalar, as pyFFTW's is on ARM, unless PTYCHONB_FFT says otherwise."""
    if (chosen := os.environ.get("PTYCHONB_FFT", "")) not in ("", "fftw", "packs"):
        raise InputError(f"PTYCHONB_FFT must be fftw or packs, not {chosen!r}")
    return chosen == "packs" if chosen else _pyfftw().simd_alignment < 16


@cache
def _plan(
    shape: tuple[int, int], dtype: np.dtype, direction: str, packs: bool
) -> tuple[Transform, list[object]]:
    """The plans stay in this cache for good, so their addresses never dangle."""
    height, width = shape
    wave, strip = wave_buffer(1, shape, dtype)[0], strip_buffer(1, shape, dtype)[0]
    (rows, by_row), (cols, by_col) = (
        (_pack_lines if packs and packed.can_transform(source.shape[1]) else _plan_lines)(
            source, target, direction
        )
        for source, target in (
            (strip[:, :width], wave[:STRIP_ROWS, :width]),
            (wave[:height, :STRIP_ROWS].T, strip[:, :height]),
        )
    )
    return Transform(rows, cols), [by_row, by_col]


def _pack_lines(source: np.ndarray, target: np.ndarray, direction: str) -> tuple[Lines, object]:
    length, is_forward, no_parts = source.shape[1], direction == "FFTW_FORWARD", blank((4, 0), source.dtype)
    plan = packed.plan(source, target, is_forward)
    return Lines(packed.address(source.dtype), plan.ctypes.data, length, length, no_parts, is_forward), plan


def _plan_lines(source: np.ndarray, target: np.ndarray, direction: str) -> tuple[Lines, object]:
    """Plan the transforms of every few samples, each into its part of a line."""
    length, is_forward = source.shape[1], direction == "FFTW_FORWARD"
    radices = _merges(length, is_column=source.strides[1] > source.itemsize)
    part_length = length // math.prod(radices)
    samples = source.reshape((STRIP_ROWS, part_length, *radices), copy=False)
    plan = _measured(
        samples.transpose(0, *range(samples.ndim - 1, 0, -1)),
        target.reshape((STRIP_ROWS, *radices[::-1], part_length), copy=False),
        direction,
    )
    twiddles, n = blank((4, 2 * length // radices[-1] if radices else 0), source.dtype), part_length
    for radix in radices:
        turns = np.outer((1, 2, 3, 4), np.arange(n)) / (radix * n)
        twiddles[:, n : 2 * n], n = np.exp((-2j if is_forward else 2j) * np.pi * turns), radix * n
    found = executor(plan)
    return Lines(found.execute, found.plan, length, part_length, twiddles, is_forward), plan


def _measured(source: np.ndarray, target: np.ndarray, direction: str) -> Any:
    """A plan along the last axis: from the wisdom in memory, from that on disk, or measured and then kept."""
    plan = partial(_pyfftw().FFTW, source, target, (-1,), direction, threads=1)
    recalled = partial(plan, flags=(*_FLAGS, "FFTW_WISDOM_ONLY"))
    with suppress(RuntimeError):
        return recalled()
    _import_wisdom()
    with suppress(RuntimeError):
        return recalled()
    measured = plan(flags=_FLAGS)
    _export_wisdom()
    return measured


def _merges(length: int, is_column: bool) -> tuple[int, ...]:
    """Their radices. FFTW's lines of 16, 32 and 64 are superb, but packs join them twice as fast as it does.

    Every third or fifth sample of a row is too slow to gather.
    """
    for radix in (3, 5) if is_column else ():
        part, rest = divmod(length, radix)
        if not rest and part >= 16 and part.bit_count() == 1:
            return (*(_merges(part, is_column) if part > 64 else ()), radix)
    return (4,) * max(1, (length.bit_length() - 6) // 2) if length >= 64 and length.bit_count() == 1 else ()


class _Executor(ctypes.Structure):
    """`fftw_exe` of pyfftw.pxd."""

    _fields_ = tuple((name, ctypes.c_void_p) for name in ("execute", "plan", "input", "output"))


def executor(plan: Any) -> _Executor:
    """Call the Cython method `get_fftw_exe`, fourth in the class's table, and check what it gives."""
    unwrap = ctypes.PYFUNCTYPE(ctypes.POINTER(ctypes.c_void_p), ctypes.py_object, ctypes.c_char_p)
    methods = unwrap(("PyCapsule_GetPointer", ctypes.pythonapi))(_pyfftw().FFTW.__pyx_vtable__, None)
    found = ctypes.PYFUNCTYPE(_Executor, ctypes.py_object)(methods[3])(plan)
    if found.input != plan.input_array.ctypes.data or found.output != plan.output_array.ctypes.data:
        raise RuntimeError(
            f"pyFFTW {_pyfftw().__version__} has another Cython interface than ptychonb expects"
        )
    return found


def _wisdom_path() -> Path:
    return Path(os.environ.get("PTYCHONB_CACHE") or platformdirs.user_cache_dir("ptychonb")) / "wisdom.json"


def _import_wisdom() -> None:
    """FFTW ignores wisdom that it cannot parse, so a damaged file only costs planning again."""
    try:
        double, single, extended = (text.encode() for text in json.loads(_wisdom_path().read_text()))
        _pyfftw().import_wisdom((double, single, extended))
    except (OSError, ValueError, TypeError, AttributeError) as error:
        log.debug("no FFTW wisdom: %r", error)


def _export_wisdom() -> None:
    try:
        _wisdom_path().parent.mkdir(parents=True, exist_ok=True)
        with replacing(_wisdom_path()) as scratch:
            scratch.write_text(json.dumps([text.decode() for text in _pyfftw().export_wisdom()]))
    except OSError as error:
        log.debug("cannot keep FFTW wisdom: %r", error)
