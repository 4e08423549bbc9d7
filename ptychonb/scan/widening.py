"""Near-field frames in a window wider than the detector, for light that crosses the detector's edges."""

import itertools
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from .frames import MappedFrames
from .measurements import Measurements
from .scan import Scan, masked_pixels

RIM_SHARE = 0.04
"""The beam overfills the detector if an edge has this share of the signal's mean power.

That is a fifth of the intensity.
"""
REACH = 0.75
"""The margin covers this share of the distance that the finest detail travels. Little light goes further."""
SAMPLED_FRAMES = 32


def needed_margin_px(data: Measurements) -> tuple[int, int]:
    """The rows and columns to add on each side of a near-field frame: none if the beam fits.

    They are rounded up, so that the window's sides are quick to transform.
    """
    scan = data.scan
    if scan.geometry.propagation != "near":
        return 0, 0
    reach_px = (np.minimum(REACH * scan.reach_px2, scan.frame_shape) / 2).astype(int)
    if not _lights_the_rim(data, reach_px):
        return 0, 0
    rows, cols = (
        next(m for m in itertools.count(int(reach) + 1) if _is_smooth(side + 2 * m))
        for side, reach in zip(scan.frame_shape, reach_px, strict=True)
    )
    return rows, cols


def widened(data: Measurements, margin_px: tuple[int, int], memory_bytes: float) -> Measurements:
    """The same frames within a margin of masked pixels."""
    scan, exclusions, pad = data.scan, data.exclusions, partial(padded, margin_px=margin_px)
    mask = ~pad(~masked_pixels(scan))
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
    """The (..., H, W) images within a margin of so many rows and columns on each side."""
    return np.pad(images, [(0, 0)] * (images.ndim - 2) + [(m, m) for m in margin_px], mode)


def middle(images: np.ndarray, margin_px: tuple[int, int]) -> np.ndarray:
    """A view of the (..., H, W) images without such a margin."""
    (rows, cols), (height, width) = margin_px, images.shape[-2:]
    return images[..., rows : height - rows, cols : width - cols]


def _lights_the_rim(data: Measurements, reach_px: np.ndarray) -> bool:
    """Whether the sample's signal reaches the outermost measured pixels.

    The signal is what neighbouring pixels vary by together, for a bias and its noise are no light.
    """
    lit = np.flatnonzero(data.statistics.frame_totals)
    readings, valid = data.subset(lit[:: -(-len(lit) // SAMPLED_FRAMES)]).readings()
    rows, cols = map(_inside_border, (valid.sum(axis=(0, 2)) > 0, valid.sum(axis=(0, 1)) > 0), reach_px)
    readings, valid = readings[:, rows, cols], valid[:, rows, cols]
    readings /= data.statistics.mean_reading
    departures = (readings - readings.sum(axis=0) / np.maximum(valid.sum(axis=0), 1)) * valid
    power = (departures[:, 1:, 1:] * (departures[:, :-1, 1:] + departures[:, 1:, :-1])).mean(axis=0)
    edges = (power[:2], power[-2:], power[:, :2], power[:, -2:])
    return bool(max(edge.mean() for edge in edges) > RIM_SHARE * power.mean() > 0)


def _inside_border(is_measured: np.ndarray, reach_px: int) -> slice:
    """The lines inside a masked border. One as wide as the light's reach is margin enough, and is kept."""
    before, after = (n if n < reach_px else 0 for n in (is_measured.argmax(), is_measured[::-1].argmax()))
    return slice(before, len(is_measured) - after)


def _is_smooth(side: int) -> bool:
    """Whether a side is quick to transform: no prime factor is above 7, and an even one is whole strips."""
    is_whole_strips = side % 2 or not side % 8
    for factor in (2, 3, 5, 7):
        while not side % factor:
            side //= factor
    return side == 1 and bool(is_whole_strips)
