"""A dense scan takes several steps in a pass, each from a share of its frames that still covers it.

A share's gradient is noisier. So each pass has half the shares of the last, and the last passes have one.
"""

from ...model.estimate import Estimate
from ..state import Schedule

MOST_SHARES = 8
LEAST_OVERLAP = 6
"""The fewest frames of a share at a typical point. With fewer, its curvature is too unlike the scan's."""
LEAST_READINGS = 16
"""A share's fewest readings for each object pixel. With fewer, the prior takes far longer than the frames."""


def affordable_shares(estimate: Estimate, overlap: float) -> int:
    """How many shares the first regularised pass can have: a power of two."""
    readings = len(estimate.positions_px) * estimate.probe.size / estimate.slices[0].size
    most = min(overlap / LEAST_OVERLAP, readings / LEAST_READINGS, MOST_SHARES)
    return 1 << max(int(most).bit_length() - 1, 0)


def shares_in_pass(schedule: Schedule) -> int:
    """How many shares the next regularised pass has."""
    return max(schedule.shares >> (schedule.regularised or 0), 1)


def steps_made(schedule: Schedule) -> int:
    """How many steps the regularised passes have made so far, one for each share."""
    return sum(max(schedule.shares >> done, 1) for done in range(schedule.regularised or 0))
