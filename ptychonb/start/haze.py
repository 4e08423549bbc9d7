"""A diffuse background around a lens's beam, as from air, windows or fluorescence.

The probe would take it for its own faint tails, and so give the dark field a reference that it does not have.
What an object scatters is speckle, which varies from frame to frame by as much as its mean. A haze does not.
"""

import numpy as np

from ..model.blocks import block_sums
from ..model.filters import box_extreme
from ..model.operator import Operator
from ..model.residuals import Residuals, sampled_frames
from ..scan.statistics import filled, typical_intensity
from .flat import BRIGHT, bright_lines
from .pinhole import pinhole_diameter_m

BLOCKS = 24
"""On a side of the frame, about."""
BEAM_ROOM, LEAST_REACH = 1.2, 1 / 3
"""Of the beam's width, and of the frame's: the floor is the mean frame without all that is narrower."""
DARK = 3
"""Times the floor. A block with more has some of the beam."""
DIM = 0.03
"""Of a typical bright reading. All that is dimmer starts as haze: an object makes up a lack with noise."""
LEAST_LIGHT, LEAST_FLOOR = 0.001, 0.1
"""Of all the light, and of that outside the beam. A diffuser's own tails fall too fast to have as much."""
MOST_SPECKLE, SCATTERS = 0.35, 3
"""The rms variation over the mean, with so many standard errors.

Several modes, or speckle as fine as the pixels, still leave more.
"""


def find_haze(operator: Operator) -> np.ndarray | None:
    """(H, W) in the readings' unit, if the dark field is mostly that."""
    scan, pattern = operator.scan, operator.data.statistics.mean_frame
    pitch = max(min(pattern.shape) // BLOCKS, 2)
    if scan.geometry.propagation != "far" or min(pattern.shape) < BLOCKS:
        return None
    blocks = block_sums(pattern, pitch)
    widths_px = np.maximum(
        [BEAM_ROOM * np.ptp(lines) for lines in bright_lines(pattern)], LEAST_REACH * np.array(pattern.shape)
    )
    reaches = (widths_px // (2 * pitch) + 1).astype(int).tolist()
    floor = box_extreme(box_extreme(blocks, reaches, np.minimum), reaches, np.maximum)
    is_dark, bright, highest = blocks < DARK * floor, typical_intensity(pattern), floor.max() / pitch**2
    outside = np.sum(pattern, where=pattern < BRIGHT * bright)
    if floor[is_dark].sum() < max(LEAST_LIGHT * pattern.sum(), LEAST_FLOOR * outside):
        return None
    if highest > BRIGHT * bright:  # it holds the beam, which fills the frame or lies in its corner
        return None
    if pinhole_diameter_m(scan, pattern):  # whose own tails are as steady, and are needed
        return None
    if operator.comm.broadcast(_speckle(operator, pitch, is_dark) > MOST_SPECKLE):
        return None
    is_clear = box_extreme(pattern, (1, 1), np.maximum) < max(DARK * highest, DIM * bright)
    haze = filled(pattern * is_clear, is_clear, max(pattern.shape))
    return haze if scan.gain is None else haze * scan.gain


def _speckle(operator: Operator, pitch: int, is_dark: np.ndarray) -> float:
    """At most. It is what neighbouring pixels vary by together, which leaves out the noise."""
    about_mean = Residuals.of(operator.subset(sampled_frames(operator)))
    mean, swings = about_mean.usual[0], about_mean.readings - about_mean.model
    common, power = (
        block_sums(np.einsum("nrc,nrc->rc", swings, other, dtype=float) / len(swings), pitch)[is_dark]
        for other in ((np.roll(swings, 1, 1) + np.roll(swings, 1, 2)) / 2, swings)
    )
    light = block_sums(mean, pitch)[is_dark]
    common, power, light = (each[light > 0] for each in (common, power, light))
    if not len(light):
        return np.inf
    scatter = np.sqrt(((power / light) ** 2).sum() / (2 * len(swings))) / pitch
    return float(pitch * np.sqrt(max((common / light).sum() + SCATTERS * scatter, 0) / light.sum()))
