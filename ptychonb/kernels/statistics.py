"""Sums and extremes of the readings, for each frame and for each pixel."""

from typing import Any

import numpy as np

from .jit import kernel, subroutine
from .packs.arithmetic import LANES, any_of, maximum, minimum, sqrt, total, where, zeros
from .packs.memory import add_to, columns, load, load_as, prefetch, store

# The images that the kernel is given.
CEILING = 0  # readings from here up are invalid
PATTERN = 1  # what the amplitudes are correlated with
COLUMN = 2  # each pixel's column
# Its sums, both for each frame and for each pixel.
SUM = 0
COUNT = 1  # of valid readings
# Further ones for each frame.
ROW_MOMENT = 2
COLUMN_MOMENT = 3
CORRELATION = 4
FRAME_COLUMNS = 5
# Further images.
LIT = 2  # how many readings are positive
LOWEST = 3
FAINTEST = 4  # of the positive ones
HIGHEST = 5  # and from here on, the next highest

NONE_YET = 1e38
"""What LOWEST and FAINTEST start from."""

_FRAMES_AT_ONCE = 16  # so that a row of the images stays in the first-level cache while it is used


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

    Only from the first of `rows` up to the second. In the sums, a negative reading counts as zero.
    """
    zero, last, width = zeros(by_pixel), len(by_pixel) - 1, given.shape[2]
    pool, given, by_pixel = columns(pool, 0, width), columns(given, 0, width), columns(by_pixel, 0, width)
    for first in range(0, len(slots), _FRAMES_AT_ONCE):
        for row in range(rows[0], rows[1]):
            for k in range(first, min(first + _FRAMES_AT_ONCE, len(slots))):
                row_sum = count = moment = correlation = zero
                for col in range(0, width, LANES):
                    prefetch(pool, (slots[k], row + 2, col))
                    reading = load_as(pool, (slots[k], row, col), zero)
                    ceiling = load(given, (CEILING, row, col))
                    is_valid = (reading >= lowest) & (reading < ceiling) & (ceiling > 0)
                    valid, reading = where(is_valid, zero + 1), where(is_valid, reading)
                    y = maximum(reading, 0.0)
                    lit = where(y > 0, valid)
                    row_sum, count = row_sum + y, count + valid
                    moment += y * load(given, (COLUMN, row, col))
                    correlation += minimum(sqrt(y), most_amplitude) * load(given, (PATTERN, row, col))
                    add_to(by_pixel, (SUM, row, col), y)
                    add_to(by_pixel, (COUNT, row, col), valid)
                    add_to(by_pixel, (LIT, row, col), lit)
                    is_record = (
                        (is_valid & (reading < load(by_pixel, (LOWEST, row, col))))
                        | ((y > 0) & (y < load(by_pixel, (FAINTEST, row, col))))
                        | (y > load(by_pixel, (last, row, col)))
                    )
                    if any_of(is_record):
                        _lower(by_pixel, (LOWEST, row, col), reading, valid)
                        _lower(by_pixel, (FAINTEST, row, col), y, lit)
                        for rank in range(HIGHEST, last + 1):
                            high = load(by_pixel, (rank, row, col))
                            store(by_pixel, (rank, row, col), maximum(y, high))
                            y = minimum(y, high)
                by_frame[k, SUM] += total(row_sum)
                by_frame[k, COUNT] += total(count)
                by_frame[k, ROW_MOMENT] += row * total(row_sum)
                by_frame[k, COLUMN_MOMENT] += total(moment)
                by_frame[k, CORRELATION] += total(correlation)


@subroutine
def _lower(images: np.ndarray, pixel: tuple[int, int, int], values: Any, counts: Any) -> None:
    """To the values, where they count."""
    store(images, pixel, minimum(values + (1 - counts) * NONE_YET, load(images, pixel)))
