"""Far-field frames whose rim is masked measure nothing of the finest detail, which would then fit noise."""

import numpy as np
from numpy.fft import fftfreq, ifftshift

from ...model.estimate import Estimate
from ...model.filters import filtered
from ...scan import Scan
from ..problem import Problem

NARROWEST_RIM = 1 / 16
"""The share of a side from which a masked rim counts. A narrower one hides no frequency from any beam."""
SEEN = 0.25
"""A frequency is kept if it scatters this share of the beam onto pixels that measure."""


def keep_in_measured_band(problem: Problem, estimate: Estimate) -> None:
    """Take from the probe and the object the frequencies that only the masked rim would show."""
    if (measured := problem.measured_lines) is None:
        return
    if not problem.fix_probe:
        estimate.probe[...] = filtered(estimate.probe, ifftshift(np.outer(*measured)))
    pattern, shares = problem.operator.data.statistics.mean_frame * np.outer(*measured), []
    for axis, (lines, side) in enumerate(zip(measured, estimate.field_shape, strict=True)):
        by_shift = np.correlate(lines, pattern.sum(axis=1 - axis), "full") / pattern.sum()
        shifts_px = np.arange(1 - len(lines), len(lines))
        # A frequency and its opposite go together, so either may be seen.
        shares.append(np.interp(fftfreq(side) * len(lines), shifts_px, np.maximum(by_shift, by_shift[::-1])))
    is_seen = np.outer(*shares) >= SEEN
    for transmission in estimate.slices:
        transmission[...] = filtered(transmission, is_seen)


def measured_lines(scan: Scan) -> list[np.ndarray] | None:
    """Which rows and which columns lie inside the rim. None if there is no rim."""
    if scan.mask is None or scan.geometry.propagation != "far":
        return None
    used = [(~scan.mask).sum(axis=1 - axis) > 0 for axis in range(2)]
    inside = [np.logical_or.accumulate(lines) & np.logical_or.accumulate(lines[::-1])[::-1] for lines in used]
    return inside if min(lines.mean() for lines in inside) < 1 - 2 * NARROWEST_RIM else None
