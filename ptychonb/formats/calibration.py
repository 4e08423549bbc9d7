"""Calibrated axes, as the programs of electron microscopy store them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..units import reciprocal_size, unit_size
from .contents import Contents


class Axis(NamedTuple):
    step: float
    unit: str


def detector_leads(axes: Sequence[Axis]) -> bool:
    """Whether the units show that the detector's axes come before the scan's."""
    is_angular = [bool(reciprocal_size(axis.unit) or unit_size(axis.unit, "angle")) for axis in axes]
    return len(axes) > 2 and all(is_angular[:2]) and not all(is_angular[-2:])


def calibrate(contents: Contents, axes: Sequence[Axis], last: bool = False) -> None:
    """Take the step and the far-field pixel from the scan's axes and the detector's, which lead if `last`."""
    scan, detector = (axes[2:], axes[:2]) if last else (axes[:-2], axes[-2:])
    frequency_per_m = _steps(detector, [reciprocal_size(axis.unit) for axis in detector])
    angle_rad = _steps(detector, [unit_size(axis.unit, "angle") for axis in detector])
    signs = np.ones(2)
    if frequency_per_m is not None:
        contents.frequency_pixel_per_m, signs = np.abs(frequency_per_m), np.sign(frequency_per_m)
    elif angle_rad is not None:
        contents.angular_pixel_rad, signs = np.abs(angle_rad), np.sign(angle_rad)
    elif detector[0].unit:
        contents.doubts["detector_pixel_m"] = f"the detector's axes are calibrated in {detector[0].unit!r}"
    if len(scan) != 2:
        return
    if (step_m := _steps(scan, [unit_size(axis.unit, "length") for axis in scan])) is not None:
        contents.step_m = step_m * signs  # a detector axis that runs backwards mirrors the scan
    elif scan[0].unit:
        contents.doubts["step_m"] = f"the scan's axes are calibrated in {scan[0].unit!r}"


def _steps(axes: Sequence[Axis], sizes: list[float | None]) -> np.ndarray | None:
    steps = np.array([float(axis.step) * (size or 0) for axis, size in zip(axes, sizes, strict=True)])
    return steps if steps.all() and np.isfinite(steps).all() else None
