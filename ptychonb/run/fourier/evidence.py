"""How much of each kind of frame a reconstruction leaves unexplained.

Bright-field frames hold most of the light, and a blurred image fits them well. The detail comes from the
dark-field frames, so each frame is judged against its own contrast, however dim it is.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...model.estimate import Estimate
from ...model.filters import common_power, inner
from ...model.operator import Operator
from ...model.residuals import Residuals, restricted
from ...scan.scan import led_radii

ZONES = {"bright field": (0, 0.95), "near dark field": (1.1, 2.2), "far dark field": (2.2, np.inf)}
"""Each zone's radii of the LEDs, in apertures.

Between the first two, the pupil's edge casts a shade that is not modelled.
"""
FRAMES_PER_ZONE = 9
"""How many frames of each zone are judged: enough for a median."""
BORDER = 8
"""One part in so many of each side is left out: light from beyond the field falls there."""
SIGNAL, SCATTERS = 0.05, 8
"""A frame counts if neighbouring pixels correlate by the first, and by the second in standard errors."""
FADED = 0.05
"""Signal under this share of the residuals' power drowns, and a regularised image rightly lacks it."""


@dataclass(frozen=True)
class Shares:
    """How much of a frame's variation the model misses, and how much is noise."""

    unexplained: float | None
    """The share missed of what neighbouring pixels have in common. None if the frame shows mere noise."""
    noise: float
    """The share that neither the model nor a neighbouring pixel has."""

    @classmethod
    def of(cls, contrast: np.ndarray, error: np.ndarray) -> Self:
        power, signal = inner(contrast, contrast), common_power(contrast)
        residue, missed = inner(error, error), common_power(error)
        least = max(SIGNAL, SCATTERS / np.sqrt(2 * np.count_nonzero(contrast) or 1))
        unexplained = (missed - FADED * residue) / signal if signal > least * power else None
        return cls(unexplained, (residue - missed) / (power or 1))


def shares_by_zone(operator: Operator, estimate: Estimate) -> dict[str, list[Shares]]:
    """The `Shares` of a few frames in each of the `ZONES`. Every rank must call it."""
    return {zone: [Shares.of(*each) for each in _departures(operator, estimate, zone)] for zone in ZONES}


def median_unexplained(zones: dict[str, list[Shares]]) -> dict[str, float]:
    """The frames' median unexplained share, in each zone whose frames show more than noise."""
    shares = {
        zone: [frame.unexplained for frame in frames if frame.unexplained is not None]
        for zone, frames in zones.items()
    }
    return {zone: float(np.median(each)) for zone, each in shares.items() if each}


def unexplained(operator: Operator, estimate: Estimate) -> dict[str, float]:
    return median_unexplained(shares_by_zone(operator, estimate))


def _departures(operator: Operator, estimate: Estimate, zone: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For a few of the zone's frames, the amplitudes' departures from their mean, and from the model's."""
    (least, most), radii = ZONES[zone], led_radii(operator.scan)
    frames = np.flatnonzero((operator.data.statistics.frame_totals > 0) & (radii >= least) & (radii < most))
    if not len(frames):
        return
    few = Residuals.of(
        *restricted(operator, estimate, np.random.default_rng(0).permutation(frames)[:FRAMES_PER_ZONE])
    )
    rows, cols = (slice(side // BORDER, side - side // BORDER) for side in operator.scan.frame_shape)
    inside = np.s_[:, rows, cols]
    for readings, model, valid in zip(
        few.readings[inside], few.model[inside], few.valid[inside], strict=True
    ):
        if valid.any():
            measured, expected = (np.sqrt(np.maximum(each, 0), dtype=float) for each in (readings, model))
            contrast, error = (
                (each - each[valid].mean()) * valid for each in (measured, measured - expected)
            )
            yield contrast, error
