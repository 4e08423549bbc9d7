"""Frames in groups: for the threads of one kernel call, and in shares that each cover the scan."""

import numpy as np

from ..parallel.communicator import regions

LARGEST_GROUP = 24
"""The most frames that share a shifted probe. Its two FFTs then hardly show, and threads finish together."""


def grouped(
    positions_px: np.ndarray, region_count: int, subpixels: int, largest: int
) -> tuple[np.ndarray, np.ndarray]:
    """An order for frames at (N, 2) positions, and where its groups start, followed by N.

    Regions come one after another. A group is up to `largest` frames of a region whose positions have the
    same fractions, when rounded to `subpixels`. It takes the turn of its first frame.
    """
    order = np.arange(count := len(positions_px))
    parts = regions(positions_px, order, region_count)
    if not subpixels:
        return np.concatenate(parts), np.arange(count + 1)
    keys = (np.rint((positions_px - np.rint(positions_px)) * subpixels) * (subpixels + 2, 1)).sum(axis=1)
    leaders, passed = np.empty(count, np.intp), 0
    for part in parts:
        turns = np.argsort(keys[part], kind="stable")
        alike = keys[part[turns]]
        first, end = (np.searchsorted(alike, alike, side) for side in ("left", "right"))
        size = -((first - end) // -((first - end) // largest))  # even, and no more than `largest`
        leaders[part[turns]] = passed + turns[first + (np.arange(len(part)) - first) // size * size]
        passed += len(part)
    order = np.argsort(leaders, kind="stable")
    return order, np.flatnonzero(np.diff(leaders[order], prepend=-1, append=-1))


def even_shares(positions_px: np.ndarray, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    """The frames, dealt into so many ascending shares.

    Of `count` neighbours, each share gets one at random.
    """
    cells = (positions_px - positions_px.min(axis=0)) / (np.ptp(positions_px, axis=0).max() or 1)
    rows, cols = (cells * (2**16 - 1)).astype(np.int64).T
    along_curve = sum(
        (rows & 1 << bit) << bit | (cols & 1 << bit) << bit + 1 for bit in range(16)
    )  # Morton's
    hands = np.tile(np.arange(count, dtype=np.uint8), (-(-len(rows) // count), 1))
    dealt = np.empty(len(rows), np.uint8)
    dealt[np.argsort(along_curve, kind="stable")] = rng.permuted(hands, axis=1).ravel()[: len(rows)]
    return [np.flatnonzero(dealt == share) for share in range(count)]
