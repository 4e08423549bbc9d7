"""The master files of Dectris Eiger detectors, and NeXus pixel masks."""

import re

import h5py
import numpy as np

from ..scan.frames import ceiling
from ..units import photon_wavelength_m
from .contents import Contents
from .hdf5 import add_mask, find, joined_contents, number, pair, require, stack_contents

_DETECTOR = "entry/instrument/detector"
_SPECIFIC = f"{_DETECTOR}/detectorSpecific"
_DEFECT_FLAGS = 0xFFFF  # higher bits only describe a pixel


def read(file: h5py.File) -> Contents | None:
    if _DETECTOR not in file:
        return None
    groups = [group for name in ("entry/data", "entry") if isinstance(group := file.get(name), h5py.Group)]
    blocks = [require(g, name) for g in groups for name in sorted(g) if re.fullmatch(r"data_\d{6}", name)]
    if blocks:
        contents = joined_contents("Eiger", blocks)
    elif (data := find(file, "entry/data/data", f"{_DETECTOR}/data")) is not None:
        contents = stack_contents("NeXus", data)
    else:
        return None
    with contents.stating("wavelength_m"):
        contents.wavelength_m = _wavelength_m(file)
    with contents.stating("distance_m"):
        contents.distance_m = number(file, f"{_DETECTOR}/detector_distance", f"{_DETECTOR}/distance") or None
    with contents.stating("detector_pixel_m"):
        contents.detector_pixel_m = pair(file, _DETECTOR + "/{}_pixel_size")
    with contents.stating("center_px"):
        center_px = pair(file, _DETECTOR + "/beam_center_{}", kind=None) if blocks else None
        if center_px is not None and center_px.any():  # zero, unless someone has set it
            contents.center_px = center_px
    bits = number(file, f"{_DETECTOR}/bit_depth_image", kind=None)
    if bits and bits <= 32 and 2**bits - 1 < ceiling(contents.frames.dtype):
        contents.saturation = 2**bits - 1
    for group in (_DETECTOR, _SPECIFIC):
        add_pixel_masks(contents, file, group)
    return contents


def add_pixel_masks(contents: Contents, file: h5py.File, detector: str) -> None:
    for name in file.get(detector, ()):
        if re.fullmatch(r"pixel_mask(_\d+)?", name):
            mask = require(file[detector], name)
            add_mask(contents, [mask], lambda flags: flags.astype(np.int64) & _DEFECT_FLAGS != 0)


def _wavelength_m(file: h5py.File) -> float | None:
    names = [f"entry/{group}/beam/incident_wavelength" for group in ("sample", "instrument")]
    names += [f"entry/instrument/{group}/wavelength" for group in ("beam", "monochromator")]
    if wavelength_m := number(file, *names, unit="A"):
        return wavelength_m
    energy_j = number(file, f"{_SPECIFIC}/photon_energy", kind="energy", unit="eV")
    return None if energy_j is None else photon_wavelength_m(energy_j, "photon_energy")
