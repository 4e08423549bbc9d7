"""Whether the image is still on its way.

The loss hardly sees the phase's lowest frequencies, and they are the last to arrive. So each pass's change of
the phase is kept on a coarse grid. Changes that add up are progress, and those that cancel are noise.
"""

import numpy as np

from ..model.estimate import Estimate
from .state import Schedule

CELLS = 8
"""On a side of the scanned area."""
SAMPLES = 24
"""On a side of a cell, at most, so that a large object costs no more."""
PASSES = 4
"""Whose changes are compared, two against two: in the near field only every other pass has a long step."""
COHERENT = 0.75
"""The power of their sum, over what it would be if both were alike. Noise or a lone jump gives a half."""
VISIBLE = 7e-4
"""The same power, over the object's variance. Ten more passes like these would change it by under 0.5 %."""
GROWTH = 0.015
"""Of the variance, over the last few passes. Noise alone adds less to a regularised image."""
MIXING = 0.015
"""The fall of a probe's purity over those passes. A coherent beam's rises, as its further modes fade."""
SWELLING_PX = 0.02
"""In a pass, at most, by the loss of amplitudes alone, which prefers a magnified object."""


def note_change(schedule: Schedule, estimate: Estimate, previous: Estimate) -> None:
    """Keep the phase's change in each cell, less an offset and a ramp, over the object's contrast."""
    counts, rows, cols = _cells(estimate)
    now, before = (each.slices.take(rows, 1).take(cols, 2).prod(axis=0) for each in (estimate, previous))
    products, mean, intensity = (
        image.reshape(CELLS, -1, len(cols)).mean(axis=1).reshape(CELLS**2, -1).mean(axis=1, dtype=complex)
        for image in (now * before.conj(), now, now.real**2 + now.imag**2)
    )
    weights = np.abs(products) * (is_scanned := counts > 0)
    weights /= weights.sum() or 1
    change = np.angle(products * (weights * products).sum().conjugate())
    for trend in (np.ones(CELLS**2), *np.indices((CELLS, CELLS)).reshape(2, -1)):
        trend = trend - (weights * trend).sum() * (np.ptp(trend) > 0)
        change -= trend * (weights * trend * change).sum() / ((weights * trend**2).sum() or 1)
    variance = 1 - abs(mean[is_scanned].mean()) ** 2 / (intensity.real[is_scanned].mean() or 1)
    schedule.earlier_variances = [*schedule.earlier_variances[2 - PASSES :], schedule.variance]
    schedule.variance = max(float(variance), 1e-8)
    schedule.changes = [
        *schedule.changes[1 - PASSES :],
        (change * np.sqrt(weights / schedule.variance)).tolist(),
    ]


def note_distortion(schedule: Schedule, estimate: Estimate, previous: Estimate) -> None:
    """Keep how far the pass stretched, sheared and turned the scan, at its rms radius.

    A shift of one pixel changes a sharp image by about its variance, so these compare with `VISIBLE`.
    """
    shifts_px = _radius_px(estimate) * distortion(previous.positions_px, estimate.positions_px)
    shifts_px -= np.clip(shifts_px.trace() / 2, 0, SWELLING_PX) * np.eye(2)
    schedule.distortions = [*schedule.distortions[1 - PASSES :], shifts_px.ravel().tolist()]


def note_further_distortion(schedule: Schedule, estimate: Estimate, matrix: np.ndarray) -> None:
    """Of the same pass, which the previous estimate shares."""
    if schedule.distortions:
        last = np.add(schedule.distortions[-1], _radius_px(estimate) * matrix.ravel())
        schedule.distortions = [*schedule.distortions[:-1], last.tolist()]


def _radius_px(estimate: Estimate) -> float:
    return float(np.sqrt(estimate.positions_px.var(axis=0).mean()))


def note_purity(schedule: Schedule, estimate: Estimate) -> None:
    """Keep the sum of the squares of the orthogonal modes' shares of the power."""
    overlaps = np.einsum("irc,jrc->ij", estimate.probe, estimate.probe.conj(), dtype=complex)
    purity = (np.abs(overlaps / overlaps.trace()) ** 2).sum()
    schedule.purities = [*schedule.purities[-PASSES:], float(purity)]


def distortion(before_px: np.ndarray, after_px: np.ndarray) -> np.ndarray:
    """The 2 x 2 matrix that gives most of the moves of (N, 2) positions from their offsets."""
    offsets_px = before_px - before_px.mean(axis=0)
    normal, moments = (
        np.einsum("ni,nj->ij", offsets_px, each) for each in (offsets_px, after_px - before_px)
    )
    return np.linalg.pinv(normal) @ moments


def is_drifting(schedule: Schedule, visible: float = VISIBLE) -> bool:
    return _add_up(schedule.changes, visible)


def is_fading(schedule: Schedule, visible: float) -> bool:
    """Whether a drift that goes on slowing down as it did would add up to less than is visible."""
    if len(schedule.changes) < PASSES:
        return False
    earlier, later = np.linalg.norm(_halves(schedule.changes), axis=1)
    return bool(later**2 < visible**0.5 * (earlier - later))


def is_gaining_contrast(schedule: Schedule, growth: float = GROWTH) -> bool:
    """Fine detail comes slowly from a dark field of lone counts, and the cells do not show it."""
    return schedule.variance > (1 + growth) * min(schedule.earlier_variances[:1], default=1)


def is_distorting(schedule: Schedule, visible: float = VISIBLE) -> bool:
    """The object and the probe follow a stretch so closely that the loss hardly sees it either."""
    return _add_up(schedule.distortions, visible)


def is_gaining_modes(schedule: Schedule) -> bool:
    """Until they have grown, a blurred object stands in for them, and the loss hardly sees that."""
    return len(schedule.purities) > PASSES and schedule.purities[-1] < schedule.purities[0] - MIXING


def _add_up(changes: list[list[float]], visible: float) -> bool:
    if len(changes) < PASSES:
        return False
    earlier, later = _halves(changes)
    power, earlier_power, later_power = np.square([earlier + later, earlier, later]).sum(axis=1)
    return bool(power > max(COHERENT * 2 * (earlier_power + later_power), visible))


def _halves(changes: list[list[float]]) -> np.ndarray:
    return np.reshape(changes, (2, PASSES // 2, -1)).sum(axis=1)


def _cells(estimate: Estimate) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How many frames are centred in each cell, and the object's rows and columns that sample the cells."""
    places, lines = [], []
    for along_px, window, side in zip(
        estimate.positions_px.T, estimate.probe.shape[1:], estimate.field_shape, strict=True
    ):
        first_px, cell_px = along_px.min(), max(np.ptp(along_px), 1) * (1 + 1e-9) / CELLS
        samples = min(int(cell_px) + 1, SAMPLES)
        steps_px = np.arange(CELLS * samples) * cell_px / samples
        places.append(((along_px - first_px) / cell_px).astype(int))
        lines.append(np.minimum((first_px + window // 2 + steps_px).astype(int), side - 1))
    return np.bincount(CELLS * places[0] + places[1], minlength=CELLS**2), lines[0], lines[1]
