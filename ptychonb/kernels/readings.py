"""From a stored frame to a strip of floats that lies as the waves do.

The sweep calls this by address, so it is compiled only for the types of frame that are met.
"""

from functools import cache
from typing import Any

import numpy as np
from numba import from_dtype, types

from .detector import Detector, Strip
from .jit import c_function, subroutine
from .machine import address, array_at, call
from .packs.arithmetic import LANES, minimum, zeros
from .packs.memory import load_as, store, store_whole, transpose_block


@cache
def reader(stored: np.dtype, real: np.dtype) -> int:
    """For `Detector.reader`."""
    pointers = (types.CPointer(from_dtype(stored)), types.CPointer(from_dtype(real)))
    return c_function(_read, (*pointers, *[types.intp] * 6))


@subroutine
def read_strip(detector: Detector, frames: np.ndarray, slot: int, strip: Strip, readings: np.ndarray) -> None:
    """`frames` are bytes. `readings` has room for two strips, of which the second is scratch."""
    height, width = frames.shape[1], frames.shape[2] // detector.itemsize
    sizes = (height, width, readings.shape[1], strip[0], strip[1], int(detector.transposed))
    call(detector.reader, (address(frames, (slot, 0, 0)), address(readings, (0, 0)), *sizes))


def _read(
    source: Any, target: Any, height: int, width: int, pitch: int, first: int, last: int, transposed: int
) -> None:
    frame, readings = array_at(source, (height, width), source), array_at(target, (2 * LANES, pitch), target)
    zero = zeros(readings)
    if not transposed:
        for row in range(first, last):
            for col in range(0, width, LANES):
                store_whole(readings, (row - first, col), load_as(frame, (row, col), zero))
        return
    whole_rows = height - height % LANES if last - first == LANES else 0
    for top in range(0, whole_rows, LANES):
        transpose_block(frame, (top, first), readings, top)
    for top in range(whole_rows, height, LANES):  # at the frame's edges, by way of a block filled with zeros
        for row in range(LANES):
            store(readings, (LANES + row, 0), zero)
        for row in range(top, minimum(top + LANES, height)):
            store(readings, (LANES + row - top, 0), load_as(frame, (row, first), zero))
        transpose_block(readings, (LANES, 0), readings, top)
