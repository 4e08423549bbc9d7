"""From a stored frame to a strip of floats that lies as the waves do."""

from typing import Any

import numpy as np

from .detector import Detector, Strip
from .jit import subroutine
from .packs.arithmetic import LANES, zeros
from .packs.memory import load_as, store, store_whole, transpose_block


@subroutine
def read_strip(detector: Detector, frames: np.ndarray, slot: int, strip: Strip, readings: np.ndarray) -> None:
    """Frames come as bytes and their type as a number, so that one compilation serves them all.

    `readings` has room for two strips, of which the second is scratch.
    """
    kind, transposed = detector.dtype_index, detector.transposed
    if kind == 0:
        _read_strip(frames, np.uint8, slot, strip, transposed, readings)
    elif kind == 1:
        _read_strip(frames, np.uint16, slot, strip, transposed, readings)
    elif kind == 2:
        _read_strip(frames, np.int16, slot, strip, transposed, readings)
    elif kind == 3:
        _read_strip(frames, np.uint32, slot, strip, transposed, readings)
    elif kind == 4:
        _read_strip(frames, np.int32, slot, strip, transposed, readings)
    else:
        _read_strip(frames, np.float32, slot, strip, transposed, readings)


@subroutine
def _read_strip(
    frames: np.ndarray, stored: Any, slot: int, strip: Strip, transposed: bool, readings: np.ndarray
) -> None:
    (first, last, length), zero = strip, zeros(readings)
    if not transposed:
        for row in range(first, last):
            for col in range(0, length, LANES):
                store_whole(readings, (row - first, col), load_as(frames, (slot, row, col), stored, zero))
        return
    whole_rows = length - length % LANES if last - first == LANES else 0
    for top in range(0, whole_rows, LANES):
        transpose_block(frames, (slot, top, first), stored, readings, top)
    for top in range(whole_rows, length, LANES):  # at the frame's edges, by way of a block filled with zeros
        for row in range(LANES):
            store(readings, (LANES + row, 0), zero)
        for row in range(top, min(top + LANES, length)):
            store(readings, (LANES + row - top, 0), load_as(frames, (slot, row, first), stored, zero))
        transpose_block(readings[None], (0, LANES, 0), readings.dtype, readings, top)
