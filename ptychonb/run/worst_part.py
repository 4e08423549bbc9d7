"""The part of a scan that a run fits worst.

A stage can jump, or a source fail, at any time. The scan's middle then shows nothing, and its mean little.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..kernels.detector import ERROR
from ..model.operator import Operator
from ..model.residuals import FEWEST_IN_SAMPLE, SAMPLE_PIXELS, Residuals, restricted
from ..parallel.communicator import regions
from ..solvers.state import State
from ..start.middle import MOST_CELLS, nearest_first

CELL_FRAMES, FEWEST_CELLS = 24, 4
"""The scan is cut into cells of about a beam's width, of which it takes some to have a median."""
WORSE = 1.3
"""Times the median cell's errors. Noise and contrast can do as much, so this only saves a closer look."""
FRAMES = 64
"""At most, for that look."""
LEAST_STRUCTURE = 0.2
"""Neighbouring errors that correlate less are mostly noise, which is large beside a bare part's signal."""


@dataclass(frozen=True)
class WorstPart:
    frames: np.ndarray
    """All those with light, from there outwards."""
    residuals: Residuals
    """Of the first few."""

    @classmethod
    def of(cls, operator: Operator, state: State) -> Self | None:
        """If one stands out by more than noise. Every rank must call it."""
        lit, positions_m = np.flatnonzero(operator.data.statistics.frame_totals), operator.scan.positions_m
        if operator.pupil is not None or (count := min(len(lit) // CELL_FRAMES, MOST_CELLS)) < FEWEST_CELLS:
            return None
        errors, cells = state.frame_errors, regions(positions_m, lit, count)
        if errors is None:
            errors = operator.sweep(state.estimate).frame_sums[:, ERROR]
        means = operator.comm.broadcast(np.array([errors[cell].mean() for cell in cells]))
        if not means.max() > WORSE * np.median(means):
            return None
        frames = lit[nearest_first(positions_m[lit], positions_m[cells[means.argmax()]].mean(axis=0))]
        few = int(np.clip(SAMPLE_PIXELS // 2 // state.estimate.probe.size, FEWEST_IN_SAMPLE, FRAMES))
        residuals = Residuals.of(*restricted(operator, state.estimate, np.sort(frames[:few])))
        is_flawed = operator.comm.broadcast(residuals.structure > LEAST_STRUCTURE)
        return cls(frames, residuals) if is_flawed else None
