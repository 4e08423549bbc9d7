"""Kernels check no bounds, so all that they index by is checked here first."""

import numpy as np

from ..errors import InputError
from ..kernels.windows import check_windows
from .estimate import Estimate


def check_estimate(
    estimate: Estimate, frames_shape: tuple[int, int, int], modes: int, dtype: np.dtype
) -> None:
    count, frame_shape = frames_shape[0], frames_shape[1:]
    check_array("object", estimate.object, estimate.object.shape[-3:], dtype)
    check_array("probe", estimate.probe, (modes, *frame_shape), dtype)
    if estimate.positions_px.shape != (count, 2):
        raise InputError(f"positions must have shape ({count}, 2), not {estimate.positions_px.shape}")
    if estimate.frame_scale.shape not in ((0,), (count,)):
        raise InputError(f"there must be one intensity for each of the {count} frames")
    for name, image in (("background", estimate.background), ("gain", estimate.gain)):
        if image.shape not in ((0, 0), frame_shape):
            raise InputError(f"the {name} has shape {image.shape}, unlike the frames")
    if components := len(estimate.probe_components):
        check_array("probe components", estimate.probe_components, (components, *frame_shape), dtype)
        check_array("probe weights", estimate.probe_weights, (count, components), np.dtype(float))
    if components or estimate.probe_tilts_px.size:
        check_array("probe tilts", estimate.probe_tilts_px, (count, 2), np.dtype(float))


def check_windows_fit(
    positions_px: np.ndarray, window_shape: tuple[int, ...], object_shape: tuple[int, ...], margin_px: int = 0
) -> bool:
    """Refuse a window within `margin_px` of leaving the object. Tell whether any position is fractional."""
    rows, cols = (int(room - side - margin_px) for room, side in zip(object_shape, window_shape, strict=True))
    outside, fractional = check_windows(positions_px, margin_px, (rows, cols))
    if outside >= 0:
        raise InputError(f"the window of frame {outside} lies outside the object")
    return fractional


def check_array(name: str, array: np.ndarray, shape: tuple[int, ...], dtype: np.dtype) -> None:
    if (array.shape, array.dtype, array.flags.c_contiguous) != (shape, dtype, True):
        raise InputError(f"the {name} must be C-ordered {dtype} {shape}, not {array.dtype} {array.shape}")
