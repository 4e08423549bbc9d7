"""Choosing a file's reader by what is in the file."""

from pathlib import Path

import h5py

from ..errors import InputError
from . import arrays, cxi, emd, empad, nexus, ptychodus, ptylab, ptypy
from .contents import Contents
from .hdf5 import linked_files
from .stacks import reading

STACK_RANKS, IMAGE_RANKS = (3, 4), (2, 3)

_HDF5_READERS = (cxi.read, ptypy.read, ptylab.read, ptychodus.read, nexus.read, emd.read)
_MATLAB_HEADER_BYTES = 128
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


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
    if start.startswith(b"MATLAB") and len(start) < _MATLAB_HEADER_BYTES:
        raise InputError("the file is truncated")
    return start


def _read(path: Path, dataset: str | None, axis: str | None, ranks: tuple[int, ...]) -> Contents:
    if path.is_dir() or (start := signature(path)).startswith(_TIFF_SIGNATURES):
        from . import tiff  # tifffile is slow to import

        return tiff.read_folder(path) if path.is_dir() else tiff.read_stack(path)
    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            readers = _HDF5_READERS if dataset is None and axis is None and ranks == STACK_RANKS else ()
            known = next(filter(None, (read(file) for read in readers)), None)
            contents = known or arrays.read_hdf5(file, dataset, axis, ranks)
            contents.files += linked_files(file)
            return contents
    if start.startswith(b"\x93NUMPY"):
        return arrays.read_npy(path, axis)
    if start.startswith(b"PK\3\4"):
        return arrays.read_npz(path, dataset, axis, ranks)
    if start.startswith(b"MATLAB"):
        return arrays.read_mat(path, dataset, axis, ranks)
    if path.suffix.lower() == ".raw":  # which has no header
        return empad.read_raw(path)
    if start.lstrip(b"\xef\xbb\xbf \r\n").startswith(b"<"):
        return empad.read_xml(path)
    kinds = "HDF5, TIFF, NumPy, MATLAB or EMPAD"
    raise InputError(f"not a ptychography scan: it is not {kinds}" if start else "the file is empty")
