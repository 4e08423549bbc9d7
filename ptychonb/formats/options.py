"""What a user can say about a scan: one list for keywords, flags and the keys of a settings file."""

# ruff: noqa: RUF009 (`_option` returns a `field`)

import difflib
import logging
import os
import re
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..errors import InputError
from ..files import PathLike
from ..scan.scan import MAX_FRAME_SIDE_PX
from ..units import NUMBER, Kind, plain, quantity, unit_size
from .request import RawLayout
from .stacks import reading
from .tables import read_text

log = logging.getLogger(__name__)

Parser = Callable[[Any, str], Any]
Source = Path | np.ndarray

# Each group says one thing in several ways.
_ALTERNATIVES = (
    ("wavelength", "energy", "voltage"),
    ("detector_pixel", "angular_pixel"),
    ("positions", "step", "directions", "led_layout"),
    ("led_height", "directions"),
)
_BELONGS_TO = {"scan_shape": "step", "position_unit": "positions", "led_pitch": "led_layout"}


def first(*values: Any) -> Any:
    """The first that is not None: the user's, then the file's."""
    return next((value for value in values if value is not None), None)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _refuse(value: object, name: str, wanted: str) -> InputError:
    return InputError(f"{name} must be {wanted}, not {value!r:.80}")


def _real(value: Any, name: str, least: float = 0) -> float:
    try:
        if not isinstance(value, bool) and least <= float(value) < np.inf:
            return float(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise _refuse(value, name, f"a number of at least {least:g}")


def _whole(value: Any, name: str, least: int = 1, most: int = 10**8) -> int:
    if not re.fullmatch(r"\s*\d{1,9}\s*", str(value)) or not least <= int(value) <= most:
        raise _refuse(value, name, f"a whole number from {least} to {most}")
    return int(value)


def _count(value: Any, name: str) -> int:
    return _whole(value, name, least=0)


def _positive(value: Any, name: str, kind: Kind = "length") -> float:
    if (si := quantity(value, kind, name)) <= 0:
        raise _refuse(value, name, "positive")
    return si


def _voltage(value: Any, name: str) -> float:
    if not 1000 <= (volts := quantity(value, "voltage", name)) < 1e8 and not str(value).endswith("V"):
        raise _refuse(value, name, "given with its unit, as in 300kV")
    return _positive(volts, name)


def _rotation(value: Any, name: str) -> float:
    radians = quantity(value, "angle", name)
    is_bare = isinstance(value, str) and value.strip()[-1] in "0123456789."
    if (radians and is_bare) or abs(radians) > 2 * np.pi:
        raise _refuse(value, name, "within a turn and given with its unit, as in 30deg")
    if radians and isinstance(value, int):
        log.warning('%s %d is taken in radians: for degrees, give "%ddeg"', name, value, value)
    return radians


def _parts(value: Any) -> list:
    """The items of a sequence, or of text such as 3,4 or 3x4."""
    return re.split("[,x]", value) if isinstance(value, str) else list(np.ravel(np.array(value, object)))


def _pair(parse: Parser) -> Parser:
    def parse_pair(value: Any, name: str) -> np.ndarray:
        parts = _parts(value)
        if len(parts) not in (1, 2):
            raise _refuse(value, name, "one value, or two for rows and columns")
        if isinstance(value, str) and len({part.strip()[-1:].isalpha() for part in parts}) > 1:
            raise _refuse(value, name, "written with a decimal point, and with a unit on each value")
        return np.resize([parse(part, name) for part in parts], 2)

    return parse_pair


def _shape(value: Any, name: str) -> tuple[int, ...]:
    parts = _parts(value)
    if not 2 <= len(parts) <= 4:
        raise _refuse(value, name, "H,W or N,H,W or SLOW,FAST,H,W")
    return tuple(_whole(part, name) for part in parts)


def _dtype(value: Any, name: str) -> np.dtype:
    """Little-endian, unless it starts with >."""
    text = str(np.dtype(value)) if isinstance(value, np.dtype | type) else str(value).strip()
    if not re.fullmatch(r"[<>]?(u?int(8|16|32|64)|float(16|32|64)|[ui][1248]|f[248])", text):
        raise _refuse(value, name, "a type such as uint16 or float32, or >u2 for big-endian")
    return np.dtype(text.lstrip("<>")).newbyteorder(">" if text[0] == ">" else "<")


def _switch(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise _refuse(value, name, "true or false")
    return bool(value)


def _matching(pattern: str, wanted: str) -> Parser:
    def parse(value: Any, name: str) -> str:
        if not isinstance(value, str) or not re.fullmatch(pattern, plain(value).strip()):
            raise _refuse(value, name, wanted)
        return plain(value).strip()

    return parse


def _name(value: Any, name: str) -> str:
    if not isinstance(value, str) or not value.strip():
        raise _refuse(value, name, "a name")
    return value.strip()


def _unit(value: Any, name: str) -> str:
    if not isinstance(value, str) or not unit_size(value, "length"):
        raise _refuse(value, name, "a unit of length such as um")
    return value


def _source(value: Any, name: str) -> Source:
    if isinstance(value, str | os.PathLike):
        return Path(value)
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError):
        raise _refuse(value, name, "a file or an array") from None


def _path(value: Any, name: str) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise _refuse(value, name, "a file")
    return Path(value)


def _level_or_source(value: Any, name: str) -> Source:
    is_level = isinstance(value, str) and re.fullmatch(NUMBER, value)
    return _source(_real(value, name) if is_level else value, name)


def _selection(value: Any, name: str) -> list[slice | np.ndarray]:
    wanted = "frame numbers and ranges, as in 0:100,120,200::2"
    if isinstance(value, slice):
        return [value]
    if not isinstance(value, str):
        indices = np.ravel(np.array(value, object)).tolist()
        if not all(isinstance(index, int | np.integer) for index in indices):
            raise _refuse(value, name, wanted)
        return [np.array(indices)]
    parts = re.sub(r"\s*([,:])\s*", r"\1", value.strip()).split(",")
    index_or_slice = r"-?\d{1,9}|(-?\d{1,9})?:(-?\d{1,9})?(:-?[1-9]\d{0,8})?"
    if not all(re.fullmatch(index_or_slice, part) for part in parts):
        raise _refuse(value, name, wanted)
    bounds = [[int(bound) if bound else None for bound in part.split(":")] for part in parts]
    return [slice(*part) if len(part) > 1 else np.array(part) for part in bounds]


def _option(parse: Parser, metavar: str | None, summary: str) -> Any:
    return field(default=None, metadata={"parse": parse, "metavar": metavar, "help": summary})


@dataclass(frozen=True)
class Options:
    """Checked, and in SI units. None leaves a matter to the file."""

    dataset: str | None = _option(_name, "NAME", "the array that holds the frames")
    frame_axis: str | None = _option(
        _matching("first|last", "first or last"),
        "first|last",
        "which axis of a plain array counts the frames",
    )
    raw_shape: tuple[int, ...] | None = _option(_shape, "N,H,W", "of plain binary; also H,W or SLOW,FAST,H,W")
    raw_type: np.dtype | None = _option(_dtype, "TYPE", "of plain binary, as in uint16; '>u2' is big-endian")
    raw_header: int | None = _option(_count, "BYTES", "at the start of plain binary")
    raw_frame_header: int | None = _option(_count, "BYTES", "before each of its frames")
    raw_frame_footer: int | None = _option(_count, "BYTES", "after each of its frames")
    wavelength: float | None = _option(_positive, "LENGTH", "as in 0.14nm; a bare length is in metres")
    energy: float | None = _option(partial(_positive, kind="energy"), "ENERGY", "of a photon, as in 8.9keV")
    voltage: float | None = _option(_voltage, "VOLTAGE", "that accelerates electrons, as in 300kV")
    distance: float | None = _option(_positive, "LENGTH", "from the sample to the detector")
    detector_pixel: np.ndarray | None = _option(_pair(_positive), "LENGTH", "pitch, as in 75um or 75um,50um")
    angular_pixel: np.ndarray | None = _option(
        _pair(partial(_positive, kind="angle")), "ANGLE", "a pixel's angle, in place of pitch and distance"
    )
    near_field: bool | None = _option(_switch, None, "the detector is in the near field")
    focus_distance: float | None = _option(_positive, "LENGTH", "from a cone beam's focus to the sample")
    positions: Source | None = _option(
        _source, "FILE", "a table of x and y, another program's positions, or FILE:DATASET"
    )
    position_unit: str | None = _option(_unit, "UNIT", "of positions whose file does not say")
    scan_shape: np.ndarray | None = _option(_pair(_whole), "SLOW,FAST", "the points of a raster")
    step: np.ndarray | None = _option(_pair(_positive), "LENGTH", "of a raster; one length, or slow,fast")
    flyback: int | None = _option(_count, "N", "skip this many frames after each line of a raster")
    scan_axes: str | None = _option(
        _matching("-?y, ?-?x|-?x, ?-?y", "like y,x or -x,y"),
        "y,x",
        "what the frames' rows and columns run along: x,y swaps the axes, and =-y,-x reverses both",
    )
    scan_rotation: float | None = _option(_rotation, "ANGLE", "turns the positions, as in 30deg")
    directions: Source | None = _option(_source, "FILE", "illumination sines, for Fourier ptychography")
    led_height: float | None = _option(_positive, "LENGTH", "makes the positions those of LEDs this far away")
    led_layout: str | None = _option(
        _matching(
            r"grid|snake|spiral|rings: ?[1-9]\d{0,3}(, ?[1-9]\d{0,3})*",
            "grid, snake, spiral or as in rings:1,8,12",
        ),
        "NAME",
        "the order of the LEDs: grid, snake, spiral, or rings:1,8,12 with each ring's count",
    )
    led_pitch: np.ndarray | None = _option(
        _pair(_positive), "LENGTH", "between the LEDs, or rings, of a layout"
    )
    led_offset: np.ndarray | None = _option(
        _pair(lambda value, name: quantity(value, "length", name)),
        "ROW,COL",
        "moves the LEDs, as in 0.35mm,0mm",
    )
    slide_thickness: float | None = _option(
        _positive, "LENGTH", "of glass between the LEDs' air and the sample"
    )
    slide_index: float | None = _option(partial(_real, least=1), "N", "its refractive index (default: 1.52)")
    calibration: Path | None = _option(
        _path, "RESULT", "take the LEDs' directions and the numerical aperture from this result"
    )
    stray_light: bool | None = _option(_switch, None, "take each dark-field frame's own floor off it")
    numerical_aperture: float | None = _option(_real, "NA", "of the objective, for Fourier ptychography")
    magnification: float | None = _option(
        partial(_real, least=1e-3), "M", "of the objective; 1 if the detector pixel is given at the sample"
    )
    frames: list[slice | np.ndarray] | None = _option(_selection, "RANGES", "use only these, as in 0:100,120")
    saturation: float | None = _option(_real, "LEVEL", "leave out readings of this level and above")
    amplitudes: bool | None = _option(_switch, None, "the frames hold amplitudes, not intensities")
    dark: Source | None = _option(_level_or_source, "FILE|LEVEL", "subtracted from every frame")
    dark_threshold: float | None = _option(_real, "LEVEL", "readings below this, after the dark, become zero")
    gain: Source | None = _option(_source, "FILE", "each pixel's response, which multiplies the model")
    mask: Source | None = _option(_source, "FILE", "nonzero for further pixels to ignore")
    invert_mask: bool | None = _option(_switch, None, "the mask is nonzero for the good pixels")
    crop: np.ndarray | None = _option(
        _pair(partial(_whole, least=2)), "PIXELS", "keep this many about the beam"
    )
    center: np.ndarray | None = _option(_pair(_real), "ROW,COL", "of the beam, if not the file's or measured")
    bin: int | None = _option(_whole, "N", "sum squares of N x N pixels, after cropping")
    orientation: int | None = _option(
        partial(_whole, least=0, most=7), "0-7", "add 4 to transpose frames, 2 to reverse rows, 1 columns"
    )
    pad: np.ndarray | None = _option(
        _pair(partial(_whole, least=2, most=MAX_FRAME_SIDE_PX)),
        "PIXELS",
        "widen frames to this many, with unmeasured pixels",
    )

    @property
    def raw_layout(self) -> RawLayout | None:
        margins = (self.raw_header, self.raw_frame_header, self.raw_frame_footer)
        if all(value is None for value in (self.raw_shape, self.raw_type, *margins)):
            return None
        if self.raw_shape is None or self.raw_type is None:
            raise InputError("plain binary needs both: give --raw-shape N,H,W --raw-type TYPE")
        return RawLayout(self.raw_shape, self.raw_type, *(size or 0 for size in margins))

    def refuse_unused(self, when: str, *names: str) -> None:
        for name in names:
            if (value := getattr(self, name)) is not None and value is not False:
                raise InputError(f"{flag(name)} has no meaning {when}")

    @classmethod
    def parse(cls, given: Mapping[str, Any], settings: PathLike | None = None) -> Self:
        """What is `given` wins over the settings file, whose file names start from its own folder."""
        values = _parse(given)
        if settings is not None:
            with reading(path := Path(settings)):
                stored = _parse(_read_toml(path))
            overruled = {name for group in _ALTERNATIVES if values.keys() & group for name in group}
            overruled |= {name for name, owner in _BELONGS_TO.items() if owner in overruled - values.keys()}
            for name in stored.keys() - overruled - values.keys():
                values[name] = path.parent / v if isinstance(v := stored[name], Path) else v
        return cls(**values)


def _read_toml(path: Path) -> dict[str, Any]:
    lines = [re.sub(r"[^\S\t]", " ", line) for line in read_text(path).splitlines()]  # no-break spaces too
    try:
        return tomllib.loads("\n".join(lines))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f'not TOML, in which a value with a unit is quoted, as in "2m": {error}') from None


def _parse(given: Mapping[str, Any]) -> dict[str, Any]:
    parsers = {option.name: option.metadata["parse"] for option in fields(Options)}
    values = {}
    for key, value in given.items():
        if (name := key.replace("-", "_")) not in parsers:
            close = difflib.get_close_matches(name, parsers, 1)
            hint = f": did you mean {close[0]}?" if close else ""
            raise InputError(f"{key!r} is not a setting of a scan{hint}")
        if name in values:
            raise InputError(f"{name} is given twice")
        if value is not None:
            values[name] = parsers[name](value, flag(name))
    for group in _ALTERNATIVES:
        if len(both := [flag(name) for name in group if name in values]) > 1:
            raise InputError(f"give only one of {' and '.join(both)}")
    return values
