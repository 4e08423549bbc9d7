"""py4DSTEM's EMD files."""

import h5py
import numpy as np

from ..errors import InputError
from ..units import unit_size
from .contents import Contents
from .hdf5 import datasets, find, numbers, require, stack_contents, text


def read(file: h5py.File) -> Contents | None:
    if not any("emd_group_type" in getattr(item, "attrs", ()) for item in (file, *file.values())):
        return None
    cubes = [name for name, item in datasets(file).items() if item.ndim == 4 and name.endswith("/data")]
    if len(cubes) != 1:
        return None
    data = require(file, cubes[0])
    contents = stack_contents("EMD", data)
    calibration = f"{cubes[0].split('/')[0]}/metadatabundle/calibration"
    first = 0 if "dim0" in data.parent else 1  # older files count from one
    with contents.stating("step_m"):
        steps, unit = _sampling(data, f"{calibration}/R", first)
        contents.step_m = steps * _size(unit_size(unit, "length"), unit)
    with contents.stating("detector_pixel_m"):
        steps, unit = _sampling(data, f"{calibration}/Q", first + 2)
        if unit.endswith("^-1"):
            contents.frequency_pixel_per_m = steps / _size(unit_size(unit[:-3], "length"), unit)
        else:
            contents.angular_pixel_rad = steps * _size(unit_size(unit, "angle"), unit)
    for name in ("QR_rotation", "QR_rotation_degrees", "QR_flip"):
        if (stated := find(file, f"{calibration}/{name}")) is not None and numbers(stated).any():
            contents.doubts["scan_rotation"] = f"its {name} of {numbers(stated).flat[0]:g} is not applied"
    return contents


def _sampling(data: h5py.Dataset, prefix: str, axis: int) -> tuple[np.ndarray, str]:
    """The step of two axes and its unit: from the calibration, or else from the coordinates."""
    if (size := find(data.file, f"{prefix}_pixel_size")) is not None:
        return np.resize(numbers(size), 2), text(find(data.file, f"{prefix}_pixel_units"))
    axes = [require(data.parent, f"dim{k}") for k in (axis, axis + 1)]
    steps = [np.ptp(numbers(coordinates).ravel()[:2]) for coordinates in axes]
    return np.array(steps), text(axes[0].attrs.get("units")).strip("[]").replace("_", "")


def _size(size: float | None, unit: str) -> float:
    if size is None:
        raise InputError(f"the file is calibrated in {unit!r}")
    return size
