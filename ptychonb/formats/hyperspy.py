"""HyperSpy's .hspy, and the layout that it shares with .zspy."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..units import UNITS
from .calibration import Axis, calibrate, detector_leads
from .contents import Contents
from .hdf5 import attribute, stack_contents, text


def read(dataset: h5py.Dataset) -> Contents | None:
    if "axis-0" not in dataset.parent or not dataset.name.endswith("/data"):
        return None
    return signal_contents(dataset.parent, lambda last: stack_contents("HyperSpy", dataset, last))


def signal_contents(signal: Any, open_frames: Callable[[bool], Contents]) -> Contents:
    """From an HDF5 or Zarr group. `open_frames` is told whether the detector's axes lead."""
    axes = [_axis(signal[f"axis-{k}"]) for k in range(signal["data"].ndim)]
    contents = open_frames(last := detector_leads(axes))
    calibrate(contents, axes, last)
    for kind in ("TEM", "SEM"):
        if (microscope := signal.get(f"metadata/Acquisition_instrument/{kind}")) is not None:
            contents.set_voltage(1e3 * (attribute(microscope, "beam_energy") or 0))
            contents.note_rotation("scan_rotation", attribute(microscope, "scan_rotation"))
    return contents


def _axis(group: Any) -> Axis:
    """An axis that is not evenly spaced has no scale, and gets a step of zero."""
    return Axis(attribute(group, "scale") or 0, text(group.attrs.get("units")).replace("_None_", ""))


def write_image(path: Path, title: str, image: np.ndarray, pixel_size_m: np.ndarray) -> None:
    """A real or complex (rows, cols) image, or (S, rows, cols) stack, with a pitch for each axis."""
    unit = "nm" if pixel_size_m.min() < UNITS["length"]["um"] else "um"
    with path.open("w+b") as stream, h5py.File(stream, "w") as file:
        file.attrs.update(file_format="HyperSpy", file_format_version="3.3")
        signal = file.create_group(f"Experiments/{title}")
        signal["data"] = image
        for k, name in enumerate("zyx"[-image.ndim :]):
            axis = signal.create_group(f"axis-{k}").attrs
            axis.update(_type="UniformDataAxis", name=name, navigate=name == "z", size=image.shape[k])
            axis.update(offset=0.0, scale=pixel_size_m[k] / UNITS["length"][unit])
            axis["units"] = unit.replace("u", "\N{MICRO SIGN}")
        signal.create_group("metadata/General").attrs["title"] = title
        signal.create_group("metadata/Signal").attrs["signal_type"] = ""
        for name in ("original_metadata", "attributes"):
            signal.create_group(name)
