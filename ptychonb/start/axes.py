"""How a scan's axes lie against the detector's, and the angle at which a probe's score peaks."""

from typing import NamedTuple, Self

import numpy as np

from .agreement import Agreement

FINE_STEPS_DEG = (3.0, 0.8, 0.2)
"""Seven of each cover a step of the last."""
SQUARE, SQUARE_IF_FAINT = 0.995, 0.95
"""Most stages are square to the detector, so that angle wins with this share. Noise gives a few percent."""


class Axes(NamedTuple):
    mirrored: bool
    angle_deg: float

    @property
    def matrix(self) -> np.ndarray:
        """What `--scan-axes y,-x` (if mirrored) and then `--scan-rotation` do to a position."""
        angle_rad = np.radians(self.angle_deg)
        cos, sin = np.round([np.cos(angle_rad), np.sin(angle_rad)], 15)
        return np.array([[cos, sin], [-sin, cos]]) * (1, -1 if self.mirrored else 1)

    @property
    def square(self) -> Self:
        return self._replace(angle_deg=90 * round(self.angle_deg / 90))

    def turned(self, by_deg: float) -> Self:
        return self._replace(angle_deg=round(self.angle_deg + by_deg, 1))


def at_peak(agreement: Agreement, probe: np.ndarray, axes: Axes, is_faint: bool = False) -> Axes:
    """The best axes within about ten degrees of these."""

    def score(axes: Axes) -> float:
        return agreement(probe, axes.matrix, whole_pixels=False)

    for step_deg in FINE_STEPS_DEG:
        around = [axes.turned(step_deg * k) for k in range(-3, 4)]
        axes = around[np.argmax(agreement.map(score, around))]
    return (
        axes.square if score(axes.square) > (SQUARE_IF_FAINT if is_faint else SQUARE) * score(axes) else axes
    )
