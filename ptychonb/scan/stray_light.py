"""Light that reaches the camera in Fourier ptychography by another way, and differs between LEDs."""

from dataclasses import replace

import numpy as np

from .frames import FrameSource, as_float, cast_into
from .scan import Scan, led_radii, masked_pixels

FLOOR_PERCENTILE = 5
"""The percentile of a frame's readings that is taken for its floor.

Scattered light is speckle at worst, and then this percentile is only as many percent of its mean.
"""
EVIDENT = 0.2
"""A floor is stray light above this share of its frame's mean. A lower one may be the sample's own."""
DARK = 0.2
"""A frame is dark below this share of the brightest one's mean. Above it, a floor is unscattered light."""
BEYOND_EDGE = 1.1
"""The dark field begins at this many times the aperture. Any nearer, part of a frame may be bright."""
SAMPLED_READINGS = 2**16
"""About so many readings of a frame are enough to find its floor."""


def stray_light(scan: Scan) -> np.ndarray:
    """(N,) each dark-field frame's floor, above the one that they all share, which is the detector's."""
    floors, means = np.zeros((2, len(scan)))
    stride = max(int(np.sqrt(np.prod(scan.frame_shape) / SAMPLED_READINGS)), 1)
    is_used = ~masked_pixels(scan)[::stride, ::stride]
    for start, block in scan.frames.blocks():
        for k, frame in enumerate(as_float(block[:, ::stride, ::stride]), start):
            if len(readings := frame[np.isfinite(frame) & is_used]):
                floors[k], means[k] = np.percentile(readings, FLOOR_PERCENTILE), readings.mean()
    is_dark = (led_radii(scan) > BEYOND_EDGE) & (means > 0) & (means < DARK * means.max())
    if not is_dark.any():
        return np.zeros(len(scan))
    shared = np.percentile(floors[is_dark], FLOOR_PERCENTILE)
    return np.where(is_dark & (floors - shared > EVIDENT * (means - shared)), floors - shared, 0)


def without_stray_light(scan: Scan, levels: np.ndarray) -> Scan:
    """The scan with (N,) levels taken off its frames as they stream. What falls below zero becomes zero."""
    return replace(scan, frames=_Lowered(scan.frames, levels)) if levels.any() else scan


class _Lowered(FrameSource):
    costly = True
    dtype = np.dtype("float32")

    def __init__(self, source: FrameSource, levels: np.ndarray) -> None:
        self.source, self.levels = source, levels
        self.shape, self.chunk_frames, self.inputs = source.shape, source.chunk_frames, source.inputs

    def read_into(self, start: int, out: np.ndarray) -> None:
        cast_into(out, self.source.read(start, start + len(out)))
        for frame, level in zip(out, self.levels[start:], strict=False):
            frame -= np.clip(frame, 0, level)  # a negative reading may be a flag, and stays
