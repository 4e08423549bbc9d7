"""Quantum Detectors' Merlin: frames in .mib files, and the acquisition's settings in a .hdr file."""

import logging
import re
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..scan.frames import JoinedFrames
from .contents import Contents
from .request import Request
from .stacks import RecordFrames, natural_key, reading
from .tables import read_settings

log = logging.getLogger(__name__)

_TYPES = {"U08": ">u1", "U16": ">u2", "U32": ">u4"}
_TIMED_FRAMES = 4200  # two lines of the longest usual scan, 2048 points and some flyback
_CLEAR_PAUSE = 5  # times the largest jitter within a line, which chance hardly reaches


def read(path: Path, start: bytes, request: Request) -> Contents | None:
    if start.startswith(b"HDR,"):
        header, files = path, _frame_files(path)
    elif start.startswith(b"MQ1,"):
        header, files = path.with_suffix(".hdr"), [path]
    else:
        return None
    parts = [_frames(file) for file in files]
    contents = Contents("Merlin", parts[0] if len(parts) == 1 else JoinedFrames(parts), files=files)
    contents.is_electrons, count, settings = True, len(contents.frames), {}
    if header.is_file():
        settings = read_settings(header, ":\t")
        contents.files.append(header)
    slow, fast, promised, per_trigger = (
        int(settings.get(key) or 0)
        for key in ("ScanY", "ScanX", "Frames in Acquisition (Number)", "Frames per Trigger (Number)")
    )
    if (promised := max(promised, slow * fast)) > count:
        contents.doubts["frames"] = f"it is truncated: {header.name} promises {promised} frames, not {count}"
    if slow * fast > 1:
        contents.scan_shape = slow, fast
    elif 1 < per_trigger < count and count % per_trigger == 0:
        contents.scan_shape = count // per_trigger, per_trigger
    elif not request.is_image and (line := _line_length(files[0], len(parts[0]))) and count % line == 0:
        log.info("the frames' times show lines of %d frames", line)
        contents.scan_shape = count // line, line
    return contents


def _frame_files(header: Path) -> list[Path]:
    """An acquisition is one file, or is split into numbered ones."""
    if (whole := header.with_suffix(".mib")).is_file():
        return [whole]
    pattern = re.escape(header.stem) + r"\d+\.mib"
    files = [p for p in header.parent.iterdir() if re.fullmatch(pattern, p.name)]
    if not (files := [path for path in files if not path.with_suffix(".hdr").exists()]):
        raise InputError(f"its frames, {whole.name}, are missing")
    return sorted(files, key=lambda path: natural_key(path.name))


def _frames(path: Path) -> RecordFrames:
    with reading(path):
        with path.open("rb") as stream:
            match = re.match(rb"MQ1,\d+,(\d+),\d+,(\d+),(\d+),(\w+),", stream.read(64))
        if not match:
            raise InputError("the file is truncated, or has no Merlin header")
        header_bytes, cols, rows = map(int, match.groups()[:3])
        if (kind := match[4].decode()) not in _TYPES:
            raise InputError(f"frames of type {kind} cannot be read: have Merlin save them without RAW mode")
        dtype = np.dtype(_TYPES[kind])
        count = -(-path.stat().st_size // max(header_bytes + rows * cols * dtype.itemsize, 1))
        return RecordFrames(path, (count, rows, cols), dtype, header_bytes=header_bytes, is_bottom_up=True)


def _line_length(path: Path, count: int) -> int | None:
    """The period of the pauses between frames, if they are clear: the beam flies back after each line."""
    record_bytes, stamps = path.stat().st_size // count, []
    with path.open("rb") as stream:
        for k in range(min(count, _TIMED_FRAMES)):
            stream.seek(k * record_bytes)
            found = re.findall(rb"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d\.\d+", stream.read(768)[:record_bytes])
            stamps += [stamp.decode() for stamp in found[-1:]]  # the last is the finest
    if len(stamps) < max(min(count, _TIMED_FRAMES), 4):
        return None
    intervals_ns = np.diff(np.array(stamps, "datetime64[ns]")).astype(float)
    end = int(intervals_ns.argmax()) + 1
    for length in (n for n in range(2, end + 1) if end % n == 0):
        line_ends = np.s_[length - 1 :: length]
        pauses_ns, others_ns = intervals_ns[line_ends], np.delete(intervals_ns, line_ends)
        if pauses_ns.min() - others_ns.max() > _CLEAR_PAUSE * np.ptp(others_ns):
            return length
    return None
