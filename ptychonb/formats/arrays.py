"""Files that are just arrays: .npy, .npz, MATLAB, and HDF5 of no known layout."""

import struct
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import IO

import h5py
import numpy as np

from ..errors import InputError
from ..scan.frames import ArrayFrames
from ..scan.scan import check_stack_shape
from .contents import Contents
from .hdf5 import datasets, require, stack_contents
from .stacks import RawFrames, transposed

_NPZ_GEOMETRY = ("wavelength_m", "distance_m", "detector_pixel_m", "positions_m", "mask", "gain")


def choose(shapes: Mapping[str, tuple[int, ...]], name: str | None, ranks: tuple[int, ...]) -> str:
    """The array of that name, or else the only one with a fitting number of axes."""
    fitting = [key for key, shape in shapes.items() if len(shape) in ranks and sum(n > 1 for n in shape) > 1]
    if name in shapes or (name is None and len(fitting) == 1):
        return name or fitting[0]
    listing = ", ".join(f"{key} {shapes[key]}" for key in (fitting or list(shapes))[:8]) or "nothing"
    if name is None and not fitting:
        raise InputError(f"not a ptychography scan: no array has {ranks[0]} axes (it holds {listing})")
    cause = "several arrays could be meant" if name is None else f"there is no array {name}"
    raise InputError(f"{cause}: name one of {listing} with --dataset, or as FILE:NAME for other flags")


def read_hdf5(file: h5py.File, name: str | None, axis: str | None, ranks: tuple[int, ...]) -> Contents:
    if name is None:
        real = {key: item.shape or () for key, item in datasets(file).items() if item.dtype.kind in "buif"}
        name = choose(real, None, ranks)
    dataset = require(file, name)
    if "MATLAB_class" not in dataset.attrs:
        return stack_contents("HDF5", dataset, axis == "last")
    contents = stack_contents("MATLAB", dataset, not _matlab_frames_last(dataset.shape[::-1], axis))
    contents.frames = transposed(contents.frames)
    return contents


def read_npy(path: Path, axis: str | None) -> Contents:
    with path.open("rb") as stream:
        shape, fortran, dtype = _header(stream)
        return _raw_contents(path, shape, fortran, dtype, axis, stream.tell())


def read_npz(path: Path, name: str | None, axis: str | None, ranks: tuple[int, ...]) -> Contents:
    with zipfile.ZipFile(path) as archive:
        members = {
            m.filename.removesuffix(".npy"): m for m in archive.infolist() if m.filename.endswith(".npy")
        }
        headers = {key: _header(archive.open(member)) for key, member in members.items()}
        real = {key: shape for key, (shape, _, dtype) in headers.items() if dtype.kind in "buif"}
        member = members[choose(real, name, ranks)]
        with archive.open(member) as stream:
            header, offset = _header(stream), stream.tell()
    if member.compress_type == zipfile.ZIP_STORED:
        with path.open("rb") as stream:  # the member's bytes follow its local header, name and extra field
            stream.seek(member.header_offset + 26)
            offset += member.header_offset + 30 + sum(struct.unpack("<HH", stream.read(4)))
        contents = _raw_contents(path, *header, axis, offset)
    else:
        contents = _raw_contents(path, *header, axis, offset, member.filename)
    with np.load(path) as arrays:
        vars(contents).update({key: arrays[key] for key in _NPZ_GEOMETRY if key in real})
    return contents


def read_mat(path: Path, name: str | None, axis: str | None, ranks: tuple[int, ...]) -> Contents:
    """MATLAB before version 7.3, whose arrays can only be read whole."""
    with matlab_reader() as reader:
        name = choose({key: shape for key, shape, _ in reader.whosmat(path)}, name, ranks)
        array = reader.loadmat(path, variable_names=[name])[name].T
    last = _matlab_frames_last(array.shape[::-1], axis)
    images = array.swapaxes(-1, -2) if last else np.moveaxis(array, (1, 0), (-2, -1))
    frames = ArrayFrames(images.reshape(-1, *images.shape[-2:]))
    check_stack_shape(frames.shape)
    return Contents("MATLAB", frames, scan_shape=images.shape[:-2])


@contextmanager
def matlab_reader() -> Iterator[ModuleType]:
    """`scipy.io`, which is slow to import, and meets a damaged file with errors that look like bugs."""
    import scipy.io

    try:
        yield scipy.io
    except (scipy.io.matlab.MatReadError, TypeError, UnboundLocalError) as error:
        raise OSError(error) from error


def _matlab_frames_last(shape: tuple[int, ...], axis: str | None) -> bool:
    """MATLAB's custom, unless only the last two axes make a square."""
    return axis == "last" if axis else len(shape) < 3 or shape[0] == shape[1] or shape[-1] != shape[-2]


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if np.lib.format.read_magic(stream) == (1, 0):
        return np.lib.format.read_array_header_1_0(stream)
    return np.lib.format.read_array_header_2_0(stream)


def _raw_contents(
    path: Path,
    shape: tuple[int, ...],
    fortran: bool,
    dtype: np.dtype,
    axis: str | None,
    offset: int,
    member: str = "",
) -> Contents:
    frames = RawFrames(
        path, shape[::-1] if fortran else shape, dtype, (axis == "last") != fortran, offset, member
    )
    if not fortran:
        return Contents("NumPy", frames, scan_shape=frames.scan_axes)
    if len(shape) == 4:
        raise InputError("a 4-D array in Fortran order cannot be streamed: save np.ascontiguousarray of it")
    return Contents("NumPy", transposed(frames))
