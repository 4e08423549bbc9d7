"""A large object is regularised in overlapping tiles, for that takes ten arrays of a tile's size."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

SIDE_PX, LONGEST_WHOLE_PX = 768, 1024
"""A tile's side, and the longest side of an object that is not cut."""
FADE_PX, BLEND_PX = 48, 64
"""At a cut, the data fade in over the first width. Over the second, a tile takes over from its neighbour."""


@dataclass(frozen=True)
class Tile:
    window: tuple[slice, slice]
    fade: np.ndarray | float
    """The weights on the data, which keep a cut from showing in their spectrum."""
    blend: np.ndarray | float
    """The weights on a change to the object. Those of all tiles add up to one."""


def tiles_of(shape: tuple[int, ...]) -> Iterator[Tile]:
    """The tiles that cover an object of this shape, all of one size."""
    if max(shape) <= LONGEST_WHOLE_PX:
        yield Tile((slice(None), slice(None)), 1.0, 1.0)
        return
    for (rows, *down), (cols, *across) in product(*map(_spans, shape)):
        yield Tile((rows, cols), *map(np.outer, down, across))


def _spans(side: int) -> list[tuple[slice, np.ndarray, np.ndarray]]:
    """Along one axis: each tile's lines, fade and blend."""
    length, overlap = side if side <= LONGEST_WHOLE_PX else SIDE_PX, 2 * FADE_PX + BLEND_PX
    count = 1 + math.ceil((side - length) / (SIDE_PX - overlap))
    spans, total = [], np.zeros(side, np.float32)
    for first in np.linspace(0, side - length, count).round().astype(int):
        lines, steps = slice(first, first + length), np.arange(length, dtype=np.float32) + 0.5
        from_cut_px = np.minimum(
            steps if first else np.inf, steps[::-1] if lines.stop < side else steps + np.inf
        )
        blend = _rise((from_cut_px - FADE_PX) / BLEND_PX)
        total[lines] += blend
        spans.append((lines, _rise(from_cut_px / FADE_PX), blend))
    return [(lines, fade, blend / total[lines]) for lines, fade, blend in spans]


def _rise(x: np.ndarray) -> np.ndarray:
    return np.sin(np.pi / 2 * np.clip(x, 0, 1), dtype=np.float32) ** 2
