"""Far-field frames cropped to where the light is, and binned as far as the probe's size allows."""

from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from ..kernels.statistics import HIGHEST
from .exclusions import Exclusions
from .frames import MappedFrames
from .measurements import Measurements


@dataclass(frozen=True)
class Coarsening:
    """A crop and a binning of the frames. Each field is a pair, for rows and for columns."""

    first_px: tuple[int, int]
    """The crop's first pixel."""
    binning: tuple[int, int]
    shape: tuple[int, int]
    """The shape of the coarse frames."""

    @property
    def window(self) -> tuple[slice, ...]:
        """The rows and columns of the crop."""
        return tuple(
            slice(first, first + b * n)
            for first, b, n in zip(self.first_px, self.binning, self.shape, strict=True)
        )

    def summed(self, images: np.ndarray, dtype: np.dtype | type = float) -> np.ndarray:
        """The (..., H, W) images, cropped and binned.

        It adds slices, which NumPy does ten times as fast as it sums short axes.
        """
        (rows_kept, cols_kept), (down, across) = self.window, self.binning
        images, add = images[..., rows_kept, cols_kept], partial(np.add, dtype=dtype, casting="unsafe")
        rows = reduce(add, (images[..., k::down, :] for k in range(down)))
        return np.array(reduce(add, (rows[..., k::across] for k in range(across))), dtype, order="C")

    def of(self, data: Measurements, memory_bytes: float) -> Measurements:
        """The measurements with coarse frames. A bin counts only if every reading in it does."""
        scan, exclusions, count = data.scan, data.exclusions, int(np.prod(self.binning))
        most = count * float(data.statistics.pixels[HIGHEST].max())
        is_plain = not data.statistics.invalid
        are_counts = is_plain and scan.frames.dtype.kind in "ui" and not exclusions.lowest
        narrow = (each for each in (np.uint8, np.uint16) if are_counts and most < np.iinfo(each).max)
        dtype = next(narrow, np.float32)

        def coarse(frames: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):  # a masked pixel may hold anything
                frames = frames if is_plain else np.where(data.is_valid(frames), frames, np.float32(np.nan))
                return self.summed(frames, dtype)

        pitch_m = np.multiply(scan.geometry.detector_pixel_m, self.binning)
        scan = replace(
            scan,
            frames=MappedFrames(scan.frames, coarse),
            geometry=replace(scan.geometry, detector_pixel_m=(pitch_m[0], pitch_m[1])),
            mask=None if scan.mask is None else self.summed(scan.mask) > 0,
            gain=None if scan.gain is None else self.summed(scan.gain) / count,
        )
        left_out = Exclusions(frames=exclusions.frames, lowest=count * exclusions.lowest)
        return Measurements(
            scan, max(memory_bytes, scan.frames.frame_bytes), data.comm, left_out, data.threads
        )
