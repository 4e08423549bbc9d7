"""The spectra of the bright-field frames, on a patch of the field."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np

from ...scan import Scan
from ...scan.corrections import Window
from ...scan.measurements import Measurements
from ...scan.scan import led_radii
from .numerics import box_mean

BRIGHT = 0.3
"""A frame is bright with this share of the brightest one's mean.

Dark-field frames have a few percent, and LEDs differ by less than half.
"""
MOST_FRAMES = 24
"""The most bright frames that are used. More would add time, and little precision."""
FEWEST_FRAMES = 3
"""The fewest bright frames that show the optics: any two are explained by an amplitude and a phase."""
RADIUS_PX = 44
"""The pupil's radius that the patch is sized for.

It resolves the edge to 1 %. On more field, directions vary.
"""
PATCH_SIDES_PX = (64, 96, 128, 192, 256)
"""Sizes that transform fast."""
EMPTY = 0.3
"""The middle of the field is used unless it has under this share of the best patch's contrast."""
TAPER = 0.15
"""The share of each side that fades, so that the patch's borders draw no cross on the spectrum."""
SHADING = 0.1
"""Changes slower than this share of the side are the pupil's edge shading the field, and are divided out."""


@dataclass(frozen=True)
class BrightField:
    indices: np.ndarray
    """(n,) the frames' indices in the scan."""
    means: np.ndarray
    """(n,) each frame's mean reading on the patch."""
    window: Window
    spectra: np.ndarray
    """(n, h, w) the spectrum of each frame's contrast, in FFT order."""
    sine_per_px: np.ndarray
    """(2,) the pitch of the spectra along rows and columns, as a sine."""

    @classmethod
    def of(cls, data: Measurements) -> Self:
        """From a few of the scan's bright frames. Every rank must call it, and gets the same."""
        from scipy import fft

        indices, frames = _some_bright_frames(data, MOST_FRAMES)
        window = _patch(frames, data.scan)
        frames = frames[:, *window]
        shape = frames.shape[1:]
        height, width = (round(2 * SHADING * n) | 1 for n in shape)
        shading = box_mean(frames, (height, width), "symmetric")
        taper = np.outer(*(_taper(n) for n in shape))
        contrast = (frames / (shading + 1e-3 * frames.mean()) - 1) * taper.astype(np.float32)
        return cls(
            indices[: len(frames)],
            frames.mean(axis=(1, 2)),
            window,
            fft.fft2(contrast),
            data.scan.geometry.pixel_size_m(shape),
        )

    @property
    def sines(self) -> np.ndarray:
        """(2, h, w) the frequency of each pixel of the spectra, times the wavelength."""
        axes = (
            np.fft.fftfreq(n, 1 / (n * d))
            for n, d in zip(self.spectra.shape[1:], self.sine_per_px, strict=True)
        )
        return np.array(np.meshgrid(*axes, indexing="ij"))


def bright_frames(data: Measurements) -> np.ndarray:
    """The indices of the frames with unscattered light. Dark-field ones may be exposed to look as bright."""
    means, radii = data.statistics.frame_means, led_radii(data.scan)
    could_be = radii < max(1.5, 1.01 * radii[means > 0].min())
    could_be |= means == means.max()
    return np.flatnonzero(could_be & (means > BRIGHT * means[could_be].max()))


def patch_window(data: Measurements) -> Window:
    """The window that `BrightField` would take, without its spectra. Every rank must call it."""
    return _patch(_some_bright_frames(data, 1)[1], data.scan)


def _some_bright_frames(data: Measurements, most: int) -> tuple[np.ndarray, np.ndarray]:
    """A few bright frames' indices, and (n, H, W) readings without the gain. An invalid one is the mean."""
    few = data.subset(indices := np.random.default_rng(0).permutation(bright_frames(data))[:most])
    frames, valid = few.readings()
    frames /= 1 if few.scan.gain is None else few.scan.gain
    np.copyto(frames, few.statistics.frame_means[:, None, None], "unsafe", where=~valid)
    return indices, frames


def _patch(frames: np.ndarray, scan: Scan) -> Window:
    """The window whose spectrum gives the pupil about `RADIUS_PX`: in the middle, if a sample is there."""
    wanted_px = RADIUS_PX * scan.pixel_size_m * scan.frame_shape / (scan.geometry.numerical_aperture or 1)
    spans = []
    for whole, wanted in zip(scan.frame_shape, wanted_px, strict=True):
        side = min(whole, min(PATCH_SIDES_PX, key=lambda side: abs(side - wanted)))
        starts = dict.fromkeys((whole - side) * quarters // 4 for quarters in (2, 1, 3, 0, 4))
        spans.append([slice(start, start + side) for start in starts])
    windows = list(product(spans[0], spans[1]))
    return windows[first_with_a_sample(frames[0], windows)]


def first_with_a_sample(frame: np.ndarray, windows: Sequence[Window]) -> int:
    """The index of the first of these windows on a frame that is not nearly empty."""
    contrasts = np.array([np.diff(frame[window][::2, ::2]).var() for window in windows])
    return int(np.argmax(contrasts >= EMPTY * contrasts.max()))


def _taper(side: int) -> np.ndarray:
    from_border = np.minimum(np.arange(side), np.arange(side)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(from_border / (TAPER * side), 1)) ** 2
