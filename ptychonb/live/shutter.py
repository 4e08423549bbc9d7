"""Telling a closed shutter from an opaque sample, a few frames at a time."""

import numpy as np

from ..scan.screening.frames import LOST, NEIGHBOURS, TYPICAL, is_among_undimmed

_MOST_WITNESSES = 2**14  # lit frames, so that a long scan's tree takes less time than a round


class Shutter:
    """Screening's rule for frames with no beam, on the totals seen so far: a round may have no lit frame."""

    def __init__(self, beam_total: float, rng: np.random.Generator) -> None:
        self._least, self._rng = LOST**2 * beam_total, rng
        self._totals = np.zeros(0, np.float32)

    def was_closed(self, indices: np.ndarray, totals: np.ndarray, positions_m: np.ndarray) -> np.ndarray:
        """True for each of these frames that is dark, unless the nearest lit ones are dimmed too.

        `positions_m` has a row for every frame of the scan.
        """
        if len(positions_m) > len(self._totals):
            self._totals = np.pad(self._totals, (0, len(positions_m)))
        self._totals[indices] = totals
        is_dark = totals < self._least
        if is_dark.any() and len(lit := np.flatnonzero(self._totals >= self._least)) >= NEIGHBOURS:
            lit = self._rng.choice(lit, min(len(lit), _MOST_WITNESSES), replace=False)
            levels = np.sqrt(self._totals[lit] / np.percentile(self._totals[lit], TYPICAL))
            is_dark[is_dark] = is_among_undimmed(positions_m[indices[is_dark]], positions_m[lit], levels)
        return is_dark
