"""Gatan DigitalMicrograph's .dm3 and .dm4. ncempy reads the tags, and the frames stream from their offset."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .calibration import Axis, calibrate, detector_leads
from .contents import Contents
from .extra import library
from .request import Request
from .stacks import RawFrames

_LENGTH_BYTES = {b"\0\0\0\3": 4, b"\0\0\0\4": 8}
_TYPES = {1: "<i2", 2: "<f4", 6: "u1", 7: "<i4", 9: "i1", 10: "<u2", 11: "<u4", 12: "<f8", 14: "u1"}
"""The real ones. A thumbnail is in colour."""

Tags = dict[str, Any]


def read(path: Path, start: bytes, request: Request) -> Contents | None:
    if (length_bytes := _LENGTH_BYTES.get(start[:4])) is None or start[4 + length_bytes :][:3].strip(b"\0"):
        return None
    if max(int.from_bytes(start[4 : 4 + length_bytes]), 16) > path.stat().st_size:
        raise InputError("the file is truncated")
    images = _images(path)
    tags = images[request.choose(path, {name: _shape(tags) for name, tags in images.items()})]
    shape, dtype = _shape(tags), np.dtype(_TYPES[tags["ImageData.DataType"]])
    if math.prod(shape) * dtype.itemsize != tags["ImageData.Data.arraySize"]:
        raise InputError(
            f"the file is truncated or damaged: its image does not have the stated shape {shape}"
        )
    names = [f"ImageData.Calibrations.Dimension.{k}" for k in range(len(shape), 0, -1)]
    axes = [Axis(tags.get(f"{name}.Scale", 1), tags.get(f"{name}.Units") or "") for name in names]
    last = request.frame_axis == "last" if request.frame_axis else _is_scan_fastest(tags, axes)
    frames = RawFrames(path, shape, dtype, last, int(tags["ImageData.Data.arrayOffset"]))
    contents = Contents(
        "DigitalMicrograph", frames, scan_shape=frames.scan_axes, heeds=("dataset", "frame_axis")
    )
    calibrate(contents, axes, last)
    contents.set_voltage(_tag(tags, "Microscope Info.Voltage"))
    slow, fast = (_tag(tags, f"4D STEM Tags.Scan shape {axis}") for axis in "YX")
    if len(shape) == 3 and slow and fast:
        contents.scan_shape = int(slow), int(fast)
    contents.note_rotation("DigiScan rotation", _tag(tags, "DigiScan.Rotation"))
    if level := tags.get("ImageData.Calibrations.Brightness.Origin"):
        contents.caution(
            f"the file puts zero intensity at {level:g}: give --dark {level:g} to apply it", "dark"
        )
    return contents


def _images(path: Path) -> dict[str, Tags]:
    """The tags of each image of real numbers, by its name."""
    # This part is under the MIT licence. The rest is under the GPL, and takes 60 MB with its pyplot.
    reader = library("ncempy.io.dm", "DigitalMicrograph", alone=True)
    try:
        # Its count of a group's tags overflows at 128, which only numbers the unnamed ones wrongly.
        with path.open("rb") as stream, np.errstate(over="ignore"):
            every = reader.fileDM(stream, on_memory=False).allTags
    except (AssertionError, IndexError, TypeError, OverflowError, MemoryError) as error:
        raise OSError(f"its tags end in {type(error).__name__}") from error
    numbered: dict[str, Tags] = {}
    for key, value in every.items():
        if match := re.fullmatch(r"\.ImageList\.(\d+)\.(.*)", key):
            numbered.setdefault(match[1], {})[match[2]] = value
    images: dict[str, Tags] = {}
    for number, tags in numbered.items():
        if tags.get("ImageData.DataType") in _TYPES:
            name = tags.get("Name") or number
            images[f"{name} {number}" if name in images else name] = tags
    return images


def _shape(tags: Tags) -> tuple[int, ...]:
    return tuple(int(n) for key, n in tags.items() if key.startswith("ImageData.Dimensions."))[::-1]


def _tag(tags: Tags, ending: str) -> float | None:
    found = (value for key, value in tags.items() if key.endswith(f".{ending}"))
    return next((float(value) for value in found if isinstance(value, np.number)), None)


def _is_scan_fastest(tags: Tags, axes: list[Axis]) -> bool:
    """Older versions keep an image of the scan for each detector pixel. Newer ones say that they do not."""
    if detector_leads(axes) or detector_leads(axes[::-1]):
        return detector_leads(axes)
    is_cube = len(axes) == 4 and tags.get("ImageTags.Meta Data.Format") == "Diffraction image"
    return is_cube and not tags.get("ImageTags.Meta Data.Data Order Swapped")
