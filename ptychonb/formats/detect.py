"""Choosing a file's reader by what is in the file."""

import logging
from pathlib import Path

import h5py

from ..errors import InputError
from ..result import holds_result
from . import (
    binary,
    blockfile,
    cxi,
    dectris,
    digital_micrograph,
    edf_cbf,
    emd,
    empad,
    folders,
    hyperspy,
    matlab,
    merlin,
    mrc,
    numpy_files,
    pictures,
    plain,
    ptychodus,
    ptylab,
    ptypy,
    tiff,
    zspy,
)
from .contents import Contents
from .hdf5 import find, linked_files, real_shapes, require
from .request import Request
from .small_arrays import small_arrays
from .stacks import reading

log = logging.getLogger(__name__)

HDF5_READERS = (cxi.read, ptypy.read, ptylab.read, ptychodus.read, dectris.read, emd.read)
"""Each takes an open file, and gives its `Contents`, or None if it is of another format."""
DATASET_READERS = (hyperspy.read, emd.read_dataset)
"""The same from one dataset, for formats that calibrate each of their arrays."""
FILE_READERS = (
    binary.read,
    zspy.read,
    numpy_files.read,
    ptylab.read_matlab,
    matlab.read,
    tiff.read,
    merlin.read,
    digital_micrograph.read,
    blockfile.read,
    pictures.read,
    edf_cbf.read,
    mrc.read,
    empad.read,
)
"""The same for other files, from the path, the first bytes and the `Request`."""

_START_BYTES = 1024


def read_contents(path: Path, request: Request = Request()) -> Contents:
    """What a file or folder holds."""
    with reading(path):
        contents = _read(path, request)
        if request.dataset is not None and "dataset" not in contents.heeds:
            log.warning(
                "--dataset %s is ignored: %s data are one array, with no name",
                request.dataset,
                contents.format,
            )
        if request.frame_axis == "last" and "frame_axis" not in contents.heeds:
            raise InputError(f"--frame-axis last has no meaning for {contents.format} data")
    contents.files.append(path)
    return contents


def signature(path: Path) -> bytes:
    """The first bytes of a file."""
    if path.exists() and not path.is_file():
        raise InputError("not a regular file")
    with path.open("rb") as stream:
        start = stream.read(_START_BYTES)
    if start.startswith(matlab.SIGNATURE) and len(start) < matlab.HEADER_BYTES:
        raise InputError("the file is truncated")
    return start


def _read(path: Path, request: Request) -> Contents:
    if path.is_dir():
        return zspy.read(path, b"", request) or folders.read(path, request, _read)
    if not (start := signature(path)):
        raise InputError("the file is empty")
    if request.raw is None and h5py.is_hdf5(path):
        with h5py.File(path) as file:
            contents = _read_hdf5(file, request)
            contents.files += linked_files(file)
    elif known := next(filter(None, (read(path, start, request) for read in FILE_READERS)), None):
        contents = known
    else:
        raise InputError(
            "not a ptychography scan in any known format: for plain binary, give --raw-shape and --raw-type"
        )
    has_named_arrays = contents.format in ("HDF5", "MATLAB", "NumPy") and "dataset" in contents.heeds
    if has_named_arrays and not request.is_image:
        with small_arrays(path, start) as file:
            plain.add_stated_values(contents, file)
    return contents


def _read_hdf5(file: h5py.File, request: Request) -> Contents:
    is_plain = request.dataset or request.frame_axis or request.is_image
    if holds_result(file) and not is_plain:
        raise InputError("it is a result, not a scan: `ptychonb view` draws it")
    if known := next(filter(None, (read(file) for read in HDF5_READERS if not is_plain)), None):
        return known
    name = request.dataset
    dataset = find(file, name, f"{name}/data") if name else None  # by any of its links, or by its group
    if dataset is None:
        dataset = require(file, request.choose(Path(file.filename), real_shapes(file)))
    known = next(filter(None, (read(dataset) for read in DATASET_READERS if not request.frame_axis)), None)
    contents = known or plain.read(dataset, request.frame_axis)
    contents.heeds = ("dataset", "frame_axis")
    return contents
