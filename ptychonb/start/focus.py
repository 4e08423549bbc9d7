"""The defocus and astigmatism of a lens's beam, by the quick score of `agreement`."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from ..units import format_length
from .probe_guess import FocalSeries
from .trials import Trials

Focus = tuple[float, ...]
"""The arguments of `FocalSeries.at`, in steps of its defocus."""

CLIMBING_STEPS = (2, 1, 0.5)
"""The score's peak is about two steps wide."""
WORTHWHILE = 1.02
"""A further term must raise the score by this factor, or noise would lead it astray."""
FAINT_PEAKS = 8
"""So many peaks get a second look, for noise may have raised any of them."""


class FocusSearch:
    """The few frames of `rough` are scored along the whole series, and those of `fine` from then on."""

    def __init__(self, series: FocalSeries, rough: Trials, fine: Trials, axes: np.ndarray) -> None:
        self._series, self._step_m = series, series.distances_m[1] - series.distances_m[0]
        self._line: list[Focus] = [(float(round(z / self._step_m)), 0.0, 0.0) for z in series.distances_m]
        cropped = series.cropped(rough.agreement.beam)

        @cache
        def score(focus: Focus, is_fine: bool = False) -> float:
            return (fine if is_fine else rough).agreement(cropped.at(*self._lengths_m(focus)), axes)

        self._score = lambda focus: score(focus, fine is not rough)
        self._peaks = _peaks(self._line, [score(focus, False) for focus in self._line])
        self.best = self._climb(max(self._peaks[:FAINT_PEAKS], key=self._score))

    def probe_at(self, focus: Focus) -> np.ndarray:
        return self._series.at(*self._lengths_m(focus))

    def describe(self, focus: Focus) -> str:
        defocus_m, *astigmatism_m = self._lengths_m(focus)
        astigmatism = f" and an astigmatism of {format_length(np.hypot(*astigmatism_m))}" * any(astigmatism_m)
        return f"a probe with a defocus of {format_length(defocus_m)}{astigmatism}"

    def rivals(self) -> Iterator[Focus]:
        """The score's next peak, its mirror image, the best beam with two line foci, and a beam in focus."""
        (near, *_), *others = self._peaks
        turns = ((1, 0), (-1, 0), (0, 1), (0, -1))
        crossed = [
            ((near + z) / 2, (near - z) / 2 * a, (near - z) / 2 * b)
            for z, *_ in self._line[::3]
            for a, b in turns
        ]
        apart = [focus for focus in crossed if np.hypot(*focus[1:]) > CLIMBING_STEPS[0]]
        rivals = (*others[:1], (-near, 0.0, 0.0), self._climb(max(apart, key=self._score)), (0.0, 0.0, 0.0))
        return (focus for focus in dict.fromkeys(rivals) if focus != self.best)

    def _lengths_m(self, focus: Focus) -> np.ndarray:
        return np.multiply(focus, self._step_m)

    def _climb(self, focus: Focus) -> Focus:
        """Uphill along the defocus, and along each line focus with the other held still."""
        lines = np.array([(1, 0, 0), (1, 1, 0), (1, -1, 0), (1, 0, 1), (1, 0, -1)]) * [[1], *[[0.5]] * 4]
        for step in CLIMBING_STEPS:
            for _ in range(len(lines) * 3):
                moves = {
                    move: self._score(move) / WORTHWHILE ** line[1:].any()
                    for line in lines
                    for way in (1, -1)
                    if (move := tuple((focus + way * step * line).tolist()))
                }
                best = max(moves, key=moves.__getitem__)
                if not moves[best] > max(self._score(focus), 0):
                    break
                focus = best
        return focus


def _peaks(line: list[Focus], scores: list[float]) -> list[Focus]:
    """Highest first."""
    padded = np.pad(scores, 1, constant_values=-np.inf)
    peaks = [k for k in range(len(line)) if padded[k] < padded[k + 1] >= padded[k + 2]]
    return [line[k] for k in sorted(peaks or range(len(line)), key=scores.__getitem__, reverse=True)]
