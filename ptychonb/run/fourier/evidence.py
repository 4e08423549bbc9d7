"""How much of each kind of frame a reconstruction leaves unexplained.

Bright-field frames hold most of the light, and a blurred image fits them well. The detail comes from the
dark-field frames, so each frame is judged against its own contrast, however dim it is.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from ...model.estimate import Estimate
from ...model.filters import common_power, inner
from ...model.operator import Operator
from ...model.residuals import Residuals, restricted
from ...scan.scan import led_radii

ZONES = {"bright field": (0, 0.95), "near dark field": (1.1, 2.2), "far dark field": (2.2, np.inf)}
"""In apertures from the axis. Between the first two, the pupil's edge casts a shade that is not modelled."""
FRAMES_PER_ZONE = 9
"""For a median."""
BORDER = 8
"""This part of each side is left out: light from beyond the field falls there."""
SIGNAL, SCATTERS = 0.05, 8
"""A frame counts if neighbouring pixels correlate by the first, and by the second in standard errors."""
FADED = 0.05
"""Of the residuals' power. So much signal drowns in them, and a regularised image rightly leaves it out."""


def unexplained(operator: Operator, estimate: Estimate) -> dict[str, float]:
    """The median share in each zone whose frames show more than noise. Every rank must call it."""
    shares = {zone: list(_shares(_departures(operator, estimate, zone))) for zone in ZONES}
    return {zone: float(np.median(each)) for zone, each in shares.items() if each}


def bright_field_noise(operator: Operator, estimate: Estimate) -> float:
    """The share of what those frames vary by that neither the model nor a neighbouring pixel has."""
    shares = [
        (inner(error, error) - common_power(error)) / (inner(contrast, contrast) or 1)
        for contrast, error in _departures(operator, estimate, "bright field")
    ]
    return float(np.median(shares or 0))


def _departures(operator: Operator, estimate: Estimate, zone: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Of a few of the zone's frames: the amplitude's from its mean, and from the model's."""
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


def _shares(departures: Iterable[tuple[np.ndarray, np.ndarray]]) -> Iterator[float]:
    """Of what each frame varies by, as far as neighbours have it in common, unless that is mere noise."""
    for contrast, error in departures:
        least = max(SIGNAL, SCATTERS / np.sqrt(2 * np.count_nonzero(contrast) or 1))
        if (signal := common_power(contrast)) > least * inner(contrast, contrast):
            yield (common_power(error) - FADED * inner(error, error)) / signal
