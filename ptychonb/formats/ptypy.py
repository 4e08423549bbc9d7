"""ptypy's prepared data, .ptyd."""

from pathlib import Path

import h5py
import numpy as np

from ..errors import InputError
from ..scan import Scan
from ..units import PLANCK_TIMES_LIGHT_SPEED_J_M, UNITS
from .contents import Contents
from .hdf5 import add_mask, find, joined_contents, number, numbers, require
from .stacks import usable_readings


def read(file: h5py.File) -> Contents | None:
    if "chunks" not in file or "meta" not in file:
        return None
    chunks = [f"chunks/{name}" for name in sorted(filter(str.isdecimal, file["chunks"]), key=int)]
    contents = joined_contents("ptypy", [require(file, f"{chunk}/data") for chunk in chunks])
    with contents.stating("positions_m"):
        parts = [numbers(require(file, f"{chunk}/positions")) for chunk in chunks]
        contents.positions_m = np.concatenate(parts)
    with contents.stating("wavelength_m"):
        contents.set_energy(number(file, "meta/energy", kind="energy", unit="keV"), "meta/energy")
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


def write_scan(path: Path, scan: Scan) -> None:
    """ptypy reads each item by its attribute `type`, and wants weights for every frame."""
    geometry, count = scan.geometry, len(scan)
    if geometry.propagation != "far" or np.ptp(scan.frame_shape):
        raise InputError("only a far-field scan with square frames can be written for ptypy")
    meta = {
        "energy": PLANCK_TIMES_LIGHT_SPEED_J_M / geometry.wavelength_m / UNITS["energy"]["keV"],
        "distance": geometry.distance_m,
        "psize": geometry.detector_pixel_m,
        "shape": scan.frame_shape,
        "center": np.array(scan.frame_shape) // 2 * 1.0,
        "num_frames": count,
        "version": 0.1,
    }
    with path.open("w+b") as stream, h5py.File(stream, "w") as file:
        file.attrs["h5rw_version"] = "0.1"
        file.update({f"{group}/{name}": value for group in ("meta", "info") for name, value in meta.items()})
        chunk = file.create_group("chunks/0")
        chunk.update(positions=scan.positions_m, indices=np.arange(count))
        data = chunk.create_dataset("data", scan.frames.shape, np.float32)
        weights = chunk.create_dataset(
            "weights", data.shape, bool, chunks=(1, *scan.frame_shape), compression="gzip"
        )
        for start, readings, is_good in usable_readings(scan):
            data[start : start + len(readings)], weights[start : start + len(readings)] = readings, is_good
        file.visititems(_mark_type)


def _mark_type(name: str, item: h5py.HLObject) -> None:
    item.attrs["type"] = "dict" if isinstance(item, h5py.Group) else "array" if item.ndim else "scalar"
