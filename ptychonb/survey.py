"""One look at every frame, for the few numbers that solvers need."""

from dataclasses import dataclass

import numpy as np

from .cache import FrameCache
from .errors import InputError
from .frames import BLOCK_BYTES, is_valid
from .scan import Scan


@dataclass(frozen=True)
class Survey:
    """Masked and invalid readings stay out of all of these."""

    frame_means: np.ndarray
    frame_totals: np.ndarray
    mean_frame: np.ndarray
    """Corrected for gain. A pixel that is never valid takes its neighbours' mean."""
    total: float
    invalid: int
    """How many readings outside the mask are NaN, negative or saturated."""


def survey(scan: Scan, cache: FrameCache) -> Survey:
    clear = np.ones(scan.frame_shape, bool) if scan.mask is None else ~scan.mask
    frame_means, pixel_sums, pixel_counts = (
        np.zeros(len(scan)),
        np.zeros(clear.shape),
        np.zeros(clear.shape, int),
    )
    frame_totals = np.zeros(len(scan))
    step = max(1, BLOCK_BYTES // (4 * clear.size))
    for frames, slots in cache.groups(np.arange(len(scan))):
        for start in range(0, len(frames), step):
            block = cache.pool[slots[start : start + step]]
            valid = is_valid(block) & clear
            block[~valid] = 0
            indices = frames[start : start + step]
            frame_totals[indices] = block.sum(axis=(1, 2), dtype=float)
            frame_means[indices] = frame_totals[indices] / np.maximum(valid.sum(axis=(1, 2)), 1)
            pixel_sums += block.sum(axis=0, dtype=float)
            pixel_counts += valid.sum(axis=0)
    invalid = int(len(scan) * clear.sum() - pixel_counts.sum())
    if not pixel_sums.any():
        raise InputError("the frames hold no counts outside the mask")
    if not 1e-18 < frame_means.mean() < 1e18:  # the kernels' products would leave single precision
        raise InputError(f"the frames' mean reading is {frame_means.mean():.3g}: scale them nearer to counts")
    mean_frame = pixel_sums / np.maximum(pixel_counts, 1) / (1 if scan.gain is None else scan.gain)
    return Survey(
        frame_means, frame_totals, _filled(mean_frame, pixel_counts > 0), float(pixel_sums.sum()), invalid
    )


def frame_quantiles(scan: Scan, cache: FrameCache, quantile: float) -> np.ndarray:
    clear, levels = True if scan.mask is None else ~scan.mask, np.zeros(len(scan))
    for frames, slots in cache.groups(np.arange(len(scan))):
        for frame, slot in zip(frames, slots, strict=True):
            readings = cache.pool[slot][is_valid(cache.pool[slot]) & clear]
            levels[frame] = np.quantile(readings, quantile) if len(readings) else 0
    return levels


def _filled(image: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Grow the known pixels into the others, as far as across a gap between detector modules."""
    for _ in range(16):
        if known.all():
            break
        sums, counts = (
            p[:-2, 1:-1] + p[2:, 1:-1] + p[1:-1, :-2] + p[1:-1, 2:]
            for p in (np.pad(image, 1), np.pad(known * 1, 1))
        )
        image, known = np.where(known, image, sums / np.maximum(counts, 1)), known | (counts > 0)
    return image
