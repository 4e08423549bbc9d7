"""Asking, in one message, for everything that neither the file nor the user has said."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ..errors import InputError
from . import leds
from .contents import Contents
from .options import Options, first
from .positions import SMALLEST_SQUARE, flyback_of, raster_shape, uses_raster


class Need(NamedTuple):
    """Something that is missing, the flags that would supply it, and any other way to do so."""

    what: str
    flags: str
    fields: tuple[str, ...]
    """Of `Contents`, whose doubts may say why it is missing."""
    otherwise: str = ""


def ask_for(needs: Iterable[Need], contents: Contents) -> None:
    """If there are any needs, raise one `InputError` that names them all, with their flags."""
    if not (needs := list(needs)):
        return
    doubts = {need: [contents.doubts[f] for f in need.fields if f in contents.doubts] for need in needs}
    causes = [doubt for found in doubts.values() for doubt in found]
    if absent := [need.what for need in needs if not doubts[need]]:
        causes.append("the file gives no " + " or ".join(filter(None, [", ".join(absent[:-1]), absent[-1]])))
    others = "; ".join(need.otherwise for need in needs if need.otherwise)
    flags = " ".join(need.flags for need in needs)
    raise InputError(f"{'; '.join(causes)}: give {flags}" + (f" ({others})" if others else ""))


def optics_needs(contents: Contents, options: Options) -> Iterator[Need]:
    is_electrons = contents.is_electrons or options.voltage is not None
    if first(options.wavelength, options.energy, options.voltage, contents.wavelength_m) is None:
        if is_electrons:
            yield Need("voltage", "--voltage VOLTAGE", ("wavelength_m",), "or --wavelength")
        else:
            otherwise = "or --energy, or --voltage for electrons"
            yield Need("wavelength", "--wavelength LENGTH", ("wavelength_m",), otherwise)
    pixel = Need("detector pixel size", "--detector-pixel LENGTH", ("detector_pixel_m",))
    has_pixel = first(options.detector_pixel, contents.detector_pixel_m) is not None
    has_distance = first(options.distance, contents.distance_m) is not None
    if leds.is_fourier(contents, options):
        if not has_pixel:
            yield pixel
        if first(options.numerical_aperture, contents.numerical_aperture) is None:
            yield Need("numerical aperture", "--numerical-aperture NA", ())
        return
    has_angle = first(contents.frequency_pixel_per_m, contents.angular_pixel_rad) is not None
    if first(options.near_field, contents.near_field):
        if "focus_distance_m" in contents.doubts and options.focus_distance is None:
            yield Need("focus", "--focus-distance LENGTH", ("focus_distance_m",))
    elif options.angular_pixel is not None or (has_angle and not has_pixel):
        return
    elif is_electrons and not has_pixel and not has_distance:
        otherwise = "or --detector-pixel and --distance"
        yield Need("pixel's angle", "--angular-pixel ANGLE", pixel.fields, otherwise)
        return
    else:
        pixel = pixel._replace(otherwise="or --angular-pixel for both pixel and distance")
    if not has_pixel:
        yield pixel
    if not has_distance:
        yield Need("detector distance", "--distance LENGTH", ("distance_m",))


def position_needs(contents: Contents, options: Options) -> Iterator[Need]:
    if "position_unit" in contents.doubts:
        yield Need("unit", "--position-unit UNIT", ("position_unit",))
    is_raster, shape = uses_raster(contents, options), raster_shape(contents, options)
    lacks_step = is_raster and first(options.step, contents.step_m) is None
    if "frames" in contents.doubts and options.scan_shape is None and options.positions is None:
        yield Need("frames", "--scan-shape SLOW,FAST", ("frames",), "to use the frames that it has")
    elif shape is None and lacks_step and not options.flyback:
        raster = f"or, for a raster, --scan-shape {_likely_shape(len(contents.frames))} --step LENGTH"
        yield Need("positions", "--positions FILE", ("positions_m",), raster)
        return
    elif shape is None and (is_raster or options.flyback):
        likely = _likely_shape(len(contents.frames))
        hint = "" if "SLOW" in likely else f"perhaps {likely}"
        yield Need("raster's shape", "--scan-shape SLOW,FAST", (), hint)
    if lacks_step:
        yield Need("step", "--step LENGTH", ("step_m", "positions_m"), "or --positions FILE")


def _likely_shape(count: int) -> str:
    if (side := math.isqrt(count)) < SMALLEST_SQUARE:
        return "SLOW,FAST"
    if extra := flyback_of(count, (side, side)):
        return f"{side},{side} --flyback {extra}"
    return f"{side},{side}" if side * side == count else "SLOW,FAST"
