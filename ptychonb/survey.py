"""One look at every frame, for the few numbers that solvers need."""

import logging
from dataclasses import dataclass

import numpy as np

from .cache import FrameCache
from .errors import InputError
from .frames import BLOCK_BYTES, is_valid
from .scan import Scan

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Survey:
    """Masked and invalid readings stay out of all of these."""

    frame_means: np.ndarray
    mean_frame: np.ndarray
    total: float


def survey(scan: Scan, cache: FrameCache) -> Survey:
    clear = np.ones(scan.frame_shape, bool) if scan.mask is None else ~scan.mask
    frame_means, pixel_sums, pixel_counts = (
        np.zeros(len(scan)),
        np.zeros(clear.shape),
        np.zeros(clear.shape, int),
    )
    step = max(1, BLOCK_BYTES // (4 * clear.size))
    for frames, slots in cache.groups(np.arange(len(scan))):
        for start in range(0, len(frames), step):
            block = cache.pool[slots[start : start + step]]
            valid = is_valid(block) & clear
            block[~valid] = 0
            means = block.sum(axis=(1, 2), dtype=float) / np.maximum(valid.sum(axis=(1, 2)), 1)
            frame_means[frames[start : start + step]] = means
            pixel_sums += block.sum(axis=0, dtype=float)
            pixel_counts += valid.sum(axis=0)
    if invalid := len(scan) * clear.sum() - pixel_counts.sum():
        log.warning("%d readings are NaN, negative or saturated, and are left out", invalid)
    if not pixel_sums.any():
        raise InputError("the frames hold no counts outside the mask")
    return Survey(frame_means, pixel_sums / np.maximum(pixel_counts, 1), float(pixel_sums.sum()))
