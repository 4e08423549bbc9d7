"""NumPy's .npy and .npz files."""

import struct
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from ..errors import InputError
from .contents import Contents
from .request import Request
from .stacks import RawFrames, transposed

NPY, ZIP = b"\x93NUMPY", b"PK\3\4"
"""What these files start with."""

Header = tuple[tuple[int, ...], bool, np.dtype]
"""The shape, whether it is in Fortran order, and the type."""


def read(path: Path, start: bytes, request: Request) -> Contents | None:
    if start.startswith(ZIP):
        return _read_npz(path, request)
    if not start.startswith(NPY):
        return None
    with path.open("rb") as stream:
        return _contents(path, _header(stream), request, stream.tell())


def npz_shapes(path: Path) -> dict[str, tuple[int, ...]]:
    """The shape of each array of real numbers in the file, by its name."""
    with zipfile.ZipFile(path) as archive:
        headers = {name: _header(archive.open(name)) for name in archive.namelist() if name.endswith(".npy")}
    return {name[:-4]: shape for name, (shape, _, dtype) in headers.items() if dtype.kind in "buif"}


def _read_npz(path: Path, request: Request) -> Contents:
    name = request.choose(path, npz_shapes(path))
    with zipfile.ZipFile(path) as archive, archive.open(member := archive.getinfo(f"{name}.npy")) as stream:
        header, offset = _header(stream), stream.tell()
    if member.compress_type == zipfile.ZIP_STORED:
        with path.open("rb") as stream:  # the member's bytes follow its local header, name and extra field
            stream.seek(member.header_offset + 26)
            offset += member.header_offset + 30 + sum(struct.unpack("<HH", stream.read(4)))
        contents = _contents(path, header, request, offset)
    else:
        contents = _contents(path, header, request, offset, member.filename)
    contents.heeds += ("dataset",)
    return contents


def _header(stream: IO[bytes]) -> Header:
    if np.lib.format.read_magic(stream) == (1, 0):
        return np.lib.format.read_array_header_1_0(stream)
    return np.lib.format.read_array_header_2_0(stream)


def _contents(path: Path, header: Header, request: Request, offset: int, member: str = "") -> Contents:
    (shape, fortran, dtype), last = header, request.frame_axis == "last"
    frames = RawFrames(path, shape[::-1] if fortran else shape, dtype, last != fortran, offset, member)
    if not fortran:
        return Contents("NumPy", frames, scan_shape=frames.scan_axes, heeds=("frame_axis",))
    if len(shape) == 4:
        raise InputError("a 4-D array in Fortran order cannot be streamed: save np.ascontiguousarray of it")
    return Contents("NumPy", transposed(frames), heeds=("frame_axis",))
