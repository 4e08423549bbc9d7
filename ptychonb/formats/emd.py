"""EMD files, as py4DSTEM, HyperSpy, openNCEM and Prismatic write them."""

import logging

import h5py
import numpy as np

from .calibration import Axis, calibrate, detector_leads
from .contents import Contents
from .hdf5 import attribute, datasets, find, number, numbers, require, stack_contents, text

log = logging.getLogger(__name__)

_PRISMATIC = "4DSTEM_simulation/metadata/metadata_0/original/simulation_parameters"


def read(file: h5py.File) -> Contents | None:
    """The only 4-D array, whatever images and stacks were made from it."""
    if not any("emd_group_type" in getattr(item, "attrs", ()) for item in (file, *file.values())):
        return None
    cubes = _cubes(file)
    if len(cubes) > 1 and all("CBED_array_depth" in name for name in cubes):
        cubes = [max(cubes)]
        log.info("reading %s, the deepest of the simulation's outputs", cubes[0])
    return read_dataset(require(file, cubes[0])) if len(cubes) == 1 else None


def read_dataset(data: h5py.Dataset) -> Contents | None:
    if not any("emd_group_type" in group.attrs for group in (data.parent, data.file)):
        return None
    axes = _coordinates(data)
    calibration = data.file.get(f"{data.name.split('/')[1]}/metadatabundle/calibration")
    # HyperSpy reverses every array, and marks it with its signal type.
    is_reversed = "dim0" not in data.parent and ("signal_type" in data.parent.attrs or detector_leads(axes))
    if is_reversed:
        axes.reverse()
    if calibration is not None and data.ndim == 4 and _is_calibrated_by(calibration, data):
        stated = [axis for prefix in "RQ" for axis in _stated_axes(calibration, prefix)]
        axes = [new if new.unit not in ("", "pixels") else old for new, old in zip(stated, axes, strict=True)]
    contents = stack_contents("EMD", data, last := detector_leads(axes), is_reversed)
    calibrate(contents, axes, last)
    contents.set_voltage(1e3 * (attribute(data.file.get(_PRISMATIC), "E") or 0))
    if calibration is not None:
        contents.is_transposed = bool(number(calibration, "QR_flip", kind=None))
        for name in ("QR_rotation_degrees", "QR_rotation"):
            if (angle := number(calibration, name, kind=None)) is not None:
                contents.note_rotation(name, angle)
                break
    return contents


def _cubes(group: h5py.Group) -> list[str]:
    found = datasets(group).items()
    return [name for name, item in found if item.ndim == 4 and name.endswith(("/data", "/datacube"))]


def _is_calibrated_by(calibration: h5py.Group, data: h5py.Dataset) -> bool:
    """A tree has one calibration, though a cube that was binned from another has other axes."""
    root = calibration.parent.parent
    targets = [root.name + text(item) for item in calibration.get("_target_paths", {}).values()]
    return "dim0" not in data.parent or data.parent.name in targets or len(_cubes(root)) == 1


def _stated_axes(calibration: h5py.Group, prefix: str) -> list[Axis]:
    if (size := find(calibration, f"{prefix}_pixel_size")) is None:
        return [Axis(0, "")] * 2
    unit = text(find(calibration, f"{prefix}_pixel_units"))
    return [Axis(step, unit) for step in np.resize(numbers(size), 2)]


def _coordinates(data: h5py.Dataset) -> list[Axis]:
    first, axes = 0 if "dim0" in data.parent else 1, []  # older files count from one
    for k in range(first, first + data.ndim):
        if (dim := find(data.parent, f"dim{k}")) is None or dim.size < 2 or dim.dtype.kind not in "uif":
            axes.append(Axis(0, ""))
        else:  # a unit is spelt like [n_m^-1]
            unit = text(dim.attrs.get("units")).strip("[]").replace("_", "")
            axes.append(Axis(np.diff(numbers(dim).ravel()).mean(), unit))
    return axes
