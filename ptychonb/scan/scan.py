"""What was measured: frames, where each was taken, and the optics."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..geometry import Geometry
from .frames import ArrayFrames, FrameSource, SelectedFrames, as_array

MAX_FRAME_SIDE_PX = 8192
MAX_FRAMES = 50_000_000
MAX_OBJECT_SIDE_PX = 32_768


@dataclass(frozen=True, init=False, eq=False)
class Scan:
    """One ptychographic scan. Opening a file gives one, and so do plain arrays."""

    frames: FrameSource
    """(N, H, W) intensities; in the far field, zero frequency is at (H // 2, W // 2)."""
    positions_m: np.ndarray
    """(N, 2) row and column of the probe on the object, from any origin."""
    geometry: Geometry
    mask: np.ndarray | None
    """(H, W), True for a pixel to ignore. NaN, negative and saturated readings are ignored anyway."""
    gain: np.ndarray | None
    """(H, W) detector response: it multiplies the model, so that counts keep their statistics."""

    def __init__(
        self,
        frames: ArrayLike | FrameSource,
        positions_m: ArrayLike,
        geometry: Geometry,
        mask: ArrayLike | None = None,
        gain: ArrayLike | None = None,
    ) -> None:
        if not isinstance(frames, FrameSource):
            frames = ArrayFrames(as_array(frames))
        check_stack_shape(frames.shape)
        positions_m = np.array(_filled(positions_m), float, order="C")
        if positions_m.ndim != 2 or positions_m.shape[1] != 2:
            raise InputError(f"positions must have shape (N, 2), not {positions_m.shape}")
        if len(positions_m) != len(frames):
            raise InputError(f"there are {len(frames)} frames but {len(positions_m)} positions")
        if not (finite := np.isfinite(positions_m).all(axis=1)).all():
            raise InputError(f"the position of frame {np.argmin(finite)} is not finite")
        if mask is not None:
            mask = _per_pixel(mask, "mask", frames.shape[1:]).astype(bool)
            if mask.all():
                raise InputError("the mask hides every pixel: nonzero must mean bad")
        if gain is not None:
            gain = _per_pixel(gain, "gain map", frames.shape[1:]).astype(np.float32)
            usable = np.isfinite(gain) & (gain > 0)
            if not (usable if mask is None else usable | mask).all():
                raise InputError("the gain map must be positive and finite wherever the mask is clear")
            gain[~usable] = 1
        vars(self).update(frames=frames, positions_m=positions_m, geometry=geometry, mask=mask, gain=gain)

    @classmethod
    def fourier(
        cls,
        frames: ArrayLike | FrameSource,
        illumination_sines: ArrayLike,
        *,
        wavelength_m: float,
        pixel_m: float | tuple[float, float],
        numerical_aperture: float,
        mask: ArrayLike | None = None,
    ) -> Self:
        """A Fourier ptychography scan: images with pitch `pixel_m` at the sample, lit from (N, 2) directions.

        A frame sees the window of the object's spectrum that is centred on +sine / wavelength.
        """
        if np.abs(np.asarray(illumination_sines, float)).max(initial=0) >= 1:
            raise InputError("illumination directions are sines, and must lie between -1 and 1")
        geometry = Geometry(wavelength_m, 1.0, pixel_m, "fourier", numerical_aperture=numerical_aperture)
        return cls(frames, illumination_sines, geometry, mask)

    def __len__(self) -> int:
        return len(self.frames)

    def _repr_png_(self) -> bytes:
        """How a notebook shows it."""
        from ..plots.notebook import scan_png

        return scan_png(self)

    @property
    def frame_shape(self) -> tuple[int, int]:
        return self.frames.shape[1:]

    @property
    def pixel_size_m(self) -> np.ndarray:
        """Row and column pitch in the plane that is scanned."""
        return self.geometry.pixel_size_m(self.frame_shape)

    @property
    def reach_px2(self) -> np.ndarray:
        """Wavelength x distance in the near field: detail of frequency f travels this times f sideways."""
        geometry = self.geometry
        return geometry.wavelength_m * geometry.distance_m / geometry.magnification / self.pixel_size_m**2

    def select(self, frames: ArrayLike | slice) -> Self:
        """The scan of some frames, each with its own position."""
        indices = np.arange(len(self))[frames if isinstance(frames, slice) else np.asarray(frames)]
        selected = SelectedFrames(self.frames, indices)
        return replace(self, frames=selected, positions_m=self.positions_m[indices])

    def layout(self, margin_px: int = 0) -> tuple[np.ndarray, tuple[int, int]]:
        """Each window's first pixel, and the shape of the array that holds them all with a margin."""
        positions_px, window_px = self.positions_m / self.pixel_size_m, np.array(self.frame_shape)
        if self.geometry.propagation == "fourier":  # a whole upsampling, with zero frequency in the middle
            reach_px = np.abs(positions_px).max(axis=0) + window_px / 2 + margin_px + 1
            extent_px = np.ceil(2 * reach_px / window_px).max() * window_px
            positions_px += extent_px // 2 - window_px // 2
        else:
            positions_px += margin_px - positions_px.min(axis=0)
            extent_px = np.round(positions_px.max(axis=0)) + window_px + margin_px
        check_object_shape(extent_px)
        return positions_px, (int(extent_px[0]), int(extent_px[1]))


def masked_pixels(scan: Scan) -> np.ndarray:
    """The (H, W) mask, which is all False if the scan has none."""
    return np.zeros(scan.frame_shape, bool) if scan.mask is None else scan.mask


def led_radii(scan: Scan) -> np.ndarray:
    """(N,) each LED's distance from the axis, over the numerical aperture. The bright field ends at one."""
    return np.hypot(*scan.positions_m.T) / (scan.geometry.numerical_aperture or 1)


def checked_probe(probe: np.ndarray, frame_shape: tuple[int, int]) -> np.ndarray:
    """The probe as complex (modes, H, W). One that is unusable with these frames is refused."""
    if probe.ndim not in (2, 3) or probe.shape[-2:] != frame_shape:
        raise InputError(f"the probe has shape {probe.shape} but the frames have {frame_shape}")
    if probe.dtype.kind not in "buifc" or not np.isfinite(probe).all() or not probe.any():
        raise InputError("the probe must hold finite numbers that are not all zero")
    return probe.reshape(-1, *frame_shape).astype(complex)


def check_stack_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 3 or shape[0] < 1 or min(shape[1:]) < 2:
        raise InputError(f"frames must be a stack of images of shape (N, H, W), not {shape}")
    if max(shape[1:]) > MAX_FRAME_SIDE_PX:
        raise InputError(
            f"frames of {shape[1]} x {shape[2]} pixels are past the limit of {MAX_FRAME_SIDE_PX} a side: "
            "is the frame index the last axis? If not, crop or bin them"
        )
    if shape[0] > MAX_FRAMES:
        raise InputError(f"{shape[0]} frames are past the limit of {MAX_FRAMES}: is this the right dataset?")


def check_object_shape(extent_px: np.ndarray) -> None:
    if extent_px.max() > MAX_OBJECT_SIDE_PX:
        raise InputError(
            f"the object would be {extent_px[0]:.6g} x {extent_px[1]:.6g} pixels, past the limit of "
            f"{MAX_OBJECT_SIDE_PX} a side: are the positions in another unit (micrometres read as metres), "
            "or is the wavelength, distance or pixel size wrong?"
        )


def _per_pixel(values: ArrayLike, name: str, frame_shape: tuple[int, ...]) -> np.ndarray:
    array = np.asarray(_filled(values), order="C")  # kernels read along rows
    if array.shape != frame_shape:
        raise InputError(f"the {name} has shape {array.shape} but the frames have {frame_shape}")
    return array


def _filled(values: ArrayLike) -> np.ndarray:
    """The values, with NaN for what a masked array hides: an unknown position or gain, or a bad pixel."""
    array = as_array(values)
    return np.ma.filled(array.astype(float), np.nan) if np.ma.is_masked(array) else array
