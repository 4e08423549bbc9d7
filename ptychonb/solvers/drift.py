"""Whether the image is still on its way.

The loss hardly sees the phase's lowest frequencies, and they are the last to arrive. So each pass's change of
the phase is kept on a coarse grid. Changes that add up are progress, and those that cancel are noise.
"""

import numpy as np

from ..kernels.jit import brief_kernel
from ..model.estimate import Estimate
from .state import Schedule

CELLS = 8
"""On a side of the scanned area."""
SAMPLES = 24
"""On a side of a cell, at most, so that a large object costs no more."""
PASSES = 4
"""Whose changes are compared."""
COHERENT = 0.75
"""The power of their sum, over what it would be if they were all alike. Noise gives a quarter, or less."""
VISIBLE = 7e-4
"""The same power, over the object's variance. Ten more passes like these would change it by under 0.5 %."""
DETAIL = 1.0
"""Radians in a pixel, of a sharp image: what a shift changes it by."""


def note_change(schedule: Schedule, estimate: Estimate, previous: Estimate) -> None:
    """Keep the phase's change in each cell, less an offset and a ramp, over the object's contrast."""
    sums = np.zeros((4, CELLS, CELLS), complex)
    _sum_cells(
        estimate.projection, previous.projection, estimate.positions_px, estimate.probe.shape[1:], sums
    )
    products, mean, intensity, frames = sums.reshape(4, -1)
    weights = np.abs(products) * (frames.real > 0)
    weights /= weights.sum() or 1
    change = np.angle(products * (weights * products).sum().conjugate())
    for trend in (np.ones(CELLS**2), *np.indices((CELLS, CELLS)).reshape(2, -1)):
        trend = trend - (weights * trend).sum() * (np.ptp(trend) > 0)
        change -= trend * (weights * trend * change).sum() / ((weights * trend**2).sum() or 1)
    variance = 1 - abs(mean[frames.real > 0].mean()) ** 2 / (intensity.real[frames.real > 0].mean() or 1)
    schedule.variance = max(float(variance), 1e-8)
    schedule.changes = [
        *schedule.changes[1 - PASSES :],
        (change * np.sqrt(weights / schedule.variance)).tolist(),
    ]


def note_distortion(schedule: Schedule, estimate: Estimate, previous: Estimate) -> None:
    """Keep how far the scan has been stretched, sheared and turned, as the change that makes to the image."""
    shifts_px = (
        distortion(previous.positions_px, estimate.positions_px) * estimate.positions_px.std(axis=0)[:, None]
    )
    schedule.distortions = [*schedule.distortions[1 - PASSES :], (DETAIL * shifts_px).ravel().tolist()]


def distortion(before_px: np.ndarray, after_px: np.ndarray) -> np.ndarray:
    """The 2 x 2 matrix that gives most of the moves of (N, 2) positions from their offsets."""
    offsets_px = before_px - before_px.mean(axis=0)
    normal, moments = (
        np.einsum("ni,nj->ij", offsets_px, each) for each in (offsets_px, after_px - before_px)
    )
    return np.linalg.pinv(normal) @ moments


def is_drifting(schedule: Schedule, visible: float = VISIBLE) -> bool:
    return _add_up(schedule.changes, visible)


def is_distorting(schedule: Schedule) -> bool:
    """The object and the probe follow a stretch so closely that the loss hardly sees it either."""
    return _add_up(schedule.distortions, VISIBLE)


def _add_up(changes: list[list[float]], visible: float) -> bool:
    if len(changes) < PASSES:
        return False
    power, total_power = np.square(changes).sum(), np.square(np.sum(changes, axis=0)).sum()
    return bool(total_power > max(COHERENT * PASSES * power, visible))


@brief_kernel
def _sum_cells(
    obj: np.ndarray, before: np.ndarray, positions_px: np.ndarray, window: tuple[int, int], sums: np.ndarray
) -> None:
    """For each cell: the means of obj conj(before), obj and |obj|^2, and the frames centred in it."""
    top, left, bottom, right = np.inf, np.inf, -np.inf, -np.inf
    for k in range(len(positions_px)):
        top, bottom = min(top, positions_px[k, 0]), max(bottom, positions_px[k, 0])
        left, right = min(left, positions_px[k, 1]), max(right, positions_px[k, 1])
    height, width = max(bottom - top, 1.0) * (1 + 1e-9) / CELLS, max(right - left, 1.0) * (1 + 1e-9) / CELLS
    for k in range(len(positions_px)):
        sums[3, int((positions_px[k, 0] - top) / height), int((positions_px[k, 1] - left) / width)] += 1
    down, across = min(int(height) + 1, SAMPLES), min(int(width) + 1, SAMPLES)
    for i in range(CELLS * down):
        row = min(int(top + window[0] // 2 + i * height / down), obj.shape[0] - 1)
        for j in range(CELLS * across):
            col = min(int(left + window[1] // 2 + j * width / across), obj.shape[1] - 1)
            value, share = obj[row, col], 1 / (down * across)
            sums[0, i // down, j // across] += share * value * before[row, col].conjugate()
            sums[1, i // down, j // across] += share * value
            sums[2, i // down, j // across] += share * (value.real**2 + value.imag**2)
