"""One look at every frame, for the few numbers that screening and solvers need."""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations

import numpy as np

from ..errors import InputError
from ..kernels import statistics as sums
from ..kernels.arrays import blank
from ..parallel.communicator import Communicator
from ..parallel.threads import Threads
from .cache import FrameCache
from .frames import LARGEST_READING, as_float
from .scan import Scan

RANKED_READINGS = 8
"""How many of each pixel's highest readings are kept. Cosmic rays seldom hit one pixel more often."""
PATTERN_FRAMES = 9
"""The usual pattern is the median of so many frames, which holds even if four of them are faulty."""
MOST_AMPLITUDE = 2
"""Amplitudes are capped at this times the usual pattern's peak, so no one reading sways a correlation."""
ZEROS = 0.05
"""A threshold that matters zeroes at least this share of the readings."""
DENSE = 1.2
"""Readings were thresholded only if the two smallest positive values lie within this factor."""
LEAST_THRESHOLD = 0.03
"""The least threshold that matters, as a share of a typical bright reading.

A lower one takes too little light to bias the image.
"""
EXACT_FRAMES = 256
"""So many 16-bit readings add up exactly in single precision, which is twice as fast."""
FILLED_PX = 16
"""Unknown pixels of the mean frame are filled in this far, as across a gap between detector modules."""


@dataclass(frozen=True)
class Statistics:
    """Sums and extremes of the readings, by frame and by pixel.

    Masked and invalid readings stay out of all of these, and so do frames that are left out.
    """

    frame_means: np.ndarray
    """(N,) each frame's mean reading. Like its total, it is zero if the frame is left out."""
    frame_totals: np.ndarray
    centres_px: np.ndarray
    """(N, 2) each frame's centre of mass."""
    correlations: np.ndarray
    """(N,) the covariance of each frame's amplitudes with those of the usual pattern, in arbitrary units."""
    mean_frame: np.ndarray
    """(H, W) each pixel's mean, corrected for gain. One that is never valid takes its neighbours' mean."""
    pixels: np.ndarray
    """(images, H, W) each pixel's sums and extremes, as `kernels.statistics` names them."""
    total: float
    invalid: int
    """How many readings outside the mask are left out one by one."""
    frames_in_use: int

    @cached_property
    def mean_reading(self) -> float:
        return float(self.frame_means.sum() / self.frames_in_use)

    def share_left_out(self, pattern: np.ndarray) -> float:
        """The share of an (H, W) pattern's light that falls on readings that are masked or invalid."""
        counts = self.pixels[sums.COUNT]
        return 1 - float(np.average(counts, weights=pattern) / counts.max())

    def deflections_px(self) -> np.ndarray:
        """(N, 2) each frame's centre of mass, less the mean of all. Zero for a frame without light."""
        mean_px = np.average(self.centres_px, axis=0, weights=self.frame_totals)
        return (self.centres_px - mean_px) * (self.frame_totals > 0)[:, None]

    @cached_property
    def one_count(self) -> float:
        """The smallest positive reading: a photon's, if any pixel is ever dark."""
        return float(self.pixels[sums.FAINTEST].min())

    @cached_property
    def threshold(self) -> float:
        """The level below which readings were set to zero, if it is large enough to matter; or else zero."""
        faintest, least = self.pixels[sums.FAINTEST], self.one_count
        is_dense = faintest.min(where=faintest > least, initial=np.inf) < DENSE * least  # unlike counts: 1, 2
        has_zeros = self.pixels[sums.LIT].sum() < (1 - ZEROS) * self.pixels[sums.COUNT].sum()
        matters = least > LEAST_THRESHOLD * typical_intensity(self.mean_frame)
        return least if is_dense and has_zeros and matters else 0.0

    @cached_property
    def counting_misfit(self) -> float:
        """About the misfit that Poisson noise leaves: a quarter count a pixel, or all that a dark one has.

        Readings that are not counts give too little, never too much.
        """
        return float(np.minimum(self.mean_frame, min(self.one_count, 1) / 4).sum() / self.mean_frame.sum())

    @property
    def most_noise_misfit(self) -> float:
        """The most misfit of a model that fits counts: twice Poisson noise's quarter count a pixel."""
        return 0.5 / self.mean_reading


def measure_statistics(
    scan: Scan,
    cache: FrameCache,
    frames: np.ndarray,
    limits: tuple[float, np.ndarray],
    comm: Communicator,
    threads: Threads,
    for_screening: bool,
) -> Statistics:
    """Read this rank's `frames`, and give the statistics of the frames of all ranks.

    `limits` are the lowest valid reading and the (H, W) ceilings. Only screening gets the correlations, and
    more than each pixel's highest reading.
    """
    (lowest, ceilings), shape, pool = limits, scan.frame_shape, cache.pool.view()
    pool.flags.writeable = False  # one type for Numba, whether or not the user's array is writable
    ranks, most_amplitude = RANKED_READINGS if for_screening else 1, 0.0
    real = np.float32 if pool.itemsize <= 2 else np.float64
    columns, packed = sums.packed_columns(shape[1]), sums.packed_shape(shape)
    pixels = np.s_[: shape[0], columns]
    images = blank((sums.GIVEN_IMAGES + sums.HIGHEST + ranks, *packed), real)
    given, by_pixel = images[: sums.GIVEN_IMAGES], images[sums.GIVEN_IMAGES :]
    given[sums.CEILING][pixels], given[sums.COLUMN][pixels] = ceilings, np.arange(shape[1])
    by_pixel[sums.FAINTEST] = sums.NONE_YET
    by_frame, pixel_totals = np.zeros((len(scan), sums.FRAME_COLUMNS)), np.zeros((sums.LOWEST, *packed))

    def add_band(slots: np.ndarray, found: np.ndarray, thread: int) -> None:
        rows = threads.share(shape[0], thread)
        sums.add_frames(pool, slots, rows, given, lowest, most_amplitude, found[thread], by_pixel)
        pixel_totals[:, slice(*rows)] += by_pixel[: sums.LOWEST, slice(*rows)]
        by_pixel[: sums.LOWEST, slice(*rows)] = 0

    with comm.collective():
        if len(frames) and for_screening:
            few = frames[np.linspace(0, len(frames) - 1, PATTERN_FRAMES).astype(int)]
            given[sums.PATTERN][pixels], most_amplitude = _usual_pattern(cache.pick(few), ceilings)
        for indices, slots in cache.groups(frames, is_read_once=True) if len(frames) else ():
            for part in (slice(k, k + EXACT_FRAMES) for k in range(0, len(slots), EXACT_FRAMES)):
                found = np.zeros((threads.count, len(slots[part]), sums.FRAME_COLUMNS))
                threads.run(partial(add_band, slots[part], found))
                by_frame[indices[part]] = found.sum(axis=0)
    by_pixel = by_pixel[:, : shape[0]].take(columns, axis=2).astype(float)
    visited, is_open = np.array([float(len(frames))]), ceilings > 0
    by_pixel[: sums.LOWEST] = pixel_totals[:, : shape[0]].take(columns, axis=2)
    by_pixel[sums.COUNT] += visited * is_open
    by_frame[frames, sums.COUNT] += is_open.sum()
    np.copyto(
        by_pixel[sums.LOWEST], by_pixel[sums.FAINTEST], where=by_pixel[sums.LIT] == by_pixel[sums.COUNT]
    )
    comm.allreduce(by_frame, by_pixel[: sums.LOWEST], visited)
    if comm.size > 1:
        lows, highs = by_pixel[sums.LOWEST : sums.HIGHEST], by_pixel[sums.HIGHEST :]
        lows[...] = np.min(comm.allgather(lows), axis=0)
        highs[...] = -np.sort(-np.concatenate(comm.allgather(highs)), axis=0)[:ranks]

    totals, counts = by_frame[:, sums.SUM].copy(), by_pixel[sums.COUNT]
    means = totals / np.maximum(by_frame[:, sums.COUNT], 1)
    if not totals.any():
        raise InputError("the frames hold no counts outside the mask")
    if not 1 / LARGEST_READING < means.mean() < LARGEST_READING:
        raise InputError(f"the frames' mean reading is {means.mean():.3g}: scale them nearer to counts")
    mean_frame = by_pixel[sums.SUM] / np.maximum(counts, 1) / (1 if scan.gain is None else scan.gain)
    moments = by_frame[:, sums.ROW_MOMENT : sums.COLUMN_MOMENT + 1]
    return Statistics(
        frame_means=means,
        frame_totals=totals,
        centres_px=(moments / np.where(totals > 0, totals, 1)[:, None]).astype(np.float32),
        correlations=(by_frame[:, sums.CORRELATION] / np.sqrt(means.mean())).astype(np.float32),
        mean_frame=filled(mean_frame, counts > 0),
        pixels=by_pixel,
        total=float(by_pixel[sums.SUM].sum()),
        invalid=int(visited[0] * is_open.sum() - counts.sum()),
        frames_in_use=int(visited[0]),
    )


def _usual_pattern(frames: np.ndarray, ceilings: np.ndarray) -> tuple[np.ndarray, float]:
    """A few frames' (H, W) median amplitudes, with mean zero and norm one; and the cap on amplitudes."""
    few = as_float(frames)
    median = np.sqrt(sort_images(np.where(few < ceilings, few, 0))[PATTERN_FRAMES // 2], dtype=float)
    pattern = (median - median[ceilings > 0].mean()) * (ceilings > 0)
    return pattern / (np.sqrt((pattern**2).sum()) or 1), MOST_AMPLITUDE * float(median.max())


def sort_images(images_inout: np.ndarray) -> np.ndarray:
    """Sort a few (K, H, W) images in place along the first axis, with NaN last.

    NumPy takes five times as long over so short an axis.
    """
    for low, high in combinations(images_inout, 2):
        lower = np.fmin(low, high)
        np.maximum(low, high, out=high)
        low[...] = lower
    return images_inout


def typical_intensity(image: np.ndarray) -> float:
    """The intensity of the pixel on which a typical photon lands: sum I^2 / sum I."""
    values = image.ravel("K")  # in double precision no square overflows, and einsum makes no copy for that
    return float(np.einsum("i,i", values, values, dtype=float) / values.sum(dtype=float))


def filled(image: np.ndarray, known: np.ndarray, reach_px: int = FILLED_PX) -> np.ndarray:
    """The image with its known pixels grown `reach_px` far into the others, which must be zero."""
    for _ in range(reach_px):
        if known.all():
            break
        around, counts = (
            p[:-2, 1:-1] + p[2:, 1:-1] + p[1:-1, :-2] + p[1:-1, 2:]
            for p in (np.pad(image, 1), np.pad(known * 1, 1))
        )
        image, known = np.where(known, image, around / np.maximum(counts, 1)), known | (counts > 0)
    return image
