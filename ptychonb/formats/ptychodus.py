"""Ptychodus and fold_slice, which keep frames in one file and positions in another beside it."""

import logging
from pathlib import Path

import h5py
import numpy as np

from ..errors import InputError
from ..result import Result
from ..scan.frames import SelectedFrames
from ..units import ELECTRON_VOLT_J, PLANCK_TIMES_LIGHT_SPEED_J_M
from .contents import Contents
from .hdf5 import add_mask, attribute, find, is_from_matlab, number, numbers, require, stack_contents

log = logging.getLogger(__name__)

_PRODUCTS = ("product-in.h5", "product.h5", "product-out.h5")
_SHORTEST_IN_ANGSTROMS = 1e-3  # as metres it is beyond the terahertz, and as angstroms below any electron's
_SAME_PIXEL = 0.01  # relative: more than rounding, and less than a crop or bin


def read(file: h5py.File) -> Contents | None:
    if (data := find(file, "patterns", "dp")) is None:
        if has_positions(file):
            raise InputError(
                "it holds positions but no frames: open the frames, and give this as --positions"
            )
        return None
    if is_from_matlab(data):  # a workspace that happens to use the name
        return None
    contents = stack_contents("Ptychodus" if "patterns" in file else "fold_slice", data)
    contents.detector_pixel_m = _pixel_m(data, "detector_pixel")
    if (mask := find(file, "bad_pixels")) is not None:
        add_mask(contents, [mask], lambda bad: bad != 0)
    _note_photon_counts(contents, file)
    return contents


def has_positions(file: h5py.File) -> bool:
    return "probe_position_x_m" in file or "ppX" in file


def companion(path: Path, contents: Contents) -> Path | None:
    """The file of positions that these programs write beside the frames."""
    names = {"Ptychodus": _PRODUCTS, "fold_slice": (path.name.replace("_dp.", "_para."), *_PRODUCTS)}
    others = (path.with_name(name) for name in names.get(contents.format, ()))
    return next((other for other in others if other != path and other.is_file()), None)


def stated_unit(file: h5py.File) -> str | None:
    """The unit of its lengths, if that shows. fold_slice has metres for X-rays, angstroms for electrons."""
    if "ppX" not in file:
        return "m"
    wavelength = number(file, "lambda", kind=None)
    return ("A" if wavelength > _SHORTEST_IN_ANGSTROMS else "m") if wavelength else None


def add_geometry(contents: Contents, file: h5py.File, unit: str) -> None:
    """From a Ptychodus product, or from a fold_slice `_para` file whose lengths are in `unit`."""
    if "ppX" in file:
        contents.wavelength_m = number(file, "lambda", unit=stated_unit(file) or "") or contents.wavelength_m
        if pixel_m := number(file, "dx", unit=unit):
            contents.frequency_pixel_per_m = 1 / (pixel_m * np.array(contents.frames.shape[1:]))
        return
    if energy_ev := attribute(file, "photon_energy_eV", "probe_energy_eV"):
        contents.set_energy(energy_ev * ELECTRON_VOLT_J, "the product's energy")
    contents.distance_m = attribute(file, "detector_object_distance_m") or contents.distance_m
    contents.near_field = attribute(file, "far_field") == 0
    focus_m = attribute(file, "focus_object_distance_m") or 0  # negative upstream
    contents.focus_distance_m = -focus_m if focus_m < 0 else None
    if focus_m > 0:
        contents.doubts["focus_distance_m"] = "a focus downstream of the sample cannot be modelled"
    if tilt_deg := attribute(file, "tilt_angle_deg"):
        contents.caution(f"the sample's tilt_angle_deg of {tilt_deg:g} is not modelled")
    _note_photon_counts(contents, file)
    object_pixel_m, probe = _pixel_m(find(file, "object"), "pixel"), find(file, "probe")
    if object_pixel_m is not None and probe is not None:
        _add_object_pixel(contents, object_pixel_m, probe.shape[-2:])


def _add_object_pixel(contents: Contents, pixel_m: np.ndarray, probe_shape: tuple[int, ...]) -> None:
    pitch_m, distance_m = contents.detector_pixel_m, contents.distance_m
    if contents.near_field:
        if pitch_m is None and distance_m:
            contents.detector_pixel_m = pixel_m * (1 + distance_m / (contents.focus_distance_m or np.inf))
        return
    contents.frequency_pixel_per_m = frequency_per_m = 1 / (pixel_m * probe_shape)
    if pitch_m is not None and distance_m and contents.wavelength_m:
        ratio = frequency_per_m * contents.wavelength_m * distance_m / pitch_m
        if np.abs(ratio - 1).max() > _SAME_PIXEL:
            contents.caution(
                f"the product's object pixel needs detector pixels {ratio.mean():.3g} times as wide as "
                "those that the frames state, which are used",
                *("detector_pixel", "angular_pixel", "distance"),
            )


def add_positions(contents: Contents, file: h5py.File, unit: str, frames_path: Path) -> None:
    """From a product or a `_para` file. Ptychodus's are paired with the frames by their indexes."""
    y, x = require(file, "probe_position_y_m", "ppY"), require(file, "probe_position_x_m", "ppX")
    if y.size != x.size:
        raise InputError(f"there are {x.size} x positions but {y.size} y positions")
    contents.positions_m = np.c_[numbers(y, "length", unit).ravel(), numbers(x, "length", unit).ravel()]
    if contents.format == "Ptychodus" and (labels := find(file, "probe_position_indexes")) is not None:
        with h5py.File(frames_path) as frames:
            indexes = find(frames, "indexes")
            frame_labels = np.arange(len(contents.frames)) if indexes is None else indexes[()]
        _pair_by_index(contents, frame_labels, contents.positions_m, labels[()])


def _pair_by_index(
    contents: Contents, frame_labels: np.ndarray, positions_m: np.ndarray, labels: np.ndarray
) -> None:
    """As Ptychodus does: average positions that share an index, interpolate gaps, and never extrapolate."""
    if len(frame_labels) != len(contents.frames) or len(labels) != len(positions_m):
        raise InputError("there must be one index for each frame, and one for each position")
    values, counts = np.unique(frame_labels, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"the index {values[counts > 1][0]} is used twice among the frames")
    known, groups, counts = np.unique(labels, return_inverse=True, return_counts=True)
    if not len(frames := np.flatnonzero((known[0] <= frame_labels) & (frame_labels <= known[-1]))):
        raise InputError("no position has the index of a frame")
    means_m = [np.bincount(groups, column) / counts for column in positions_m.T]
    contents.positions_m = np.stack([np.interp(frame_labels[frames], known, m) for m in means_m], axis=1)
    if between := np.isin(frame_labels[frames], known, invert=True).sum():
        log.info("%d frames have their positions interpolated", between)
    if unplaced := len(contents.frames) - len(frames):
        log.info("%d frames have no position, and are left out", unplaced)
        contents.frames = SelectedFrames(contents.frames, frames)


def _pixel_m(dataset: h5py.Dataset | None, prefix: str) -> np.ndarray | None:
    pixel_m = np.array([attribute(dataset, f"{prefix}_{side}_m") or 0 for side in ("height", "width")])
    return pixel_m if pixel_m.all() else None


def _note_photon_counts(contents: Contents, file: h5py.File) -> None:
    if (counts := find(file, "probe_photon_counts")) is not None and counts.size:
        contents.note_monitor("probe_photon_counts", numbers(counts))


def write_product(path: Path, result: Result) -> None:
    """Ptychodus places the probe's middle, measured from the object's. A middle is (side - 1) / 2."""
    geometry, pixel_m = result.geometry, result.pixel_size_m
    if geometry.propagation == "fourier":
        raise InputError("Ptychodus has no model for Fourier ptychography")
    middles_px = result.positions_px + np.subtract(result.probe.shape[1:], result.object.shape) / 2
    y_m, x_m = (middles_px * pixel_m).T
    energy_ev = PLANCK_TIMES_LIGHT_SPEED_J_M / geometry.wavelength_m / ELECTRON_VOLT_J
    with path.open("w+b") as stream, h5py.File(stream, "w") as file:
        file.attrs.update(name="ptychonb", comments="", exposure_time_s=0.0)
        file.attrs.update(photon_energy_eV=energy_ev, probe_energy_eV=energy_ev)  # its name before 1.7
        file.attrs["probe_photon_count"] = float(np.sum(np.abs(result.probe) ** 2))
        file.attrs["detector_object_distance_m"] = geometry.distance_m
        file.attrs["focus_object_distance_m"] = -(geometry.focus_distance_m or 0.0)
        file.attrs["far_field"] = geometry.propagation == "far"
        layers = result.object[None] if result.slices is None else result.slices
        spacings_m = np.full(len(layers) - 1, result.slice_spacing_m or 0.0)
        file.update(probe=result.probe[None], object=layers, object_layer_spacing_m=spacings_m)
        file.update(
            probe_position_indexes=np.arange(len(x_m)), probe_position_x_m=x_m, probe_position_y_m=y_m
        )
        file.update(loss_epochs=1 + np.arange(len(result.misfit)), loss_values=result.misfit)
        for name in ("probe", "object"):
            file[name].attrs.update(pixel_height_m=pixel_m[0], pixel_width_m=pixel_m[1])
        file["object"].attrs.update(center_x_m=0.0, center_y_m=0.0)
