"""How much light each pixel of the object gets."""

from functools import partial

import numpy as np

from ..kernels.arrays import blank
from ..kernels.windows import add_windows
from ..parallel.threads import Threads
from .checks import check_windows_fit

WINDOW_SPEED = 20
"""How many times faster real windows are added up than a sweep goes over as many pixels."""


def illumination_map(
    intensity: np.ndarray,
    positions_px: np.ndarray,
    shape: tuple[int, ...],
    frames: np.ndarray | None = None,
    threads: Threads = Threads(),
) -> np.ndarray:
    """The (H, W) intensity, summed over the frames' rounded positions in an image of this shape."""
    check_windows_fit(positions_px, intensity.shape, shape)
    light = blank(shape, intensity.dtype)
    frames = np.arange(len(positions_px)) if frames is None else frames
    threads.suited_to(len(frames) * intensity.size / WINDOW_SPEED).in_bands(
        light, partial(add_windows, intensity[None], positions_px, frames)
    )
    return light
