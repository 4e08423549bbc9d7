"""ptypy's prepared data, .ptyd."""

import h5py
import numpy as np

from ..errors import InputError
from ..units import photon_wavelength_m
from .contents import Contents
from .hdf5 import add_mask, find, joined_contents, number, numbers, require


def read(file: h5py.File) -> Contents | None:
    if "chunks" not in file or "meta" not in file:
        return None
    chunks = [f"chunks/{name}" for name in sorted(filter(str.isdecimal, file["chunks"]), key=int)]
    contents = joined_contents("ptypy", [require(file, f"{chunk}/data") for chunk in chunks])
    with contents.stating("positions_m"):
        parts = [numbers(require(file, f"{chunk}/positions")) for chunk in chunks]
        contents.positions_m = np.concatenate(parts)
    with contents.stating("wavelength_m"):
        if (energy_j := number(file, "meta/energy", kind="energy", unit="keV")) is not None:
            contents.wavelength_m = photon_wavelength_m(energy_j, "meta/energy")
    with contents.stating("distance_m"):
        contents.distance_m = number(file, "meta/distance")
    if (pixel := find(file, "meta/psize")) is not None:
        contents.detector_pixel_m = np.resize(numbers(pixel), 2)
    if (center := find(file, "meta/center")) is not None and center.dtype.kind in "uif":
        contents.center_px = np.resize(numbers(center), 2)
    weights = [w for chunk in chunks if (w := find(file, f"{chunk}/weights")) is not None and w.size]
    if weights and len(weights) < len(chunks):
        raise InputError(f"only {len(weights)} of the {len(chunks)} chunks have weights")
    if not weights and (common := find(file, "meta/weight2d", "common/weight2d")) is not None:
        weights = [common]
    if weights:
        add_mask(contents, weights, lambda weight: weight <= 0)
    return contents
