"""Where the few frames of a trial are taken: in the middle of the scan, unless no sample is there.

A sample deflects the beam, and neighbouring frames alike. Vacuum leaves only noise, which they do not share.
"""

import numpy as np

from ..parallel.communicator import regions
from ..scan.measurements import Measurements

MIDDLE_FRAMES, ALIKE = 128, 0.2
"""So many tell the correlation of neighbours to a third of this, below which they show no sample."""
CELL_FRAMES, MOST_CELLS = 64, 256
"""A cell's variance of the deflections is then known to an eighth."""
BUSY, CHOSEN = 3, 0.75
"""A cell is busy with so many times the middle's. This quantile is chosen: the top may hold a flaw."""
FAR_BUSIER, BUSY_SHARE = 40, 0.15
"""If this share of the cells has so much more, only the beam's tails reach the sample from the middle."""


def central_frames(data: Measurements) -> np.ndarray:
    """The frames with light, from that place outwards."""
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
    apart_m = np.linalg.norm(positions_m[:, None] - positions_m, axis=2)
    np.fill_diagonal(apart_m, np.inf)
    swings = swings - swings.mean(axis=0)
    return bool((swings * swings[apart_m.argmin(axis=1)]).sum() <= ALIKE * (swings**2).sum())
