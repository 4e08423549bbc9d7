"""What binned frames lose of the object's phase.

A sharp pupil has tails across the whole window, and they compare the phase under the beam with that far away.
The smaller window of binned frames has no room for them, so features about as large as it come out up to a
ninth too faint. The frames' centres of mass do not suffer from binning, and tell by how much.
"""

from dataclasses import replace

import numpy as np
from numpy.fft import fftfreq

from ..model.blocks import block_sums, enlarged_rows
from ..model.estimate import Estimate
from ..model.filters import filtered, polar
from ..model.refraction import Refraction
from ..scan.statistics import Statistics, typical_intensity

MOST_LOST = 0.12
"""The largest share of the phase to give back: what binning loses under a perfectly sharp pupil.

Dim frames ask for more, but that is what regularising rightly took.
"""
OPAQUE = 0.1
"""The share of the object's typical intensity below which the correction fades out."""


def with_full_contrast(statistics: Statistics, estimate: Estimate) -> Estimate:
    """A copy of the estimate, whose object has the lost phase back.

    phase += lost Im(band * object / object), where band = 2 u / (1 + u^2) at u cycles in a window. The tails
    see the complex object, so the many turns of a thick body lose next to nothing.
    """
    refraction, obj = Refraction(statistics, estimate), estimate.object.copy()
    pitch, grid = refraction.pitch, refraction.grid
    blocks = block_sums(obj, pitch)
    blocks = np.pad(blocks, [(0, spare) for spare in np.subtract(grid, blocks.shape)], "edge")
    down, across = (fftfreq(n, pitch / side) for n, side in zip(grid, estimate.probe.shape[1:], strict=True))
    u, intensity = np.hypot.outer(down, across), np.abs(blocks) ** 2
    phase = (filtered(blocks, 2 * u / (1 + u**2)) * blocks.conj()).imag
    phase /= np.maximum(intensity, OPAQUE * typical_intensity(intensity))
    lost = np.clip(refraction.share_asked_for(phase), 0, MOST_LOST)
    for rows, turns in enlarged_rows((lost * phase).astype(np.float32), pitch, obj.shape):
        obj[rows] *= polar(1, turns)
    return replace(estimate, object=obj)
