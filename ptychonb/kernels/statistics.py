"""Sums and extremes of the readings, for each frame and for each pixel."""

import numpy as np

from .jit import kernel
from .packs.arithmetic import LANES, REAL_ORDER, any_of, maximum, minimum, sqrt, total, where, zeros
from .packs.memory import load_as, load_whole, prefetch, store_whole

# The images that the kernel is given.
CEILING = 0  # readings from here up are invalid
PATTERN = 1  # what the amplitudes are correlated with
COLUMN = 2  # each pixel's column
GIVEN_IMAGES = 3
# Its sums, both for each frame and for each pixel.
SUM = 0
COUNT = 1  # the kernel subtracts the invalid readings of pixels that are not masked
# Further ones for each frame.
ROW_MOMENT = 2
COLUMN_MOMENT = 3
CORRELATION = 4
FRAME_COLUMNS = 5
# Further images.
LIT = 2  # how many readings are positive
LOWEST = 3  # the kernel finds it only if it is negative
FAINTEST = 4  # of the positive ones
HIGHEST = 5  # and from here on, the next highest

NONE_YET = 1e38
"""What FAINTEST starts from."""

_FRAMES_AT_ONCE = 16  # so that a row of the images stays in the first-level cache while it is used


def packed_shape(frame_shape: tuple[int, ...]) -> tuple[int, int]:
    """An odd number of packs, or the same pixel of every image would fall into one set of the cache."""
    return frame_shape[0] | 1, LANES * (-(-frame_shape[1] // LANES) | 1)


def packed_columns(width: int) -> np.ndarray:
    """Where each column lies in a row of whole packs, which are loaded with no shuffle and no mask."""
    packs, lanes = np.divmod(np.arange(width), LANES)
    return LANES * packs + np.take(REAL_ORDER, lanes)


@kernel
def add_frames(
    pool: np.ndarray,
    slots: np.ndarray,
    rows: tuple[int, int],
    given: np.ndarray,
    lowest: float,
    most_amplitude: float,
    by_frame: np.ndarray,
    by_pixel: np.ndarray,
) -> None:
    """Add the readings from `lowest` up to `by_frame` (len(slots), columns) and `by_pixel` (images, H, W).

    Only from the first of `rows` up to the second. In the sums, a negative reading counts as zero. A zero
    changes nothing, so dark packs are skipped. The rows of both kinds of image are whole packs, as
    `packed_columns` lays them out.
    """
    zero, last, width = zeros(by_pixel), len(by_pixel) - 1, pool.shape[2]
    for first in range(0, len(slots), _FRAMES_AT_ONCE):
        for row in range(rows[0], rows[1]):
            for k in range(first, minimum(first + _FRAMES_AT_ONCE, len(slots))):
                frame, row_sum = pool[slots[k]], zero
                moment = correlation = zero
                for col in range(0, width, LANES):
                    prefetch(frame, (row + 2, col))
                    reading = load_as(frame, (row, col), zero)
                    if not any_of(reading != 0):
                        continue
                    ceiling = load_whole(given, (CEILING, row, col))
                    is_open = ceiling > 0
                    is_valid = is_open & (reading >= lowest) & (reading < ceiling)
                    reading = where(is_valid, reading)
                    y, is_lit = maximum(reading, 0.0), reading > 0
                    lit = where(is_lit, zero + 1)
                    row_sum += y
                    moment += y * load_whole(given, (COLUMN, row, col))
                    correlation += minimum(sqrt(y), most_amplitude) * load_whole(given, (PATTERN, row, col))
                    store_whole(by_pixel, (SUM, row, col), load_whole(by_pixel, (SUM, row, col)) + y)
                    store_whole(by_pixel, (LIT, row, col), load_whole(by_pixel, (LIT, row, col)) + lit)
                    low = load_whole(by_pixel, (LOWEST, row, col))
                    faint = load_whole(by_pixel, (FAINTEST, row, col))
                    is_record = (reading < low) | (is_lit & (y < faint))
                    is_record = is_record | (y > load_whole(by_pixel, (last, row, col)))
                    if any_of(is_open ^ is_valid):
                        invalid, pixel = where(is_open ^ is_valid, zero + 1), (COUNT, row, col)
                        store_whole(by_pixel, pixel, load_whole(by_pixel, pixel) - invalid)
                        by_frame[k, COUNT] -= total(invalid)
                    if any_of(is_record):
                        store_whole(by_pixel, (LOWEST, row, col), minimum(reading, low))
                        store_whole(by_pixel, (FAINTEST, row, col), minimum(y + (1 - lit) * NONE_YET, faint))
                        for rank in range(HIGHEST, last + 1):
                            high = load_whole(by_pixel, (rank, row, col))
                            store_whole(by_pixel, (rank, row, col), maximum(y, high))
                            y = minimum(y, high)
                by_frame[k, SUM] += total(row_sum)
                by_frame[k, ROW_MOMENT] += row * total(row_sum)
                by_frame[k, COLUMN_MOMENT] += total(moment)
                by_frame[k, CORRELATION] += total(correlation)
