"""How much of each kind of frame a reconstruction leaves unexplained.

Bright-field frames hold most of the light, and a blurred image fits them well. The detail comes from the
dark-field frames, so each frame is judged against its own contrast, however dim it is.
"""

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
    radii = led_radii(operator.scan)
    is_lit = operator.data.statistics.frame_totals > 0
    medians: dict[str, float] = {}
    for zone, (least, most) in ZONES.items():
        frames = np.flatnonzero(is_lit & (radii >= least) & (radii < most))
        if len(frames):
            few = np.random.default_rng(0).permutation(frames)[:FRAMES_PER_ZONE]
            each = Residuals.of(*restricted(operator, estimate, few))
            shares = [s for s in map(_share, each.readings, each.model, each.valid) if s is not None]
            medians |= {zone: float(np.median(shares))} if shares else {}
    return medians


def _share(readings: np.ndarray, model: np.ndarray, valid: np.ndarray) -> float | None:
    """Of what a frame's amplitude varies by, as far as neighbours have it in common. None for mere noise."""
    inside = tuple(slice(side // BORDER, side - side // BORDER) for side in valid.shape)
    if not (valid := valid[inside]).any():
        return None
    measured, model = (np.sqrt(np.maximum(each[inside], 0), dtype=float) for each in (readings, model))
    contrast, error = ((each - each[valid].mean()) * valid for each in (measured, measured - model))
    signal = common_power(contrast)
    if not signal > max(SIGNAL, SCATTERS / np.sqrt(2 * valid.sum())) * inner(contrast, contrast):
        return None
    return (common_power(error) - FADED * inner(error, error)) / signal
