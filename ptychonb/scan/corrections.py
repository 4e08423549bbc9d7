"""Changes to a scan's frames, made as they stream. An invalid reading stays invalid through each."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..errors import InputError
from .frames import MappedFrames, as_float
from .scan import Scan, masked_pixels

Window = tuple[slice, slice]

TRANSPOSE = 4
"""The bit of an orientation's code that transposes the frames."""

_SAMPLED_FRAMES = 32
_SPECK_PX, _DARK, _BRIGHT = 2, 0.02, 0.1
"""A speck is at most `_SPECK_PX` wide, and rises from below `_DARK` to above `_BRIGHT` of the beam's peak."""


def saturate(scan: Scan, level: float) -> Scan:
    """Leave out readings of `level` and above."""
    return _map_readings(scan, lambda frames: np.where(frames < level, frames, np.float32(np.nan)))


def square(scan: Scan) -> Scan:
    """Turn amplitudes into intensities."""
    return _map_readings(scan, np.square)


def subtract_dark(scan: Scan, dark: np.ndarray, threshold: float = 0) -> Scan:
    """Subtract a level or a frame. What is left below `threshold` is noise, and becomes zero."""
    dark = dark.astype(np.float32)

    def subtract(frames: np.ndarray) -> np.ndarray:
        frames -= dark
        frames[frames < threshold] = 0
        return frames

    return _map_readings(scan, subtract)


def beam_center_px(scan: Scan) -> np.ndarray:
    """The beam's row and column: the centre of mass of a few frames from all over the scan."""
    sample = scan.select(slice(None, None, -(-len(scan) // _SAMPLED_FRAMES)))
    total = sum((np.nansum(as_float(block), axis=0) for _, block in sample.frames.blocks()), np.zeros(1))
    return center_of_mass_px(total * ~masked_pixels(scan))


def center_of_mass_px(frame: np.ndarray) -> np.ndarray:
    """The row and column of the centre of mass of what an (H, W) frame has above its median.

    A background would pull it to the middle of the detector. Hot pixels would pull it too, so specks in the
    dark do not count, unless the beam is no more than one.
    """
    from scipy.ndimage import grey_opening  # slow to import

    level = np.median(frame)
    beam = np.maximum(frame - level, 0)
    if not beam.any():
        raise InputError("the frames show no beam: give --center")
    wide = grey_opening(beam, _SPECK_PX + 1)
    if (peak := wide.max()) > level - frame.min():  # which noise does not reach
        beam = np.where((wide < _DARK * peak) & (beam > _BRIGHT * peak), wide, beam)
    return np.array([np.average(np.arange(len(p)), weights=p) for p in (beam.sum(axis=1), beam.sum(axis=0))])


def window_about(
    scan: Scan, center_px: np.ndarray, shape: np.ndarray | None, binning: int, orientation: int = 0
) -> Window:
    """A window, by default the largest, with `center_px` at (H // 2, W // 2) once binned and oriented."""
    is_reversed = np.array([orientation & 2, orientation & 1], bool)[:: -1 if orientation & TRANSPOSE else 1]
    middle = np.floor(center_px - (binning - 1) / 2 + 0.5).astype(int)  # the central bin's first pixel
    before, after = middle // binning, (scan.frame_shape - middle) // binning
    largest = np.minimum(2 * before + 1 + is_reversed, 2 * after - is_reversed)
    where = f"row {center_px[0]:.1f}, column {center_px[1]:.1f}"
    if largest.min() < 2:
        raise InputError(f"the centre at {where} lies outside frames of shape {scan.frame_shape}")
    bins = largest // 2 * 2 if shape is None else shape // binning
    if (bins > largest).any():
        rows, cols = largest * binning
        raise InputError(f"--crop reaches past the detector's edge: about {where}, {rows},{cols} is the most")
    (top, left), (rows, cols) = middle - (bins - is_reversed) // 2 * binning, bins * binning
    return slice(top, top + rows), slice(left, left + cols)


def crop(scan: Scan, window: Window) -> Scan:
    return _map_pixels(scan, lambda images: images[..., *window])


def bin_pixels(scan: Scan, factor: int) -> Scan:
    """Sum squares of pixels, dropping incomplete ones. A square with a bad pixel in it is bad."""
    rows, cols = (side // factor for side in scan.frame_shape)
    if min(rows, cols) < 2:
        raise InputError(f"--bin {factor} leaves nothing of frames of shape {scan.frame_shape}")

    def total(images: np.ndarray) -> np.ndarray:
        lead, whole = images.shape[:-2], images[..., : rows * factor, : cols * factor]
        strips = whole.reshape(*lead, rows, factor, cols * factor).sum(axis=-2)
        return strips.reshape(*lead, rows, cols, factor).sum(axis=-1)

    binned = _map_pixels(replace(scan, frames=MappedFrames(scan.frames, _with_noise)), total)
    binned = _with_pitch(binned, factor * np.array(scan.geometry.detector_pixel_m))
    return binned if binned.gain is None else replace(binned, gain=binned.gain / factor**2)


def orient(scan: Scan, code: int) -> Scan:
    """Transpose and flip the frames by a code from 0 to 7, as in ptypy and PtyLab.

    The code is the sum of: 4 to transpose (first), 2 to reverse rows, 1 to reverse columns.
    """
    if code & TRANSPOSE:
        scan = _map_pixels(scan, lambda images: images.swapaxes(-1, -2))
        scan = _with_pitch(scan, np.array(scan.geometry.detector_pixel_m[::-1]))
    axes = tuple(axis for bit, axis in ((2, -2), (1, -1)) if code & bit)
    return _map_pixels(scan, lambda images: np.flip(images, axes)) if axes else scan


def pad(scan: Scan, shape: np.ndarray) -> Scan:
    """Widen the frames to `shape` with masked pixels. The pixel at (H // 2, W // 2) stays in the middle."""
    old = np.array(scan.frame_shape)
    if (shape < old).any():
        raise InputError(
            f"--pad is the size to widen to, so it cannot be less than the frames' {scan.frame_shape}"
        )
    if (shape == old).all():
        return scan
    before = shape // 2 - old // 2
    widths = list(zip(before, shape - old - before, strict=True))
    return replace(
        scan,
        frames=MappedFrames(scan.frames, lambda frames: np.pad(frames, [(0, 0), *widths])),
        mask=np.pad(masked_pixels(scan), widths, constant_values=True),
        gain=None if scan.gain is None else np.pad(scan.gain, widths, constant_values=1),
    )


def _with_noise(frames: np.ndarray) -> np.ndarray:
    """As `as_float`, but negative readings that are not whole are kept: they are read noise, not flags."""
    readings = as_float(frames)
    if frames.dtype.kind == "f":
        np.copyto(readings, frames, where=(frames < 0) & (frames != np.rint(frames)))
    return readings


def _map_readings(scan: Scan, function: Callable[[np.ndarray], np.ndarray]) -> Scan:
    """The scan with `function` applied to its frames as float32, in which invalid readings are NaN."""
    return replace(scan, frames=MappedFrames(scan.frames, lambda frames: function(_with_noise(frames))))


def _map_pixels(scan: Scan, function: Callable[[np.ndarray], np.ndarray]) -> Scan:
    """The scan with `function` applied alike to its frames, mask and gain."""
    mask, gain = (None if image is None else function(image).copy() for image in (scan.mask, scan.gain))
    return replace(scan, frames=MappedFrames(scan.frames, function), mask=mask, gain=gain)


def _with_pitch(scan: Scan, pitch_m: np.ndarray) -> Scan:
    return replace(scan, geometry=replace(scan.geometry, detector_pixel_m=(pitch_m[0], pitch_m[1])))
