"""Plain binary, whose layout the user states."""

import math
from pathlib import Path

from ..errors import InputError
from .contents import Contents
from .request import Request
from .stacks import RecordFrames


def read(path: Path, start: bytes, request: Request) -> Contents | None:
    if (raw := request.raw) is None:
        return None
    margins = raw.frame_header_bytes, raw.frame_footer_bytes
    record_bytes = math.prod(raw.shape[-2:]) * raw.dtype.itemsize + sum(margins)
    size = path.stat().st_size - raw.header_bytes
    scan_axes = raw.shape[:-2] or (max(size // record_bytes, 1),)
    if size != (count := math.prod(scan_axes)) * record_bytes:  # too much would mean the wrong type
        raise InputError(
            f"{count} frames of {record_bytes} bytes take {count * record_bytes}, but {size} follow the "
            "header: the file is truncated, or --raw-shape, --raw-type or a header's size is wrong"
        )
    frames = RecordFrames(path, (*scan_axes, *raw.shape[-2:]), raw.dtype, raw.header_bytes, *margins)
    return Contents("binary", frames, scan_shape=scan_axes)
