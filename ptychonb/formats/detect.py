"""Choosing a file's reader by what is in the file."""

import logging
from pathlib import Path

import h5py

from ..errors import InputError
from . import arrays, cxi, emd, empad, nexus, ptychodus, ptylab, ptypy, tiff
from .contents import Contents
from .hdf5 import linked_files
from .stacks import reading

STACK_RANKS, IMAGE_RANKS = (3, 4), (2, 3)
log = logging.getLogger(__name__)

NPY, ZIP, MATLAB = b"\x93NUMPY", b"PK\3\4", b"MATLAB"
"""What these files start with."""

HDF5_READERS = (cxi.read, ptypy.read, ptylab.read, ptychodus.read, nexus.read, emd.read)
"""Each takes an open file, and gives its `Contents`, or None if it is of another format."""
FILE_READERS = (tiff.read, empad.read)
"""The same for other files and folders, from the path and the first bytes."""
_MATLAB_HEADER_BYTES = 128


def read_contents(
    path: Path,
    dataset: str | None = None,
    frame_axis: str | None = None,
    ranks: tuple[int, ...] = STACK_RANKS,
) -> Contents:
    """What a file or folder holds. Where it has several arrays, `dataset` or their `ranks` picks one."""
    with reading(path):
        contents = _read(path, dataset, frame_axis, ranks)
    contents.files.append(path)
    return contents


def signature(path: Path) -> bytes:
    if path.exists() and not path.is_file():
        raise InputError("not a regular file")
    with path.open("rb") as stream:
        start = stream.read(_MATLAB_HEADER_BYTES)
    if start.startswith(MATLAB) and len(start) < _MATLAB_HEADER_BYTES:
        raise InputError("the file is truncated")
    return start


def _read(path: Path, dataset: str | None, axis: str | None, ranks: tuple[int, ...]) -> Contents:
    start = b"" if path.is_dir() else signature(path)
    if start and h5py.is_hdf5(path):
        with h5py.File(path) as file:
            readers = HDF5_READERS if dataset is None and axis is None and ranks == STACK_RANKS else ()
            known = next(filter(None, (read(file) for read in readers)), None)
            contents = known or arrays.read_hdf5(file, dataset, axis, ranks)
            contents.files += linked_files(file)
            return contents
    if start.startswith(ZIP):
        return arrays.read_npz(path, dataset, axis, ranks)
    if start.startswith(MATLAB):
        return arrays.read_mat(path, dataset, axis, ranks)
    contents = arrays.read_npy(path, axis) if start.startswith(NPY) else _read_images(path, start)
    if dataset is not None:
        log.warning("--dataset %s is ignored: %s data are one array, with no name", dataset, contents.format)
    if axis == "last" and not start.startswith(NPY):
        raise InputError(f"--frame-axis last has no meaning for {contents.format} data")
    return contents


def _read_images(path: Path, start: bytes) -> Contents:
    if contents := next(filter(None, (read(path, start) for read in FILE_READERS)), None):
        return contents
    kinds = "HDF5, TIFF, NumPy, MATLAB or EMPAD"
    raise InputError(f"not a ptychography scan: it is not {kinds}" if start else "the file is empty")
