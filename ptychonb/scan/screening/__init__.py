"""Finding the readings that no sample could have given.

The principle is the same for frames and for pixels. Overlapping frames resemble each other, and so do
neighbouring pixels, so whatever the sample does, it does gradually. A fault is abrupt.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...kernels.statistics import HIGHEST
from ..exclusions import Exclusions
from ..frames import ceiling
from ..measurements import Measurements
from ..statistics import Statistics
from .frames import lost_frames, misexposed_frames
from .pixels import dead_pixels, hot_pixels, stuck_pixels
from .readings import clipping_level, cosmic_ray_ceilings, lowest_noise

FEWEST_FRAMES = 16
"""The fewest frames that are screened for faults. Fewer cannot show what is usual."""
LISTED = 5
"""A message names this many frames."""


def screen(data: Measurements, is_steady: bool = True) -> None:
    """Set aside what is faulty. Clean frames are not read again.

    Gross faults of one kind hide those of the other, so the frames are looked at before and after the pixels.
    `is_steady` is false if each frame's intensity will be fitted.
    """
    if lowest := lowest_noise(data):
        data.exclude(replace(data.exclusions, lowest=lowest))
    if len(data.scan) >= FEWEST_FRAMES:
        for find in (_without_lost, _without_pixels, _without_lost, *[_without_misexposed] * is_steady):
            if (found := find(data)).reasons != data.exclusions.reasons:
                data.exclude(found)


def warnings_about(statistics: Statistics, exclusions: Exclusions) -> Iterator[str]:
    for reason in exclusions.reasons:
        yield f"set aside: {reason}"
    if statistics.invalid and exclusions.ceilings is None:
        yield f"{statistics.invalid} readings are NaN, negative or saturated, and are left out"


def _without_lost(data: Measurements) -> Exclusions:
    return _without_frames(data.exclusions, lost_frames(data), "no beam, or with garbage")


def _without_misexposed(data: Measurements) -> Exclusions:
    return _without_frames(data.exclusions, misexposed_frames(data), "a wrong exposure")


def _without_frames(known: Exclusions, is_faulty: np.ndarray, fault: str) -> Exclusions:
    if not len(frames := np.flatnonzero(is_faulty)):
        return known
    names = ", ".join(map(str, frames[:LISTED])) + (", ..." if len(frames) > LISTED else "")
    reason = f"{_count(len(frames), 'frame')} with {fault} ({names})"
    return replace(known, frames=np.union1d(known.frames, frames), reasons=(*known.reasons, reason))


def _without_pixels(data: Measurements) -> Exclusions:
    """The exclusions so far, with faulty pixels, cosmic rays and clipped readings added."""
    images, propagation = data.statistics.pixels, data.scan.geometry.propagation
    # In Fourier ptychography a frame is an image, which may be as sharp and as different as it likes.
    is_image, nothing = propagation == "fourier", np.zeros(data.scan.frame_shape, bool)
    stuck, dead = stuck_pixels(images), dead_pixels(images)
    hot = nothing if is_image else hot_pixels(images, stuck | dead, has_direct_beam=propagation == "far")
    faulty = stuck | dead | hot
    reasons = [
        f"{_count(pixels.sum(), 'pixel')} {fault}"
        for pixels, fault in ((stuck, "stuck at one value"), (dead, "dead, or in a gap"), (hot, "hot"))
        if pixels.any()
    ]
    highest = images[HIGHEST:] * ~faulty
    ceilings = np.full(faulty.shape, ceiling(data.cache.pool.dtype))
    if not is_image:
        ceilings = np.minimum(ceilings, cosmic_ray_ceilings(highest))
    if rays := (highest >= ceilings).sum():
        reasons.append(f"{_count(rays, 'reading')} far above all others there, as from cosmic rays")
    if level := clipping_level(highest * (highest[0] < ceilings)):
        ceilings = np.minimum(ceilings, level)
        reasons.append(f"readings of {level:g} and above, which are clipped")
    return replace(
        data.exclusions,
        pixels=faulty if faulty.any() else None,
        ceilings=_rounded_down(ceilings) if rays or level else None,
        reasons=(*data.exclusions.reasons, *reasons),
    )


def _rounded_down(ceilings: np.ndarray) -> np.ndarray:
    """The ceilings as float32. Rounded up, they would let a saturated 32-bit reading count."""
    nearest = ceilings.astype(np.float32)
    return np.where(nearest > ceilings, np.nextafter(nearest, np.float32(0)), nearest)


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * int(number != 1)}"
