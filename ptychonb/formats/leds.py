"""The LEDs of Fourier ptychography: layouts by name, their directions, and an earlier calibration."""

import math
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..geometry import led_sines
from ..result import Result
from ..scan import Scan
from ..scan.stray_light import stray_light, without_stray_light
from .contents import Contents
from .options import Options, first

PLACING = ("led_offset", "slide_thickness", "slide_index")
"""The options that need the LEDs' places, and not just their directions."""
GLASS_INDEX = 1.52


def given_height_m(contents: Contents, options: Options) -> float | None:
    """The LEDs' distance from the sample, if the user or the file gives one."""
    return first(options.led_height, contents.led_height_m)


def is_fourier(contents: Contents, options: Options) -> bool:
    """Whether the user or the file gives directions or a height of LEDs, which only such a scan has."""
    return contents.directions is not None or given_height_m(contents, options) is not None


def layout_m(count: int, options: Options) -> np.ndarray:
    """(N, 2) row and column of each LED of the named layout, about the axis."""
    name, _, counts = str(options.led_layout).partition(":")
    if options.led_pitch is None:
        raise InputError("--led-layout needs the distance between the LEDs: give --led-pitch LENGTH")
    if name in ("rings", "spiral"):
        options.refuse_unused(f"with the layout {name}", "scan_shape")
        return options.led_pitch * (_rings([*map(int, counts.split(","))]) if counts else _spiral(count))
    rows, cols = (math.isqrt(count),) * 2 if options.scan_shape is None else map(int, options.scan_shape)
    if rows * cols != count:
        raise InputError(f"{count} frames are no {name} of {rows} x {cols} LEDs: give --scan-shape ROWS,COLS")
    places = np.indices((rows, cols)).transpose(1, 2, 0) - (np.array([rows, cols]) - 1) / 2
    if name == "snake":
        places[1::2] = places[1::2, ::-1].copy()
    return options.led_pitch * places.reshape(-1, 2)


def _spiral(count: int) -> np.ndarray:
    """From the axis, a step along x, one along y, two back along x, two back along y, three along x, ..."""
    legs = np.arange(2 * math.isqrt(count) + 2)
    steps = np.repeat(np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])[legs % 4], legs // 2 + 1, axis=0)
    return np.cumsum(np.vstack([(0, 0), steps]), axis=0)[:count]


def _rings(counts: list[int]) -> np.ndarray:
    """One pitch apart. Each starts on the x axis, and turns towards y. A first ring of one is the centre."""
    rings = enumerate(counts, start=0 if counts[0] == 1 else 1)
    points = np.concatenate([radius * np.exp(2j * np.pi * np.arange(n) / n) for radius, n in rings])
    return np.c_[points.imag, points.real]


def sines(leds_m: np.ndarray, height_m: float, options: Options) -> np.ndarray:
    """The (N, 2) directions of LEDs at these (N, 2) places about the axis."""
    offset_m = 0 if options.led_offset is None else options.led_offset
    return led_sines(leds_m + offset_m, height_m, *_slide(options))


def apparent_height_m(contents: Contents, options: Options) -> float | None:
    """The LEDs' distance as the sample sees it through the slide, near the axis."""
    air_m, (thickness_m, index) = given_height_m(contents, options), _slide(options)
    return air_m and air_m + thickness_m / index


def _slide(options: Options) -> tuple[float, float]:
    if options.slide_thickness is None:
        options.refuse_unused("without --slide-thickness", "slide_index")
    return options.slide_thickness or 0, options.slide_index or GLASS_INDEX


def calibrated(scan: Scan, contents: Contents, options: Options) -> Scan:
    """The scan less its stray light, and with an earlier result's directions and aperture, if asked for."""
    if options.stray_light:
        scan = without_stray_light(scan, stray_light(scan))
    if options.calibration is None:
        return scan
    earlier = Result.load(options.calibration)
    optics, window_px = earlier.geometry, np.array(earlier.probe.shape[1:])
    if optics.propagation != "fourier" or len(earlier.positions_px) != len(scan):
        raise InputError(
            f"{options.calibration} is no result of Fourier ptychography with {len(scan)} frames"
        )
    contents.files.append(options.calibration)
    centres_px = earlier.positions_px + window_px // 2 - np.array(earlier.object.shape) // 2
    height_m = optics.led_height_m or scan.geometry.led_height_m
    geometry = replace(scan.geometry, numerical_aperture=optics.numerical_aperture, led_height_m=height_m)
    return replace(scan, positions_m=centres_px * optics.pixel_size_m(tuple(window_px)), geometry=geometry)
