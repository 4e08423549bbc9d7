"""CXI, the Coherent X-ray Imaging format (github.com/cxidb/CXI), and NeXus NXcxi_ptycho, which extends it."""

import re
from collections.abc import Mapping

import h5py
import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..files import PathLike, replacing
from ..scan import Scan
from ..units import PLANCK_TIMES_LIGHT_SPEED_J_M
from .contents import Contents
from .hdf5 import add_mask, find, image, number, numbers, pair, stack_contents, text
from .nexus import add_pixel_masks, is_electron_source
from .stacks import natural_key

DATA = "entry_1/data_1"
INSTRUMENT = "entry_1/instrument_1"
DETECTOR = f"{INSTRUMENT}/detector_1"
SOURCE = f"{INSTRUMENT}/source_1"
SAMPLE = "entry_1/sample_1/geometry_1"
EXTENSION = "entry_1/ptychonb"  # what CXI has no place for

_DEFAULT_BASIS = np.array([[0.0, -1, 0], [-1, 0, 0]])
_HAS_SIGNAL = 0x1000  # the one mask flag that is no defect
_UNTILTED = 0.1  # the tangent of a tilt that shortens the image by half a percent
_PERPENDICULAR = 0.01  # the largest cosine between the detector's axes


def read(file: h5py.File) -> Contents | None:
    if "entry_1" not in file or (data := find_frames(file)) is None:
        return None
    if data.ndim < 3:
        raise InputError(f"not a ptychography scan: {data.name} has shape {data.shape}, and is no stack")
    is_nexus = text(find(file, "entry_1/definition")).startswith("NX") or "entry_1/data/data" in file
    contents, detector = stack_contents("NeXus" if is_nexus else "CXI", data), _detector(file)
    with contents.stating("positions_m"):
        contents.positions_m = read_positions_m(file)
    with contents.stating("wavelength_m"):
        _add_wavelength(contents, file, is_nexus)
    with contents.stating("distance_m"):
        contents.distance_m = _distance_m(file, detector)
    with contents.stating("detector_pixel_m"):
        contents.detector_pixel_m = _pixel_m(file, detector)
    if (mask := find(file, f"{detector}/mask")) is not None:
        add_mask(contents, [mask], lambda flags: (flags != 0) & (flags != _HAS_SIGNAL))
    add_pixel_masks(contents, file, detector)
    contents.dark = image(file, *(f"{detector}/{name}" for name in ("data_dark", "dark", "darkfield")))
    contents.gain = image(file, f"{detector}/qe_mask")
    _note_what_is_not_applied(contents, file, detector)
    propagation = text(find(file, f"{EXTENSION}/propagation"))
    contents.near_field = propagation == "near"
    contents.focus_distance_m = number(file, f"{EXTENSION}/focus_distance")
    if propagation == "fourier":
        contents.directions = contents.positions_m
        contents.numerical_aperture = number(file, f"{EXTENSION}/numerical_aperture", kind=None)
        contents.led_height_m = number(file, f"{EXTENSION}/led_height")
    return contents


def find_frames(file: h5py.File) -> h5py.Dataset | None:
    detectors = [f"{group}/data" for group in _numbered(file, INSTRUMENT, "detector")]
    return find(file, f"{DATA}/data", *detectors, "data_1/data", "entry_1/data/data")


def _numbered(file: h5py.File, parent: str, kind: str) -> list[str]:
    """Such as sample_1 and sample_3, in order, and then a plain sample."""
    names = [name for name in file.get(parent, ()) if re.fullmatch(rf"{kind}(_\d+)?", name)]
    return [f"{parent}/{name}" for name in sorted(names, key=lambda name: (name == kind, natural_key(name)))]


def _detector(file: h5py.File) -> str:
    """The path of the detector whose frames are the scan's."""
    groups, data = _numbered(file, INSTRUMENT, "detector"), find_frames(file)
    owners = [group for group in groups if data is not None and file.get(f"{group}/data") == data]
    return (owners or groups or [DETECTOR])[0]


def _geometries(file: h5py.File) -> list[str]:
    return [
        group
        for sample in _numbered(file, "entry_1", "sample")
        for group in _numbered(file, sample, "geometry")
    ]


def _note_what_is_not_applied(contents: Contents, file: h5py.File, detector: str) -> None:
    # Some writers mean the response by a flat field, and some its inverse.
    if contents.gain is None and f"{detector}/flatfield" in file:
        contents.caution(
            f"{detector}/flatfield is not applied: "
            "if it is the detector's response, give it as --gain FILE:NAME",
            "gain",
        )
    if "entry_2" in file:
        contents.caution("the file has further entries, but only entry_1 is read")
    for name in (f"{DATA}/intensities", f"{DATA}/monitor", f"{INSTRUMENT}/monitor/data"):
        if isinstance(monitor := file.get(name), h5py.Dataset) and monitor.dtype.kind in "uif":
            contents.note_monitor(name, np.asarray(monitor[()], float))
    for name in (f"{group}/surface_normal" for group in _geometries(file)):
        normal = np.ravel(file[name][()]) if isinstance(file.get(name), h5py.Dataset) else np.zeros(0)
        if normal.size == 3 and np.hypot(*normal[:2]) > _UNTILTED * abs(normal[2]):
            contents.caution(f"the sample is tilted by {name}, which is not modelled")


def write_cxi(path: PathLike, scan: Scan, extras: Mapping[str, ArrayLike] | None = None) -> None:
    """Write a scan a few frames at a time. `extras` are further datasets, by their paths in the file."""
    geometry = scan.geometry
    values = {
        "cxi_version": 160,
        "number_of_entries": 1,
        f"{INSTRUMENT}/name": "ptychonb",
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
        f"{EXTENSION}/led_height": geometry.led_height_m,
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
    """(N, 2) row and column of the probe."""
    samples = [d for group in _geometries(file) if (d := find(file, f"{group}/translation")) is not None]
    samples = [dataset for dataset in samples if dataset.size > 3] or samples  # others stand still
    if (translation := find(file, f"{DATA}/translation")) is None and samples:
        translation = samples[0]
        others = [d.name for d in samples[1:] if not np.array_equal(d[()], translation[()])]
        if others and translation != file.get(f"{SAMPLE}/translation"):
            raise InputError(f"{translation.name} and {others[0]} could both be the positions")
    if translation is None:
        groups = [_detector(file), "data_1", "sample_1/geometry_1"]
        translation = find(file, *(f"{group}/translation" for group in groups))
    if translation is not None:
        return probe_positions_m(translation, file)
    groups = ["entry_1/data", *(f"{name}/transformations" for name in _numbered(file, "entry_1", "sample"))]
    x, y = (find(file, *(f"{group}/{axis}" for group in groups)) for axis in "xy")
    if x is None or y is None or x.size != y.size:
        raise InputError(f"there are no positions in {SAMPLE}/translation")
    x_m, y_m = (numbers(axis, "length").ravel() for axis in (x, y))
    return _on_frames(np.c_[x_m, y_m, np.zeros(x.size)], file)


def probe_positions_m(translation: h5py.Dataset, file: h5py.File) -> np.ndarray:
    return _on_frames(_vectors_m(translation), file)


def _on_frames(translations_m: np.ndarray, file: h5py.File) -> np.ndarray:
    basis_m = _basis_m(file, _detector(file))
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


def _basis_m(file: h5py.File, detector: str) -> np.ndarray | None:
    if (dataset := find(file, f"{detector}/basis_vectors")) is None:
        return None
    basis_m = _vectors_m(dataset)
    area_m2 = np.linalg.norm(basis_m, axis=1).prod()
    if len(basis_m) != 2 or not abs(basis_m[0] @ basis_m[1]) < _PERPENDICULAR * area_m2:
        raise InputError(f"{dataset.name} must be two perpendicular vectors")
    return basis_m


def _add_wavelength(contents: Contents, file: h5py.File, is_nexus: bool) -> None:
    sources, beams = (_numbered(file, INSTRUMENT, kind) for kind in ("source", "beam"))
    contents.is_electrons = is_electron_source(file, *sources)
    names = [f"{group}/wavelength" for group in sources] + [f"{group}/incident_wavelength" for group in beams]
    if wavelength_m := number(file, *names):
        contents.wavelength_m = wavelength_m
        return
    names = [] if is_nexus else [f"{group}/energy" for group in sources]  # in NeXus it is the accelerator's
    names += [
        f"{group}/{name}" for group in beams for name in ("energy", "incident_beam_energy", "incident_energy")
    ]
    contents.set_energy(number(file, *names, kind="energy"), "the file's energy")


def _distance_m(file: h5py.File, detector: str) -> float | None:
    distance_m = number(file, f"{detector}/distance")
    if distance_m is None and (corner := find(file, f"{detector}/corner_position")) is not None:
        return abs(_vectors_m(corner)[0, 2])
    return distance_m


def _pixel_m(file: h5py.File, detector: str) -> np.ndarray | None:
    for group in (detector, f"{INSTRUMENT}/detector"):  # the second is in drafts of the NeXus layout
        if (pixel_m := pair(file, group + "/{}_pixel_size")) is not None:
            return pixel_m
    return None if (basis_m := _basis_m(file, detector)) is None else np.linalg.norm(basis_m, axis=1)
