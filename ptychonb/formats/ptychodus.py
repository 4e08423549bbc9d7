"""Ptychodus and fold_slice, which keep frames in one file and positions in another beside it."""

import logging
from pathlib import Path

import h5py
import numpy as np

from ..errors import InputError
from ..scan.frames import SelectedFrames
from ..units import ELECTRON_VOLT_J, photon_wavelength_m
from .contents import Contents
from .hdf5 import add_mask, find, numbers, require, stack_contents
from .stacks import reading

log = logging.getLogger(__name__)


def read(file: h5py.File) -> Contents | None:
    if (data := find(file, "patterns", "dp")) is None:
        if "probe_position_x_m" in file or "ppX" in file:
            raise InputError(
                "it holds positions but no frames: open the frames, and give this as --positions"
            )
        return None
    if "MATLAB_class" in data.attrs:  # a workspace that happens to use the name
        return None
    contents = stack_contents("Ptychodus" if "patterns" in file else "fold_slice", data)
    if (mask := find(file, "bad_pixels")) is not None:
        add_mask(contents, [mask], lambda bad: bad != 0)
    return contents


def companion(path: Path, contents: Contents) -> Path | None:
    """The file of positions that these programs write beside the frames."""
    names = {
        "Ptychodus": ["product-in.h5"],
        "fold_slice": [path.name.replace("_dp.", "_para."), "product-in.h5"],
    }.get(contents.format, [])
    return next(
        (other for name in names if (other := path.with_name(name)) != path and other.is_file()), None
    )


def add_companion(contents: Contents, frames_path: Path, path: Path, unit: str) -> None:
    """Take positions, and what geometry there is, from a Ptychodus product or a fold_slice `_para` file."""
    with reading(path), h5py.File(path) as file:
        y, x = require(file, "probe_position_y_m", "ppY"), require(file, "probe_position_x_m", "ppX")
        if y.size != x.size:
            raise InputError(f"there are {x.size} x positions but {y.size} y positions")
        contents.positions_m = np.c_[numbers(y, "length", unit).ravel(), numbers(x, "length", unit).ravel()]
        if energy_ev := file.attrs.get("probe_energy_eV"):
            contents.wavelength_m = photon_wavelength_m(energy_ev * ELECTRON_VOLT_J, "probe_energy_eV")
        contents.distance_m = file.attrs.get("detector_object_distance_m") or contents.distance_m
        if (sample := find(file, "object")) is not None and (probe := find(file, "probe")) is not None:
            pixel_m = np.array([sample.attrs.get(f"pixel_{side}_m", 0) for side in ("height", "width")])
            if pixel_m.all():
                contents.frequency_pixel_per_m = 1 / (pixel_m * probe.shape[-2:])
        if contents.format == "Ptychodus" and (labels := find(file, "probe_position_indexes")) is not None:
            _pair_by_index(contents, frames_path, contents.positions_m, labels[()])


def _pair_by_index(
    contents: Contents, frames_path: Path, positions_m: np.ndarray, labels: np.ndarray
) -> None:
    """Frames that have no position were left out of the product on purpose."""
    with h5py.File(frames_path) as file:
        frame_labels = np.arange(len(contents.frames)) if (d := find(file, "indexes")) is None else d[()]
    if len(frame_labels) != len(contents.frames) or len(labels) != len(positions_m):
        raise InputError("there must be one index for each frame, and one for each position")
    values, counts = np.unique(frame_labels, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"the index {values[counts > 1][0]} is used twice among the frames")
    shared, frames, rows = np.intersect1d(frame_labels, labels, return_indices=True)
    if not len(shared):
        raise InputError("no position has the index of a frame")
    contents.positions_m = positions_m[rows[np.argsort(frames)]]
    if unplaced := len(contents.frames) - len(frames):
        log.info("%d frames have no position, and are left out", unplaced)
        contents.frames = SelectedFrames(contents.frames, np.sort(frames))
