"""EMPAD .raw files, alone or through the XML that describes them."""

import re
from pathlib import Path, PureWindowsPath
from xml.etree import ElementTree

import numpy as np

from ..errors import InputError
from ..scan.frames import MappedFrames
from .contents import Contents
from .stacks import RawFrames, reading

_SIDE_PX, _EXTRA_ROWS, _DTYPE = 128, 2, np.dtype("<f4")


def read(path: Path, start: bytes) -> Contents | None:
    if path.suffix.lower() == ".raw":  # which has no header
        return read_raw(path)
    return read_xml(path) if start.lstrip(b"\xef\xbb\xbf \r\n").startswith(b"<") else None


def read_raw(path: Path, scan_shape: tuple[int, ...] | None = None) -> Contents:
    if scan_shape is None and (match := re.search(r"x(\d+)_y(\d+)", path.name)):
        scan_shape = int(match[2]), int(match[1])
    rows = path.stat().st_size / (_SIDE_PX * _DTYPE.itemsize)
    count = int(np.prod(scan_shape) if scan_shape else rows // (_SIDE_PX + _EXTRA_ROWS))
    if rows not in (count * _SIDE_PX, count * (_SIDE_PX + _EXTRA_ROWS)) or not count:
        raise InputError(f"its size is not that of {count} EMPAD frames: it is truncated, or something else")
    stored = RawFrames(path, (count, int(rows) // count, _SIDE_PX), _DTYPE)
    frames = MappedFrames(stored, lambda block: block[:, :_SIDE_PX])
    frames.costly = False
    return Contents("EMPAD", frames, scan_shape=scan_shape, files=[path])


def read_xml(path: Path) -> Contents:
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise InputError(f"not EMPAD's XML ({error})") from error
    if (entry := root.find("raw_file")) is None:
        raise InputError("not EMPAD's XML: it names no raw_file")
    scan = "scan_parameters[@mode='acquire']"  # the search for a site has its own
    scan = "scan_parameters" if root.find(scan) is None else scan
    sides = [root.findtext(f"pix_{a}") or root.findtext(f"{scan}/scan_resolution_{a}") for a in "yx"]
    raw = path.parent / PureWindowsPath(entry.get("filename") or entry.findtext("filename") or "").name
    scan_shape = tuple(int(side) for side in sides if side)
    with reading(raw):
        contents = read_raw(raw, scan_shape if len(scan_shape) == 2 else None)
    view = "iom_measurements/full_scan_field_of_view"
    terms = [root.findtext(name) for name in (f"{view}/x", f"{view}/scale_factor", f"{scan}/scan_size")]
    if all(terms) and contents.scan_shape:
        width_m, scale, fraction = np.array(terms, float)
        contents.step_m = np.full(2, width_m / scale * fraction / max(contents.scan_shape))
    return contents
