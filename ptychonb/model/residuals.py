"""What a model leaves unexplained in a few frames, reading by reading.

Noise is independent from pixel to pixel. What a sample does to a frame is not, because the probe is smaller
than its window, and neither is what a wrong model misses. That tells the two apart in any unit.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..scan.statistics import typical_intensity
from .blur import covariance_per_count
from .estimate import Estimate
from .filters import common_power, inner
from .operator import Operator
from .sweep import COUNT_OFFSET

DIM = 0.01
"""Pixels are weighed as if they had at least this share of a bright reading, or read noise would rule."""
SAMPLE_PIXELS, FEWEST_IN_SAMPLE = 2**19, 8
"""The readings in a sample, enough to measure to a percent, and its fewest frames, enough to have a mean."""
BLURRED_NOISE = 3
"""The neighbours whose noise adds to a pixel's own, at the size of a speckle."""
THRESHOLD_OFFSET = 3
"""The noise's offset is at least this many times a threshold on the readings.

The threshold biases the dim ones, which an offset this large keeps quiet.
"""
QUIET = 0.5
"""A pedestal varies by less than this share of what as much light would, and of what the beam does."""
LEVELS = 12
"""How many levels of the model's intensity the noise is measured at. Each is half the last."""
FEWEST_READINGS = 50
"""The fewest readings at a level that is used. So many give its variance to a fifth."""


@dataclass(frozen=True)
class Noise:
    """The variance of a reading is gain x (intensity + offset). For plain counts, the gain is 1."""

    gain: float = 1.0
    offset: float = COUNT_OFFSET
    is_pedestal: bool = False
    """Whether the background is a camera's pedestal, with no noise, and so no part of that intensity."""


@dataclass(frozen=True)
class Residuals:
    """The readings of a few frames beside their model, and measures of how well they agree.

    `readings` and `model` are (N, H, W) float32, and zero where `valid` is False.
    """

    readings: np.ndarray
    model: np.ndarray
    valid: np.ndarray
    usual: np.ndarray
    """What would be expected with no sample: each pixel's mean. In Fourier ptychography, each image's."""
    wander: np.ndarray | float = 0.0
    """What a beam whose direction changes from frame to frame would add to `usual`."""

    @classmethod
    def of(cls, operator: Operator, estimate: Estimate | None = None) -> Self:
        """The residuals of an operator on a few frames. Without an estimate, the model is `usual`."""
        readings, valid = operator.data.readings()
        axes = 0 if operator.pupil is None else (1, 2)
        usual = readings.sum(axes, keepdims=True) / np.maximum(valid.sum(axes, np.float32, keepdims=True), 1)
        if estimate is None:
            return cls(readings, usual * valid, valid, usual)
        model = _intensities(operator, estimate)
        for factor in (operator.scan.gain, estimate.gain, estimate.frame_scale[:, None, None]):
            if factor is not None and factor.size:
                model *= factor
        if estimate.background.size:
            model += estimate.background
        wander = _wander(operator, estimate, model) if estimate.probe_tilts_px.size else 0.0
        return cls(readings, np.multiply(model, valid, out=model), valid, usual, wander)

    @cached_property
    def bright(self) -> float:
        """The intensity at which a typical photon lands."""
        return typical_intensity(self.model)

    @cached_property
    def weights(self) -> np.ndarray:
        """1 / (bright sqrt(expected / bright + DIM)), for the mean of the model and the usual."""
        spreads = np.maximum(self.model, 0) / (2 * self.bright)
        spreads += np.maximum(self.usual, 0) / (2 * self.bright) + DIM
        return self.valid / np.multiply(np.sqrt(spreads, out=spreads), self.bright, out=spreads)

    @cached_property
    def _departures(self) -> np.ndarray:
        """The weighted readings, less what would be expected with no sample.

        A frame's brightness and its beam's turn are left out: they can be most, and check no image.
        """
        usual = (self.usual + self.wander) * self.valid
        read, expected = (each.sum((1, 2), keepdims=True) for each in (self.readings, usual))
        usual *= read / np.maximum(expected, 1e-30)
        return (self.readings - usual) * self.weights

    @cached_property
    def errors(self) -> np.ndarray:
        """Reading less model, weighed so that the noise is about even."""
        return (self.readings - self.model) * self.weights

    @cached_property
    def signal(self) -> float:
        """The power of what the frames vary by, as far as neighbouring pixels have it in common."""
        return max(common_power(self._departures), 1e-30)

    @property
    def signal_share(self) -> float:
        """The share of all that the frames vary by that is neither noise nor the detector's blur."""
        return (self.signal - self._blur) / (_power(self._departures) or 1)

    @cached_property
    def _varying_errors(self) -> np.ndarray:
        """The errors less their mean over frames, which is the detector's or the loss's bias."""
        return self.errors - self.valid * self.errors.mean(axis=0) if len(self.errors) > 1 else self.errors

    @cached_property
    def _blur(self) -> float:
        """What a counting detector's blur can give neighbours in common. Lone counts in the dark show it."""
        per_count = covariance_per_count(self.readings, self.usual, self.valid, self.bright)
        return per_count * inner(self.weights * self.usual, self.weights) if per_count else 0.0

    @property
    def blur_share(self) -> float:
        """The part of the correlation of neighbouring errors that the detector's blur accounts for."""
        return (common_power(self._varying_errors) - self._missed) / (_power(self._varying_errors) or 1)

    @cached_property
    def _missed(self) -> float:
        """The power that neighbouring errors have in common, beyond what the detector's blur gives them."""
        common = common_power(self._varying_errors)
        return common - min(self._blur, max(common, 0))

    @property
    def unexplained(self) -> float:
        """The share of the signal that the model misses: 0 if only noise is left, and 1 if all is."""
        return self._missed / self.signal

    @property
    def unexplained_scatter(self) -> float:
        """The standard error of `unexplained`."""
        return (_power(self._varying_errors[:, 1:] * self._varying_errors[:, :-1]) / 2) ** 0.5 / self.signal

    @property
    def structure(self) -> float:
        """The correlation of neighbouring errors: 0 for noise, and most of 1 for a wrong model."""
        return self._missed / (_power(self._varying_errors) or 1)

    @property
    def unevenness(self) -> float:
        """The rms spread of the pixels' gains, less two standard errors of its square.

        Where a pixel's gain is too high, its errors follow the model's swings, in either half of the frames.
        """
        swings = (self.model - self.usual) * self.weights
        slopes, powers = (
            np.array([products[half::2].sum(axis=0, dtype=float) for half in range(2)])
            for products in (self._varying_errors * swings, swings**2)
        )
        slopes -= powers * slopes.sum() / (powers.sum() or 1)
        common, weight = slopes.prod(axis=0), powers.prod(axis=0).sum() or 1
        return float(np.sqrt(max(common.sum() - 2 * np.sqrt((common**2).sum()), 0) / weight))

    def noise_over(self, background: np.ndarray) -> Noise | None:
        """The noise, if the model's (H, W) background is a pedestal, which varies far less than light."""
        light = np.maximum(self.model - background.astype(np.float32), 0)
        if not light.any():
            return None
        noise = self._noise_of(light, bright := typical_intensity(light), 0)
        is_pedestal = noise.offset < QUIET * min(np.median(background[self.valid.any(axis=0)]), bright)
        return replace(noise, is_pedestal=True) if is_pedestal else None

    def noise(self, threshold: float = 0.0) -> Noise:
        """The noise that fits the residuals' variance at each intensity. All that the model misses counts."""
        return self._noise_of(self.model, self.bright, threshold)

    def _noise_of(self, light: np.ndarray, bright: float, threshold: float) -> Noise:
        model, squares = light / bright, ((self.readings - self.model) / bright) ** 2
        octaves = np.log2(np.maximum(model, 1e-30)) + (LEVELS - 2)
        levels = np.clip(octaves, 0, LEVELS - 1, out=octaves).astype(np.intp).ravel()
        counts, *sums = (np.bincount(levels, x.ravel()) for x in (self.valid, model, squares))
        used = counts >= min(FEWEST_READINGS, counts.max())
        intensity, variance = (each[used] / counts[used] for each in sums)
        offsets = np.append(2.0 ** -np.arange(0, LEVELS + 2, 0.5), 0)
        offsets = np.maximum(offsets, min(THRESHOLD_OFFSET * threshold / bright, 1))
        logs = np.log((variance + 1e-30) / (intensity + offsets[:, None] + 1e-30))
        trust = np.sqrt(counts[used] * intensity) + 1e-30  # by the light, which the image comes from
        means = np.average(logs, axis=1, weights=trust)
        best = np.argmin(((logs - means[:, None]) ** 2 * trust).sum(axis=1))
        gain = float(np.exp(means[best]))
        blurred = 1 + BLURRED_NOISE * self.blur_share
        return Noise(blurred * gain * bright, (float(offsets[best]) + COUNT_OFFSET * min(gain, 1)) * bright)


def of_frames(estimate: Estimate, frames: np.ndarray) -> Estimate:
    """The estimate for these frames only. It shares the object and the probe."""
    by_frame = {
        name: getattr(estimate, name)
        for name in ("positions_px", "frame_scale", "probe_weights", "probe_tilts_px")
    }
    return replace(estimate, **{name: array[frames] for name, array in by_frame.items() if array.size})


def sample(operator: Operator, estimate: Estimate, pixels: int = SAMPLE_PIXELS) -> tuple[Operator, Estimate]:
    """The operator and the estimate of a few frames from all over the scan."""
    return restricted(operator, estimate, sampled_frames(operator, pixels // len(estimate.probe)))


def sampled_frames(
    operator: Operator, pixels: int = SAMPLE_PIXELS, fewest: int = FEWEST_IN_SAMPLE
) -> np.ndarray:
    """The ascending indices of lit frames, drawn at random, that hold about so many pixels in all."""
    count = max(pixels // operator.data.statistics.mean_frame.size, fewest)
    return np.sort(shuffled_frames(operator)[:count])


def shuffled_frames(operator: Operator) -> np.ndarray:
    """The indices of the frames with light, in a random order that is the same each time."""
    return np.random.default_rng(0).permutation(np.flatnonzero(operator.data.statistics.frame_totals))


def restricted(operator: Operator, estimate: Estimate, frames: np.ndarray) -> tuple[Operator, Estimate]:
    """The operator and the estimate of as many of these frames as a subset holds.

    The estimate shares the object and the probe.
    """
    few = operator.subset(frames)
    frames = frames[: len(few.scan)]
    return few, of_frames(estimate, frames)


def _intensities(operator: Operator, estimate: Estimate) -> np.ndarray:
    intensities = np.empty(operator.scan.frames.shape, np.float32)
    for k, waves in enumerate(operator.forward(estimate)):
        intensities[k] = (waves.real**2 + waves.imag**2).sum(axis=0)
    return intensities


def _wander(operator: Operator, estimate: Estimate, model: np.ndarray) -> np.ndarray:
    """The frames with no sample, at the model's brightness, less their mean."""
    clear = np.ones(estimate.probe.shape[1:], estimate.object.dtype)
    empty = _intensities(operator, replace(estimate, object=clear, positions_px=0 * estimate.positions_px))
    return (empty - empty.mean(axis=0)) * (model.sum() / empty.sum())


def _power(images: np.ndarray) -> float:
    return inner(images, images)
