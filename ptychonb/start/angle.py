"""The scan's angle to a few tenths of a degree.

The quick score is off by a degree or two, which the probe takes up so well that the verdict sees nothing. But
the misfit of a short reconstruction is a parabola in the angle.
"""

import numpy as np

from .axes import Axes
from .trials import Trials

STEP_DEG, PASSES = 2.0, 8
"""Three trials lie so far apart, and make so many passes."""
LONGEST, MOST_ROUNDS = 2.5, 5
"""The longest move, in steps of `STEP_DEG`, and the most rounds of three trials."""
ARRIVED = 0.4
"""The parabola is trusted after a move of under so many steps. Before, the probe favours the last angle."""
NOISE = 0.003
"""Trials' misfits differ by this share by chance, so a square angle that costs no more is taken."""
LOST = 1.5
"""The search stops if all three trials have over so many times the misfit before.

A probe that has taken up a thick body's tilt is no start for a flat object.
"""


def refined_angle(trials: Trials, probe: np.ndarray, axes: Axes, misfit: float = np.inf) -> Axes:
    """The axes, turned to where short reconstructions fit best.

    It starts from axes within some degrees, a probe that suits them, and the misfit of the trial that found
    it. If no parabola is to be trusted, the best angle that was tried stands.
    """
    start = trials.searching if trials.whole.scan.geometry.propagation == "far" else trials.plain
    best, agreed = axes, trials.whole.comm.broadcast
    for _ in range(MOST_ROUNDS):
        around = [axes.turned(k * STEP_DEG) for k in (-1, 0, 1)]
        three = [start(probe, each.matrix) for each in around]
        before, here, after = misfits = agreed([each.run(PASSES) for each in three])
        if agreed(not min(misfits) <= LOST * misfit):
            break
        curvature = max((before + after) / 2 - here, NOISE * here) or 1
        steps = float(np.clip((before - after) / (4 * curvature), -LONGEST, LONGEST))
        axes = axes.turned(steps * STEP_DEG)
        if abs(steps) < ARRIVED:
            cost = curvature * ((axes.square.angle_deg - axes.angle_deg) / STEP_DEG) ** 2
            return axes.square if cost <= NOISE * here else axes
        k = int(np.argmin(misfits))
        best, probe, misfit = around[k], three[k].probe, misfits[k]
    return best
