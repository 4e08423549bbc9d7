"""MRC stacks, with the _info.txt that Direct Electron's cameras write beside a _movie.mrc."""

import warnings
from pathlib import Path

import numpy as np

from ..errors import InputError
from .calibration import Axis, calibrate
from .contents import Contents
from .extra import library
from .request import Request
from .stacks import RawFrames
from .tables import read_settings

_HEADER_BYTES = 1024
_VOLUME_STACKS = range(401, 631)  # space groups that mark a 4-D array


def read(path: Path, start: bytes, request: Request) -> Contents | None:
    if start[208:211] != b"MAP" and path.suffix.lower() not in (".mrc", ".mrcs"):  # old files have no mark
        return None
    mrcfile = library("mrcfile", "MRC")
    with (
        warnings.catch_warnings(action="ignore"),
        mrcfile.open(path, header_only=True, permissive=True) as file,
    ):
        header = file.header
    dtype = mrcfile.utils.data_dtype_from_header(header)
    if dtype == np.int8 and not header.dmin < 0:  # cameras count from 0 to 255, whatever the standard says
        dtype = np.dtype("u1")
    count, rows, cols, fast = int(header.nz), int(header.ny), int(header.nx), int(header.mz)
    is_raster = int(header.ispg) in _VOLUME_STACKS and fast > 0 and count % fast == 0
    scan_axes = (count // fast, fast) if is_raster else (count,)
    if header.nsymbt < 0 or int(header.maps) not in (0, 3):
        raise InputError("the header is damaged, or the frames are not the file's sections")
    frames = RawFrames(path, (*scan_axes, rows, cols), dtype, offset=_HEADER_BYTES + int(header.nsymbt))
    contents = Contents(
        "MRC", frames, scan_shape=scan_axes, is_electrons=True, is_transposed=header.mapc == 2
    )
    info = path.with_name(path.name.removesuffix("_movie.mrc") + "_info.txt")
    if info.is_file():
        _add_info(contents, read_settings(info, "="))
        contents.files.append(info)
    return contents


def _add_info(contents: Contents, info: dict[str, str]) -> None:
    def value(key: str) -> float:
        return max(float(info.get(key) or 0), 0)  # -1 stands for unknown

    contents.set_voltage(value("Instrument Accelerating Voltage (V)"))
    if info.get("Scan - Enable") != "Enable":
        return
    scan = [Axis(value(f"Specimen Pixel Size {axis} (nanometers)"), "nm") for axis in "YX"]
    detector = [Axis(value(f"Diffraction Pixel Size {axis}"), "1/nm") for axis in "YX"]
    calibrate(contents, [axis if axis.step else Axis(0, "") for axis in scan + detector])
    prefix = "Scan - ROI " if info.get("Scan - ROI Enable") == "Enable" else "Scan - "
    if (kind := info.get(f"{prefix}Type", "Raster")) != "Raster":
        contents.step_m = None
        contents.doubts["positions_m"] = f"the scan is of the type {kind}, and no raster"
    elif all(shape := tuple(int(value(f"{prefix}Size {axis}")) for axis in "YX")):
        contents.scan_shape = shape
    contents.note_rotation("scan rotation", float(info.get("Scan - Rotation") or 0))
    for key, setting in info.items():
        is_mirror = key.startswith(("Scan - Flip", "Image Processing - Flip", "Image Processing - Rotation"))
        if is_mirror and setting not in ("Disable", "None"):
            contents.caution(
                f"{key} is {setting}, which is not undone: see --scan-axes", "scan_axes", "orientation"
            )
