"""NanoMEGAS blockfiles, .blo."""

import struct
from pathlib import Path

import numpy as np

from ..errors import InputError
from .contents import Contents
from .request import Request
from .stacks import RecordFrames

_HEADER = struct.Struct("<12x I 4x HH HH H dd I H I")
_FRAME_HEADER_BYTES = 6


def read(path: Path, start: bytes, request: Request) -> Contents | None:
    if not start.startswith(b"IMGBLO"):
        return None
    if len(start) < _HEADER.size:
        raise InputError("the file is truncated")
    header = _HEADER.unpack_from(start)
    offset, side_px, frame_turn, fast, slow, scan_turn = header[:6]
    step_x_nm, step_y_nm, voltage_v, pixels_per_m, camera_length = header[6:]
    frames = RecordFrames(path, (slow, fast, side_px, side_px), np.dtype("u1"), offset, _FRAME_HEADER_BYTES)
    contents = Contents("blockfile", frames, scan_shape=(slow, fast))
    contents.set_voltage(voltage_v)
    if step_x_nm > 0 and step_y_nm > 0:
        contents.step_m = np.array([step_y_nm, step_x_nm]) * 1e-9
    contents.detector_pixel_m = np.full(2, 1 / pixels_per_m) if pixels_per_m else None
    contents.distance_m = camera_length * 1e-4 or None
    contents.note_rotation("scan rotation in degrees", scan_turn / 100)
    contents.note_rotation("frames' rotation in degrees", frame_turn / 100)
    if b"gamma : on" in start:
        contents.caution("the camera's gamma was on, so its readings are not proportional to intensity")
    return contents
