"""One look at every frame, for the few numbers that solvers need."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import InputError
from ..kernels.windows import add_frames
from ..parallel.communicator import SERIAL, Communicator
from .cache import FrameCache
from .frames import LARGEST_READING, ceiling, is_valid
from .scan import Scan


@dataclass(frozen=True)
class Statistics:
    """Masked and invalid readings stay out of all of these."""

    frame_means: np.ndarray
    frame_totals: np.ndarray
    mean_frame: np.ndarray
    """Corrected for gain. A pixel that is never valid takes its neighbours' mean."""
    total: float
    invalid: int
    """How many readings outside the mask are NaN, negative or saturated."""

    @cached_property
    def mean_reading(self) -> float:
        return float(self.frame_means.mean())

    @property
    def counting_misfit(self) -> float:
        """What Poisson noise adds to the misfit if readings are counts: a quarter for each pixel."""
        return 0.25 / self.mean_reading


def measure_statistics(scan: Scan, cache: FrameCache, comm: Communicator = SERIAL) -> Statistics:
    clear = np.ones(scan.frame_shape, bool) if scan.mask is None else ~scan.mask
    by_frame, by_pixel = np.zeros((2, len(scan))), np.zeros((2, *clear.shape))
    pool = cache.pool.view()
    pool.flags.writeable = False  # one type for Numba, whether or not the user's array is writable
    with comm.collective():
        for frames, slots in cache.groups(np.arange(len(scan))):
            sums = np.zeros((len(frames), 2))
            add_frames(pool, slots, ceiling(pool.dtype), clear.astype(float), sums, by_pixel)
            by_frame[:, frames] = sums.T
    comm.allreduce(by_frame, by_pixel)
    (frame_totals, frame_counts), (pixel_sums, pixel_counts) = by_frame, by_pixel
    frame_means = np.divide(frame_totals, frame_counts, out=frame_counts, where=frame_counts > 0)
    invalid = int(len(scan) * clear.sum() - pixel_counts.sum())
    if not pixel_sums.any():
        raise InputError("the frames hold no counts outside the mask")
    if not 1 / LARGEST_READING < frame_means.mean() < LARGEST_READING:
        raise InputError(f"the frames' mean reading is {frame_means.mean():.3g}: scale them nearer to counts")
    mean_frame = pixel_sums / np.maximum(pixel_counts, 1) / (1 if scan.gain is None else scan.gain)
    return Statistics(
        frame_means, frame_totals, _filled(mean_frame, pixel_counts > 0), float(pixel_sums.sum()), invalid
    )


def frame_quantiles(scan: Scan, cache: FrameCache, comm: Communicator, quantile: float) -> np.ndarray:
    clear, levels = True if scan.mask is None else ~scan.mask, np.zeros(len(scan))
    with comm.collective():
        for frames, slots in cache.groups(np.arange(len(scan))):
            for frame, slot in zip(frames, slots, strict=True):
                readings = cache.pool[slot][is_valid(cache.pool[slot]) & clear]
                levels[frame] = np.quantile(readings, quantile) if len(readings) else 0
    comm.allreduce(levels)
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
