"""CXI, the Coherent X-ray Imaging format (github.com/cxidb/CXI)."""

import logging
from pathlib import Path

import h5py
import numpy as np

from ..errors import InputError
from ..files import PathLike, replacing
from ..geometry import Geometry
from ..scan import Scan
from ..units import UNITS, Kind
from .hdf5 import HDF5Frames, find

log = logging.getLogger(__name__)

DATA = "entry_1/data_1"
DETECTOR = "entry_1/instrument_1/detector_1"
SOURCE = "entry_1/instrument_1/source_1"
SAMPLE = "entry_1/sample_1/geometry_1"

_PLANCK_TIMES_LIGHT_SPEED_J_M = 1.98644586e-25
_DEFAULT_BASIS = np.array([[0.0, -1, 0], [-1, 0, 0]])
_HAS_SIGNAL = 0x1000  # the one mask flag that is no defect


def read_cxi(
    path: Path,
    near_field: bool | None,
    focus_distance_m: float | None = None,
    wavelength_m: float | None = None,
    distance_m: float | None = None,
    detector_pixel_m: float | None = None,
) -> Scan:
    with h5py.File(path) as file:
        data = find(file, f"{DATA}/data", f"{DETECTOR}/data")
        translation = find(file, *(f"{group}/translation" for group in (DATA, SAMPLE, DETECTOR)))
        if data is None:
            raise InputError(f"not a CXI ptychography scan: there are no frames in {DATA} or {DETECTOR}")
        if translation is None:
            raise InputError(f"not a ptychography scan: there are no positions in {SAMPLE}/translation")
        frames = HDF5Frames(data)
        basis_m = _vectors(find(file, f"{DETECTOR}/basis_vectors"))
        geometry = Geometry(
            _wavelength_m(file) if wavelength_m is None else wavelength_m,
            _distance_m(file) if distance_m is None else distance_m,
            _pixel_m(file, basis_m) if detector_pixel_m is None else detector_pixel_m,
            "near" if near_field or "entry_1/ptychonb/near_field" in file else "far",
            focus_distance_m or _number(file, "entry_1/ptychonb/focus_distance"),
        )
        # The file records how the sample moved; the probe moves over it the other way.
        positions_m = -_vectors(translation) @ _detector_axes(basis_m).T
        mask = find(file, f"{DETECTOR}/mask")
        for name in ("data_dark", "dark", "qe_mask"):
            if f"{DETECTOR}/{name}" in file:
                log.warning("%s: %s/%s is not applied to the frames", path.name, DETECTOR, name)
        return Scan(
            frames, positions_m, geometry, None if mask is None else ~np.isin(mask[()], (0, _HAS_SIGNAL))
        )


def write_cxi(path: PathLike, scan: Scan, extras: dict[str, np.ndarray] | None = None) -> None:
    """Write a scan a few frames at a time."""
    geometry = scan.geometry
    with replacing(path) as scratch, h5py.File(scratch, "w") as file:
        file["cxi_version"], file["number_of_entries"] = 160, 1
        file[f"{SOURCE}/wavelength"] = geometry.wavelength_m
        file[f"{SOURCE}/energy"] = _PLANCK_TIMES_LIGHT_SPEED_J_M / geometry.wavelength_m
        file[f"{DETECTOR}/distance"] = geometry.distance_m
        file[f"{DETECTOR}/y_pixel_size"], file[f"{DETECTOR}/x_pixel_size"] = geometry.detector_pixel_m
        file[f"{DETECTOR}/basis_vectors"] = _DEFAULT_BASIS * np.array(geometry.detector_pixel_m)[:, None]
        file[f"{SAMPLE}/translation"] = -scan.positions_m @ _DEFAULT_BASIS
        if geometry.propagation == "near":
            file["entry_1/ptychonb/near_field"] = 1
        if geometry.focus_distance_m:
            file["entry_1/ptychonb/focus_distance"] = geometry.focus_distance_m
        file.update(extras or {})
        if scan.mask is not None:
            file[f"{DETECTOR}/mask"] = scan.mask.astype(np.uint32)
        data = file.create_dataset(f"{DETECTOR}/data", scan.frames.shape, scan.frames.dtype)
        data.attrs["axes"] = "translation:y:x"
        for start, block in scan.frames.blocks():
            data[start : start + len(block)] = block
        file[f"{DATA}/data"] = h5py.SoftLink(data.name)
        for group in (DATA, DETECTOR):
            file[f"{group}/translation"] = h5py.SoftLink(f"/{SAMPLE}/translation")


def _si(dataset: h5py.Dataset, kind: Kind = "length") -> np.ndarray:
    """CXI is in SI units, but some writers state others in an attribute."""
    unit = np.ravel(dataset.attrs.get("units", next(iter(UNITS[kind]))))[0]
    unit = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)
    if unit not in UNITS[kind]:
        raise InputError(f"{dataset.name} has the unknown unit {unit!r}")
    if dataset.dtype.kind not in "uif" or not dataset.size:
        raise InputError(f"{dataset.name} holds no numbers")
    return np.asarray(dataset[()], float) * UNITS[kind][unit]


def _number(file: h5py.File, name: str, kind: Kind = "length") -> float | None:
    if (dataset := find(file, name)) is None:
        return None
    if dataset.size != 1:
        raise InputError(f"{name} must be one number, but has shape {dataset.shape}")
    return _si(dataset, kind).item()


def _vectors(dataset: h5py.Dataset | None) -> np.ndarray:
    """Rows of x, y, z. cdtools stores its basis, and PyNX its translations, the other way round."""
    if dataset is None:
        return np.zeros((0, 3))
    if dataset.ndim != 2 or 3 not in dataset.shape:
        raise InputError(f"{dataset.name} must hold x, y, z vectors, but has shape {dataset.shape}")
    return _si(dataset) if dataset.shape[1] == 3 else _si(dataset).T


def _detector_axes(basis_m: np.ndarray) -> np.ndarray:
    if not len(basis_m):
        return _DEFAULT_BASIS
    lengths_m = np.linalg.norm(basis_m, axis=1, keepdims=True)
    if len(basis_m) != 2 or not lengths_m.all() or not abs(basis_m[0] @ basis_m[1]) < 0.01 * lengths_m.prod():
        raise InputError(f"{DETECTOR}/basis_vectors must be two perpendicular vectors")
    return basis_m / lengths_m


def _wavelength_m(file: h5py.File) -> float:
    if (wavelength_m := _number(file, f"{SOURCE}/wavelength")) is not None:
        return wavelength_m
    if (energy_j := _number(file, f"{SOURCE}/energy", "energy")) is None:
        raise InputError(f"no wavelength or energy in {SOURCE}: give --wavelength")
    if not 0 < energy_j < 1e-12:
        raise InputError(
            f"{SOURCE}/energy is {energy_j:g}, which is no photon's energy in joules: give --wavelength"
        )
    return _PLANCK_TIMES_LIGHT_SPEED_J_M / energy_j


def _distance_m(file: h5py.File) -> float:
    if (distance_m := _number(file, f"{DETECTOR}/distance")) is not None:
        return distance_m
    if (corner := find(file, f"{DETECTOR}/corner_position")) is None or corner.size != 3:
        raise InputError(f"no detector distance in {DETECTOR}: give --distance")
    return abs(_si(corner).flat[2])


def _pixel_m(file: h5py.File, basis_m: np.ndarray) -> tuple[float, float]:
    sizes = (_number(file, f"{DETECTOR}/{axis}_pixel_size") for axis in "yx")
    sizes_m = [size for size in sizes if size is not None] or np.linalg.norm(basis_m, axis=1).tolist()
    if not sizes_m:
        raise InputError(f"no detector pixel size in {DETECTOR}: give --detector-pixel")
    return sizes_m[0], sizes_m[-1]
