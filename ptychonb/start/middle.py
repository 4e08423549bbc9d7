"""Where the few frames of a trial are taken: in the middle of the scan, unless no sample is there.

A sample deflects the beam, and neighbouring frames alike. Vacuum leaves only noise, which they do not share.
"""

import numpy as np

from ..parallel.communicator import regions
from ..scan.measurements import Measurements

MIDDLE_FRAMES, ALIKE = 128, 0.2
"""The frames of the middle, and the correlation of neighbours' deflections below which it shows no sample.

So many frames tell the correlation to a third of that.
"""
CELL_FRAMES, MOST_CELLS = 64, 256
"""The frames of a cell, which give its deflections' variance to an eighth; and the most cells."""
BUSY, CHOSEN = 3, 0.75
"""A cell is busy with `BUSY` times the middle's variance.

The busy cell at the `CHOSEN` quantile is taken, for the top may hold a flaw.
"""
FAR_BUSIER, BUSY_SHARE = 40, 0.15
"""The middle also counts as empty if `BUSY_SHARE` of the cells have `FAR_BUSIER` times its variance.

Only the beam's tails then reach the sample from there.
"""


def central_frames(data: Measurements) -> np.ndarray:
    """The indices of the frames with light, from the place for trials outwards."""
    statistics, lit = data.statistics, np.flatnonzero(data.statistics.frame_totals)
    positions_m = data.scan.positions_m[lit]
    order = nearest_first(positions_m, np.median(data.scan.positions_m, axis=0))
    if data.scan.geometry.propagation == "fourier" or len(lit) < 2 * MIDDLE_FRAMES:
        return lit[order]
    swings = statistics.deflections_px()[lit] * np.sqrt(statistics.frame_totals[lit, None])  # of equal noise
    middle, count = order[:MIDDLE_FRAMES], min(len(lit) // CELL_FRAMES, MOST_CELLS)
    cells = regions(positions_m, np.arange(len(lit)), count)
    usual, *variances = (swings[each].var(axis=0).sum() for each in (middle, *cells))
    busy = [cells[k] for k in np.argsort(variances) if variances[k] > BUSY * usual]
    is_far_off = np.quantile(variances, 1 - BUSY_SHARE) > FAR_BUSIER * usual
    if busy and (is_far_off or _is_noise(positions_m[middle], swings[middle])):
        place_m = positions_m[busy[int(CHOSEN * len(busy))]].mean(axis=0)
        order = nearest_first(positions_m, place_m)
    return lit[order]


def nearest_first(positions_m: np.ndarray, place_m: np.ndarray) -> np.ndarray:
    return np.argsort(np.linalg.norm(positions_m - place_m, axis=1))


def _is_noise(positions_m: np.ndarray, swings: np.ndarray) -> bool:
    """Whether the (N, 2) swings of the beam have little in common with those of each nearest frame."""
    apart_m = np.linalg.norm(positions_m[:, None] - positions_m, axis=2)
    np.fill_diagonal(apart_m, np.inf)
    swings = swings - swings.mean(axis=0)
    return bool((swings * swings[apart_m.argmin(axis=1)]).sum() <= ALIKE * (swings**2).sum())
