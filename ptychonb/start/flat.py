"""A flat object under the beam that the mean frame shows."""

from dataclasses import replace

import numpy as np

from ..model.estimate import Estimate
from ..model.operator import Operator
from ..scan import Scan
from ..scan.statistics import typical_intensity

Bias = float | np.ndarray
"""What a fitted background starts from, unless it is zero: a level, or an (H, W) image."""

AS_GIVEN = np.eye(2)
BRIGHT = 0.15
"""The share of a typical bright reading at which the direct beam ends."""
WHOLE_PX = 1e-3
"""Positions this near to whole pixels are whole: rounding in a file must not cost the fast path."""


def flat_estimate(
    operator: Operator, scan: Scan, probe: np.ndarray, margin_px: int = 0, bias: Bias = 0.0, slices: int = 1
) -> Estimate:
    """An object of ones, under a probe with the power that the mean frame has beyond the bias."""
    positions_px, shape = scan.layout(margin_px)
    positions_px = snapped(positions_px)
    probe = probe * np.sqrt(beam_pattern(operator, bias).sum() / (np.abs(probe) ** 2).sum())
    estimate = Estimate(
        np.ones(shape if slices == 1 else (slices, *shape), operator.dtype),
        np.ascontiguousarray(probe, operator.dtype),
        positions_px,
    )
    if np.any(bias):
        estimate.background = np.full(scan.frame_shape, bias)
    return estimate


def snapped(positions_px: np.ndarray, within_px: float = WHOLE_PX) -> np.ndarray:
    """The (N, 2) positions, rounded in place if all are so near to whole pixels."""
    if all(np.abs(along - along.round()).max() < within_px for along in positions_px.T):
        positions_px.round(out=positions_px)
    return positions_px


def stacked_px(count: int, height: int) -> np.ndarray:
    """(count, 2): the positions of windows of this height that lie one below the other."""
    return np.outer(np.arange(count), (height, 0.0))


def beam_pattern(operator: Operator, bias: Bias) -> np.ndarray:
    """The mean frame without a bias, which the gain does not multiply."""
    gain = 1 if operator.scan.gain is None else operator.scan.gain
    return np.maximum(operator.data.statistics.mean_frame - bias / gain, 0)


def bright_lines(pattern: np.ndarray) -> list[np.ndarray]:
    """The rows, and the columns, that cross the direct beam."""
    is_bright = pattern > BRIGHT * typical_intensity(pattern)
    return [np.flatnonzero(is_bright.any(axis=1 - axis)) for axis in range(2)]


def with_axes(scan: Scan, axes: np.ndarray) -> Scan:
    """The scan with this 2 x 2 matrix applied to its positions."""
    return scan if np.array_equal(axes, AS_GIVEN) else replace(scan, positions_m=scan.positions_m @ axes.T)
