"""The lattice that a raster's positions lie on: square, oblong or hexagonal, and at any angle."""

from dataclasses import dataclass
from typing import Self

import numpy as np

NEIGHBOURS = 25
"""How many frames from the middle give the first guess of the steps, by their shortest distances."""
APART_PX = 0.5
"""Frames that are closer than this repeat a position."""
MOST_JITTER = 0.1
"""The most rms departure from the lattice along each step, as a share of it. Random positions have 0.29."""


@dataclass(frozen=True)
class Raster:
    """Each frame lies near origin_px + (i, j) @ steps_px, for some whole i and j."""

    origin_px: np.ndarray
    steps_px: np.ndarray

    @classmethod
    def of(cls, positions_px: np.ndarray) -> Self | None:
        """The lattice of (N, 2) positions, or None. It is fitted to ever more, from the middle out."""
        points = np.unique(positions_px[:, 0] + 1j * positions_px[:, 1])  # as complex numbers
        points = points[np.argsort(np.abs(points - points.mean()))]
        ordered_px = np.column_stack([points.real, points.imag])
        if (steps_px := _shortest_steps(points[:NEIGHBOURS])) is None:
            return None
        raster, count = cls(ordered_px[0], steps_px), 3
        while count < len(ordered_px):
            some_px = ordered_px[: (count := 3 * count)]
            nodes = np.column_stack([np.ones(len(some_px)), raster.places(*some_px.T).round().T])
            normal, moments = (np.einsum("ni,nj->ij", nodes, each) for each in (nodes, some_px))
            if np.linalg.matrix_rank(normal) == 3:  # a long step may not be among the first few
                origin_px, *fitted_px = np.linalg.solve(normal, moments)
                raster = cls(origin_px, np.array(fitted_px))
        places = raster.places(*positions_px.T)
        return raster if (places - places.round()).std(axis=1).max() < MOST_JITTER else None

    def places(self, rows_px: np.ndarray, cols_px: np.ndarray) -> np.ndarray:
        """(2, ...) the coordinates of these points, in steps from the origin."""
        rows_px, cols_px = rows_px - self.origin_px[0], cols_px - self.origin_px[1]
        return np.array(
            [down * rows_px + across * cols_px for down, across in np.linalg.inv(self.steps_px).T]
        )


def _shortest_steps(points: np.ndarray) -> np.ndarray | None:
    """The shortest move from a frame to another, and the shortest that is 30 degrees or more off its line."""
    moves = np.subtract.outer(points, points).ravel()
    moves, steps = moves[np.abs(moves) > APART_PX], list[complex]()
    for _ in range(2):
        if not len(moves):
            return None
        step = moves[np.abs(moves).argmin()]
        for _ in range(2):  # a jitter makes the shortest one too short
            step = moves[np.abs(moves - step) < abs((steps or [step])[0]) / 2].mean()
        moves, steps = moves[np.abs(np.sin(np.angle(moves / step))) > 0.5], [*steps, step]
    return np.array([(step.real, step.imag) for step in steps])
