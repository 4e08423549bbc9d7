"""Probes from arrays, and from the results of ptychonb, ptypy, PtyLab, Ptychodus and fold_slice."""

from pathlib import Path

import h5py
import numpy as np

from ..errors import InputError
from ..files import PathLike
from ..geometry import Geometry
from ..result import holds_result
from . import matlab
from .cxi import DETECTOR, SOURCE
from .detect import signature
from .hdf5 import find, is_from_matlab
from .numpy_files import NPY, ZIP
from .stacks import reading

_CXI_NAMES = [
    f"{g}/{name}" for g in (SOURCE, DETECTOR) for name in ("probe", "illumination", "data_illumination")
]


def load_probe(path: PathLike) -> np.ndarray:
    """The incoherent modes, (modes, H, W). Of a probe that varies or has several colours, the first."""
    with reading(path := Path(path)):
        probe = _read(path)
        if probe.dtype.kind not in "uifc" or probe.ndim not in (2, 3) or not probe.size:
            raise InputError(
                f"a probe has shape (H, W) or (modes, H, W), but this is {probe.dtype} {probe.shape}"
            )
        if not np.isfinite(probe).all() or not probe.any():
            raise InputError("the probe must be finite, and not zero everywhere")
        return np.ascontiguousarray(probe.reshape(-1, *probe.shape[-2:]), np.result_type(probe, np.complex64))


def stored_pixel_m(path: PathLike) -> np.ndarray | None:
    """The row and column pitch of the probe, if its file is a result of ours and it is no pupil."""
    if not h5py.is_hdf5(path):
        return None
    with reading(Path(path)), h5py.File(path) as file:
        is_ours = "format_version" in file.attrs and "pixel_size_m" in file
        return file["pixel_size_m"][()] if is_ours and "geometry/numerical_aperture" not in file else None


def is_of_other_kind(path: PathLike, geometry: Geometry) -> bool:
    """Whether the file is a result of ours with a pupil where a beam is needed, or the reverse."""
    if not h5py.is_hdf5(path):
        return False
    with reading(Path(path)), h5py.File(path) as file:
        if not (holds_result(file) and "geometry/propagation" in file):
            return False
        return (file["geometry/propagation"][()] == b"fourier") != (geometry.propagation == "fourier")


def _read(path: Path) -> np.ndarray:
    start = signature(path)
    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            return _from_hdf5(file)
    if start.startswith(NPY):
        array = np.load(path)
        return array.reshape(array.shape[-3:]) if array.ndim > 3 and max(array.shape[:-3]) == 1 else array
    if path.suffix.lower() in (".tif", ".tiff"):  # a frame through vacuum
        from tifffile import imread

        return imread(path)
    if start.startswith(ZIP):
        with np.load(path) as arrays:
            if "probe" in arrays:
                return arrays["probe"]
    if start.startswith(matlab.SIGNATURE) and "probe" in (arrays := matlab.load(path, "probe")):
        return _from_matlab(arrays["probe"].T)
    raise InputError("it is neither a .npy file nor a result with a probe in it")


def _from_hdf5(file: h5py.File) -> np.ndarray:
    storages = [f"content/probe/{name}/data" for name in file.get("content/probe", ())]  # ptypy
    if len(storages) > 1:
        raise InputError(f"it holds {len(storages)} probes: save the one you want as .npy")
    if (dataset := find(file, "probe", *storages, *_CXI_NAMES)) is None:
        raise InputError("there is no probe in it")
    probe = np.asarray(dataset[()])
    if probe.dtype.names == ("real", "imag"):
        probe = probe["real"] + 1j * probe["imag"]
    if is_from_matlab(dataset):
        return _from_matlab(probe)
    if probe.ndim == 6:  # PtyLab: wavelengths, object modes, probe modes, slices
        return probe[0, 0, :, 0]
    return probe[0] if probe.ndim == 4 else probe  # Ptychodus leads with the modes of variation


def _from_matlab(reversed_probe: np.ndarray) -> np.ndarray:
    return (reversed_probe[0] if reversed_probe.ndim == 4 else reversed_probe).swapaxes(-1, -2)
