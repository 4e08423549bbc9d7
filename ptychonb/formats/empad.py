"""The .raw files of EMPAD and EMPAD2, alone or through the XML that describes them."""

import math
import re
from pathlib import Path, PureWindowsPath
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ..errors import InputError
from ..units import NUMBER
from .contents import Contents
from .request import Request
from .stacks import RecordFrames, reading

_SIDE_PX, _EXTRA_ROWS, _DTYPE = 128, 2, np.dtype("<f4")
_LARGEST_XML_BYTES = 2**20  # EMPAD's have a few thousand

Shape = tuple[int, ...]


def read(path: Path, start: bytes, request: Request) -> Contents | None:
    if path.suffix.lower() == ".raw":  # which has no header
        xml = _describing(path)
        return _read_raw(path, _named_shape(path)) if xml is None else _read_xml(xml)
    return _read_xml(path) if start.lstrip(b"\xef\xbb\xbf \r\n").startswith(b"<") else None


def _describing(raw: Path) -> Path | None:
    """The one XML file beside it that names it."""
    files = [p for p in raw.parent.glob("*.xml") if p.is_file() and p.stat().st_size < _LARGEST_XML_BYTES]
    pattern = rb"(<raw_file|<rawfile>).*?[\"'>/\\]" + re.escape(raw.name.encode(errors="replace"))
    found = [path for path in files if re.search(pattern, path.read_bytes(), re.DOTALL)]
    return found[0] if len(found) == 1 else None


def _named_shape(raw: Path) -> Shape | None:
    match = re.search(r"x(\d+)_y(\d+)", raw.name)
    return (int(match[2]), int(match[1])) if match else None


def _read_raw(path: Path, scan_shape: Shape | None) -> Contents:
    """The first detector adds two rows to each frame. The second, and some exports, do not."""
    row_bytes = _SIDE_PX * _DTYPE.itemsize
    rows = path.stat().st_size / row_bytes
    extra = next((n for n in (_EXTRA_ROWS, 0) if _fits(rows / (_SIDE_PX + n), scan_shape)), None)
    if extra is None:
        expected = math.prod(scan_shape) if scan_shape else "a whole number of"
        raise InputError(
            f"its size is not that of {expected} EMPAD frames: it is truncated, "
            "or is other binary, which needs --raw-shape and --raw-type"
        )
    count = int(rows) // (_SIDE_PX + extra)
    frames = RecordFrames(path, (count, _SIDE_PX, _SIDE_PX), _DTYPE, footer_bytes=extra * row_bytes)
    return Contents("EMPAD", frames, scan_shape=scan_shape, is_electrons=True, files=[path])


def _fits(count: float, scan_shape: Shape | None) -> bool:
    return count == math.prod(scan_shape) if scan_shape else count.is_integer()


def _read_xml(path: Path) -> Contents:
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise InputError(f"not EMPAD's XML, or truncated ({error})") from error
    if (entry := next((e for e in root if e.tag in ("raw_file", "rawfile")), None)) is None:
        raise InputError("not EMPAD's XML: it names no raw_file")
    is_float = entry.findtext("datatype", "float32") == "float32"
    if not is_float or root.find("grabber/avg_scan_even_offset") is not None:
        raise InputError(
            "EMPAD2's frames are not calibrated yet: export them as float32, with the sensor's gains"
        )
    raw = path.parent / PureWindowsPath(entry.get("filename") or entry.findtext("filename") or "").name
    with reading(raw):
        contents = _read_raw(raw, _scan_shape(root, raw))
    contents.files.append(path)
    _add_measurements(contents, root)
    return contents


def _scan_shape(root: Element, raw: Path) -> Shape | None:
    """The settings for acquiring come last: a scan can also be saved from the search for a site."""
    if (count := _values(root, "scan_parameters/series_count")) and not _named_shape(raw):
        return (int(count[0]),)
    scan = "scan_parameters[@mode='acquire']"
    scan = "scan_parameters" if root.find(scan) is None else scan
    shapes = (
        _values(root, "pix_y") + _values(root, "pix_x"),
        _named_shape(raw) or (),
        _values(root, "scan/shape"),
        _values(root, f"{scan}/scan_resolution_y") + _values(root, f"{scan}/scan_resolution_x"),
    )
    return next((tuple(map(int, shape)) for shape in shapes if len(shape) == 2), None)


def _add_measurements(contents: Contents, root: Element) -> None:
    """What the microscope reported, under the names of each version."""
    measured = {e.tag: _values(e, ".") for e in root.iterfind("iom_measurements/*")}

    def first(*names: str) -> float | None:
        return next((measured[name][0] for name in names if measured.get(name)), None)

    contents.set_voltage(first("high_voltage", "source.get_voltage", "ColumnSourceHighVoltage"))
    contents.note_rotation("scan_rotation", first("scan_rotation", "column.get_scanrotation"))
    if angle_rad := first("calibrated_diffraction_angle"):
        contents.angular_pixel_rad = np.full(2, angle_rad)
    elif length_m := first("nominal_camera_length", "optics.get_cameralength"):
        # It is the screen's: the one file with both has a pixel of twice the pitch over this length.
        contents.doubts["detector_pixel_m"] = f"the camera length of {length_m:g} m is only nominal"
    if len(shape := contents.scan_shape or ()) != 2:
        return
    view = "iom_measurements/full_scan_field_of_view"
    terms = _values(root, f"{view}/x") + _values(root, f"{view}/scale_factor")
    if len(terms) == 2 and all(terms):  # this width allows for scan_size already
        contents.step_m = np.full(2, terms[0] / terms[1] / max(shape))
    elif len(widths_m := measured.get("optics.get_full_scan_field_of_view", [])) == 2 and all(widths_m):
        contents.step_m = np.array(widths_m) / shape


def _values(element: Element, path: str) -> list[float]:
    return [float(value) for value in re.findall(NUMBER, element.findtext(path) or "")]
