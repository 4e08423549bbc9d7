"""The defocus and astigmatism of a lens's beam, by the quick score of `agreement`."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from ..units import format_length
from .agreement import Agreement
from .probe_guess import FocalSeries
from .trials import Trials

Focus = tuple[float, ...]
"""The arguments of `FocalSeries.at`, in steps of its defocus."""

CLIMBING_STEPS = (2, 1, 0.5)
"""The lengths of the climb's moves, in steps of the series. The score's peak is about two steps wide."""
WORTHWHILE = 1.02
"""A further term must raise the score by this factor, or noise would lead it astray."""
USUAL_RADIUS = 1.3
"""A usual beam's rms radius, in steps of the scan. Ten frames then light each point."""
LIKELY_STEPS = 6
"""The defocus, in steps, of a beam over a third of the window.

If no peak is clear, wider ones count for less: few scans have them.
"""


class FocusSearch:
    """Making one scores the whole series, and then climbs from its peak to the `best` focus."""

    def __init__(self, series: FocalSeries, trials: Trials, axes: np.ndarray) -> None:
        self._series, self._step_m = series, series.distances_m[1] - series.distances_m[0]
        self._line: list[Focus] = [(float(round(z / self._step_m)), 0.0, 0.0) for z in series.distances_m]
        self._cropped, self._axes = series.cropped(trials.agreement.beam), axes
        self.agreement, scores, self._is_clear = trials.scored(partial(self._measured, self._line))
        self._known = dict(zip(self._line, scores, strict=True))
        self._peaks = _peaks(self._line, self._scores(self._line))
        self.best = self._climb_from_best(self._peaks[:1])

    def probe_at(self, focus: Focus) -> np.ndarray:
        return self._series.at(*self._lengths_m(focus))

    def describe(self, focus: Focus) -> str:
        defocus_m, *astigmatism_m = self._lengths_m(focus)
        astigmatism = f" and an astigmatism of {format_length(np.hypot(*astigmatism_m))}" * any(astigmatism_m)
        return f"a probe with a defocus of {format_length(defocus_m)}{astigmatism}"

    def rivals(self, step_m: float) -> Iterator[Focus]:
        """Other foci to race against the best. A thick body acts as a lens, and can hide the score's peak.

        They are the score's next peak, the highest one's mirror image, the best beam with two line foci, and
        the two beams that suit the scan's step.
        """
        (near, *_), *others = self._peaks
        usual = float(round(USUAL_RADIUS * step_m / self._series.rms_angle_rad / self._step_m))
        rivals = (
            *others[:1],
            self._crossed(),
            *((z, 0.0, 0.0) for z in (-near, usual, -usual)),
        )
        return (focus for focus in dict.fromkeys(rivals) if focus != self.best)

    def best_of_all(self) -> Focus:
        """The best focus, counting also beams whose line foci lie far apart."""
        foci = [self.best, self._crossed()]
        return foci[int(np.argmax(self._scores(foci)))]

    def _crossed(self) -> Focus:
        """The best beam with two line foci, of which one is at the score's peak."""
        near = self._peaks[0][0]
        turns = ((1, 0), (-1, 0), (0, 1), (0, -1))
        crossed = [
            ((near + z) / 2, (near - z) / 2 * a, (near - z) / 2 * b)
            for z, *_ in self._line[::3]
            for a, b in turns
        ]
        apart = [focus for focus in crossed if np.hypot(*focus[1:]) > CLIMBING_STEPS[0]]
        return self._climb_from_best(apart)

    def _lengths_m(self, focus: Focus) -> np.ndarray:
        return np.multiply(focus, self._step_m)

    def _measured(self, foci: Sequence[Focus], agreement: Agreement) -> list[float]:
        return agreement.map(
            lambda focus: agreement(self._cropped.at(*self._lengths_m(focus)), self._axes), foci
        )

    def _scores(self, foci: Sequence[Focus]) -> list[float]:
        """The score of each focus, which is measured only once.

        Without a clear peak, wide beams lose some.
        """
        new = [focus for focus in foci if focus not in self._known]
        self._known.update(zip(new, self._measured(new, self.agreement), strict=True))
        rarity = 0 if self._is_clear else LIKELY_STEPS**-2
        return [self._known[focus] / (1 + rarity * np.square(focus).sum()) for focus in foci]

    def _climb_from_best(self, foci: Sequence[Focus]) -> Focus:
        """The top above the best of these foci: uphill along the defocus, and along each line focus alone."""
        focus = foci[int(np.argmax(self._scores(foci)))]
        lines = np.array([(1, 0, 0), (1, 1, 0), (1, -1, 0), (1, 0, 1), (1, 0, -1)]) * [[1], *[[0.5]] * 4]
        for step in CLIMBING_STEPS:
            for _ in range(len(lines) * 3):
                moves = [tuple(move) for move in (focus + step * np.vstack([lines, -lines])).tolist()]
                here, *around = self._scores([focus, *moves])
                scores = np.divide(around, [WORTHWHILE ** (move[1:] != focus[1:]) for move in moves])
                if not scores.max() > max(here, 0):
                    break
                focus = moves[np.argmax(scores)]
        return focus


def _peaks(line: list[Focus], scores: list[float]) -> list[Focus]:
    """The foci at which the scores along the line peak, highest first."""
    padded = np.pad(scores, 1, constant_values=-np.inf)
    peaks = [k for k in range(len(line)) if padded[k] < padded[k + 1] >= padded[k + 2]]
    return [line[k] for k in sorted(peaks or range(len(line)), key=scores.__getitem__, reverse=True)]
