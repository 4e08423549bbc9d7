"""Files of no known layout: frames in any HDF5 file, and what lies beside them in HDF5, MATLAB or .npz."""

import re

import h5py
import numpy as np

from .contents import Contents
from .hdf5 import add_mask, attribute, find, is_from_matlab, numbers, real_shapes, stack_contents
from .matlab import frames_last
from .stacks import transposed

_NUMBERS = ("wavelength_m", "distance_m")
_PAIRS = ("detector_pixel_m", "angular_pixel_rad", "step_m")
_IMAGES = {"mask": "mask|bad_?pix", "dark": "dark", "gain": "gain|flat"}


def read(dataset: h5py.Dataset, frame_axis: str | None) -> Contents:
    if not is_from_matlab(dataset):
        return stack_contents("HDF5", dataset, frame_axis == "last")
    contents = stack_contents("MATLAB", dataset, not frames_last(dataset.shape[::-1], frame_axis))
    contents.frames = transposed(contents.frames)
    return contents


def add_stated_values(contents: Contents, file: h5py.File) -> None:
    """Take the datasets and attributes at the root whose names state their unit. Point out images."""
    for name in (*_NUMBERS, *_PAIRS):
        dataset = find(file, name)
        values = np.ravel(file.attrs.get(name, ()) if dataset is None else dataset[()])
        if values.dtype.kind in "uif" and 1 <= values.size <= 1 + (name in _PAIRS):
            value = np.resize(values, 2).astype(float) if name in _PAIRS else float(values[0])
            setattr(contents, name, value)
    if (voltage_v := attribute(file, "voltage_V")) is not None:
        contents.set_voltage(None if contents.wavelength_m else voltage_v)
    contents.note_rotation("scan_rotation_rad", attribute(file, "scan_rotation_rad"))
    if (positions := find(file, "positions_m")) is not None:
        with contents.stating("positions_m"):
            contents.positions_m = numbers(positions).T if is_from_matlab(positions) else numbers(positions)
    shapes = real_shapes(file)
    if contents.format == "NumPy":  # elsewhere a mask may mark the good pixels, and a gain be its inverse
        for name in {"mask", "bad_pixels"} & shapes.keys():
            add_mask(contents, [file[name]], lambda bad: bad != 0)
        contents.gain = file["gain"][()] if "gain" in shapes else None
        shapes = {name: shape for name, shape in shapes.items() if name not in ("mask", "bad_pixels", "gain")}
    images = [name for name, shape in shapes.items() if sorted(shape) == sorted(contents.frames.shape[1:])]
    for option, pattern in _IMAGES.items():
        for name in (name for name in images if re.search(pattern, name, re.IGNORECASE)):
            contents.caution(f"the file's {name} is not applied: give --{option} FILE:{name}", option)
