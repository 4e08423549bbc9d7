"""CXI, the Coherent X-ray Imaging format (github.com/cxidb/CXI), and NeXus NXcxi_ptycho, which extends it."""

from collections.abc import Mapping

import h5py
import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..files import PathLike, replacing
from ..scan import Scan
from ..units import PLANCK_TIMES_LIGHT_SPEED_J_M, photon_wavelength_m
from .contents import Contents
from .hdf5 import add_mask, find, image, number, numbers, pair, stack_contents, text
from .nexus import add_pixel_masks

DATA = "entry_1/data_1"
INSTRUMENT = "entry_1/instrument_1"
DETECTOR = f"{INSTRUMENT}/detector_1"
SOURCE = f"{INSTRUMENT}/source_1"
SAMPLE = "entry_1/sample_1/geometry_1"
EXTENSION = "entry_1/ptychonb"  # what CXI has no place for

_DEFAULT_BASIS = np.array([[0.0, -1, 0], [-1, 0, 0]])
_HAS_SIGNAL = 0x1000  # the one mask flag that is no defect


def read(file: h5py.File) -> Contents | None:
    if "entry_1" not in file:
        return None
    data = find(file, f"{DATA}/data", f"{DETECTOR}/data", "data_1/data", "entry_1/data/data")
    if data is None:
        raise InputError(f"not a ptychography scan: there are no frames in {DATA} or {DETECTOR}")
    if data.ndim < 3:
        raise InputError(f"not a ptychography scan: {data.name} has shape {data.shape}, and is no stack")
    is_nexus = text(find(file, "entry_1/definition")).startswith("NX") or "entry_1/data/data" in file
    contents = stack_contents("NeXus" if is_nexus else "CXI", data)
    with contents.stating("positions_m"):
        contents.positions_m = read_positions_m(file)
    with contents.stating("wavelength_m"):
        contents.wavelength_m = _wavelength_m(file, is_nexus)
    with contents.stating("distance_m"):
        contents.distance_m = _distance_m(file)
    with contents.stating("detector_pixel_m"):
        contents.detector_pixel_m = _pixel_m(file)
    if (mask := find(file, f"{DETECTOR}/mask")) is not None:
        add_mask(contents, [mask], lambda flags: (flags != 0) & (flags != _HAS_SIGNAL))
    add_pixel_masks(contents, file, DETECTOR)
    contents.dark = image(file, *(f"{DETECTOR}/{name}" for name in ("data_dark", "dark", "darkfield")))
    contents.gain = image(file, f"{DETECTOR}/qe_mask")
    if f"{DETECTOR}/flatfield" in file:  # some writers mean a response, and some its inverse
        contents.doubts["gain"] = f"{DETECTOR}/flatfield is not applied"
    propagation = text(find(file, f"{EXTENSION}/propagation"))
    contents.near_field = propagation == "near"
    contents.focus_distance_m = number(file, f"{EXTENSION}/focus_distance")
    if propagation == "fourier":
        contents.directions = contents.positions_m
        contents.numerical_aperture = number(file, f"{EXTENSION}/numerical_aperture", kind=None)
    return contents


def write_cxi(path: PathLike, scan: Scan, extras: Mapping[str, ArrayLike] | None = None) -> None:
    """Write a scan a few frames at a time. `extras` are further datasets, by their paths in the file."""
    geometry = scan.geometry
    values = {
        "cxi_version": 160,
        "number_of_entries": 1,
        f"{SOURCE}/wavelength": geometry.wavelength_m,
        f"{SOURCE}/energy": PLANCK_TIMES_LIGHT_SPEED_J_M / geometry.wavelength_m,
        f"{DETECTOR}/distance": geometry.distance_m,
        f"{DETECTOR}/y_pixel_size": geometry.detector_pixel_m[0],
        f"{DETECTOR}/x_pixel_size": geometry.detector_pixel_m[1],
        f"{DETECTOR}/basis_vectors": _DEFAULT_BASIS * np.array(geometry.detector_pixel_m)[:, None],
        f"{DETECTOR}/mask": None if scan.mask is None else scan.mask.astype(np.uint32),
        f"{DETECTOR}/qe_mask": scan.gain,
        f"{SAMPLE}/translation": -scan.positions_m @ _DEFAULT_BASIS,
        f"{EXTENSION}/propagation": geometry.propagation,
        f"{EXTENSION}/focus_distance": geometry.focus_distance_m,
        f"{EXTENSION}/numerical_aperture": geometry.numerical_aperture,
        **(extras or {}),
    }
    # Through a Python stream, a full disk is an ordinary OSError.
    with replacing(path) as scratch, scratch.open("w+b") as stream, h5py.File(stream, "w") as file:
        file.update({name: value for name, value in values.items() if value is not None})
        data = file.create_dataset(f"{DETECTOR}/data", scan.frames.shape, scan.frames.dtype)
        data.attrs["axes"] = "translation:y:x"
        for start, block in scan.frames.blocks():
            data[start : start + len(block)] = block
        file[f"{DATA}/data"] = h5py.SoftLink(data.name)
        for group in (DATA, DETECTOR):
            file[f"{group}/translation"] = h5py.SoftLink(f"/{SAMPLE}/translation")


def read_positions_m(file: h5py.File) -> np.ndarray:
    groups = (DATA, SAMPLE, DETECTOR, "data_1", "sample_1/geometry_1")
    if (translation := find(file, *(f"{group}/translation" for group in groups))) is not None:
        translations_m = _vectors_m(translation)
    else:
        x, y = (find(file, f"entry_1/data/{a}", f"entry_1/sample_1/transformations/{a}") for a in "xy")
        if x is None or y is None or x.size != y.size:
            raise InputError(f"there are no positions in {SAMPLE}/translation")
        translations_m = np.c_[numbers(x, "length").ravel(), numbers(y, "length").ravel(), np.zeros(x.size)]
    basis_m = _basis_m(file)
    axes = _DEFAULT_BASIS if basis_m is None else basis_m / np.linalg.norm(basis_m, axis=1, keepdims=True)
    return translations_m @ -axes.T  # the file records how the sample moved; the probe moves the other way


def _vectors_m(dataset: h5py.Dataset) -> np.ndarray:
    """Rows of x, y, z. cdtools stores its basis, and PyNX its translations, the other way round."""
    values = numbers(dataset, "length")
    if values.ndim == 2 and len(values) == 3 != values.shape[1]:
        return values.T
    if values.shape[-1:] != (3,):
        raise InputError(f"{dataset.name} must hold x, y, z vectors, but has shape {dataset.shape}")
    return values.reshape(-1, 3)


def _basis_m(file: h5py.File) -> np.ndarray | None:
    if (dataset := find(file, f"{DETECTOR}/basis_vectors")) is None:
        return None
    basis_m = _vectors_m(dataset)
    if len(basis_m) != 2 or not abs(basis_m[0] @ basis_m[1]) < 0.01 * np.linalg.norm(basis_m, axis=1).prod():
        raise InputError(f"{dataset.name} must be two perpendicular vectors")
    return basis_m


def _wavelength_m(file: h5py.File, is_nexus: bool) -> float | None:
    if wavelength_m := number(file, f"{SOURCE}/wavelength"):
        return wavelength_m
    names = [f"{INSTRUMENT}/beam_1/{name}" for name in ("energy", "incident_beam_energy", "incident_energy")]
    if not is_nexus:  # where the source's energy is the accelerator's
        names.insert(0, f"{SOURCE}/energy")
    energy_j = number(file, *names, kind="energy")
    return None if energy_j is None else photon_wavelength_m(energy_j, "the file's energy")


def _distance_m(file: h5py.File) -> float | None:
    distance_m = number(file, f"{DETECTOR}/distance")
    if distance_m is None and (corner := find(file, f"{DETECTOR}/corner_position")) is not None:
        return abs(_vectors_m(corner)[0, 2])
    return distance_m


def _pixel_m(file: h5py.File) -> np.ndarray | None:
    for group in (DETECTOR, f"{INSTRUMENT}/detector"):  # the second is in drafts of the NeXus layout
        if (pixel_m := pair(file, group + "/{}_pixel_size")) is not None:
            return pixel_m
    return None if (basis_m := _basis_m(file)) is None else np.linalg.norm(basis_m, axis=1)
