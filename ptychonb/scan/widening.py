"""Near-field frames in a window wider than the detector, for light that crosses the detector's edges."""

import itertools
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from .frames import MappedFrames
from .measurements import Measurements
from .scan import Scan

RIM_SHARE = 0.04
"""Of the signal's mean power, at the detector's edge: a fifth of the intensity. With less, the beam fits."""
REACH = 0.75
"""Of the distance that the finest detail travels sideways. Little light goes further."""
SAMPLED_FRAMES = 32


def needed_margin_px(data: Measurements) -> tuple[int, int]:
    """Rows and columns to add on each side, so that the window's sides are quick to transform."""
    scan = data.scan
    if scan.geometry.propagation != "near" or not _lights_the_rim(data):
        return 0, 0
    rows, cols = (
        next(m for m in itertools.count(int(min(reach, side / 2)) + 1) if _is_smooth(side + 2 * m))
        for side, reach in zip(scan.frame_shape, REACH * scan.reach_px2 / 2, strict=True)
    )
    return rows, cols


def widened(data: Measurements, margin_px: tuple[int, int], memory_bytes: float) -> Measurements:
    """The same frames within a margin of masked pixels."""
    scan, exclusions, pad = data.scan, data.exclusions, partial(padded, margin_px=margin_px)
    mask = ~pad(np.ones(scan.frame_shape, bool) if scan.mask is None else ~scan.mask)
    wide = Scan(
        MappedFrames(scan.frames, pad),
        scan.positions_m,
        scan.geometry,
        mask,
        None if scan.gain is None else pad(scan.gain),
    )
    ceilings = None if exclusions.ceilings is None else pad(exclusions.ceilings)
    memory_bytes = max(memory_bytes, wide.frames.frame_bytes)
    return Measurements(wide, memory_bytes, data.comm, replace(exclusions, pixels=None, ceilings=ceilings))


def padded(
    images: np.ndarray, margin_px: tuple[int, int], mode: Literal["constant", "edge"] = "constant"
) -> np.ndarray:
    return np.pad(images, [(0, 0)] * (images.ndim - 2) + [(m, m) for m in margin_px], mode)


def middle(images: np.ndarray, margin_px: tuple[int, int]) -> np.ndarray:
    (rows, cols), (height, width) = margin_px, images.shape[-2:]
    return images[..., rows : height - rows, cols : width - cols]


def _lights_the_rim(data: Measurements) -> bool:
    """By what neighbouring pixels vary by together, for a bias and its noise are no light."""
    lit = np.flatnonzero(data.statistics.frame_totals)
    readings, valid = data.subset(lit[:: -(-len(lit) // SAMPLED_FRAMES)]).readings()
    readings /= data.statistics.mean_reading
    departures = (readings - readings.sum(axis=0) / np.maximum(valid.sum(axis=0), 1)) * valid
    power = (departures[:, 1:, 1:] * (departures[:, :-1, 1:] + departures[:, 1:, :-1])).mean(axis=0)
    edges = (power[:2], power[-2:], power[:, :2], power[:, -2:])
    return bool(max(edge.mean() for edge in edges) > RIM_SHARE * power.mean() > 0)


def _is_smooth(side: int) -> bool:
    """An even side should also be whole strips of the FFT."""
    is_whole_strips = side % 2 or not side % 8
    for factor in (2, 3, 5, 7):
        while not side % factor:
            side //= factor
    return side == 1 and bool(is_whole_strips)
