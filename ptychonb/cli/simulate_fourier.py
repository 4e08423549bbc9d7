"""`ptychonb simulate --fourier`."""

import argparse
import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..files import check_output
from ..simulation.fourier import MICROSCOPE, simulate_fourier
from ..units import quantity

log = logging.getLogger(__name__)

# Each flag's keyword, whose ending says how to read it, and its help.
_OPTICS = {
    "--wavelength": ("wavelength_m", "(default: 520nm)"),
    "--detector-pixel": ("detector_pixel_m", "at the sample (default: 1.5um)"),
    "--numerical-aperture": ("numerical_aperture", "(default: 0.1)"),
    "--led-height": ("led_height_m", "(default: 90mm)"),
}
_GROUPS = {
    "the microscope, as the file states it": _OPTICS | {"--led-pitch": ("led_pitch_m", "(default: 4mm)")},
    "its errors, none by default": {
        "--led-offset": ("led_offset_m", "along rows and columns, as in 1mm,0mm"),
        "--led-rotation": ("led_rotation_rad", "as in 3deg"),
        "--led-height-error": ("led_height_error_m", "added to the height"),
        "--led-jitter": ("led_jitter_m", "of single LEDs, rms along each axis"),
        "--aperture-error": ("aperture_error", "added to the numerical aperture"),
        "--defocus": ("defocus_m", "of the objective"),
        "--brightness-spread": ("brightness_spread", "of the LEDs, relative rms"),
        "--stray-light": ("stray_light", "the mean share of a bright frame's level that is added to each"),
    },
    "sample and noise": {
        "--phase-rad": ("phase_rad", "the delay of the thickest part (default: 1)"),
        "--absorption": ("absorption", "the share of the amplitude that it takes (default: 0.3)"),
        "--photons": ("photons", "in a bright frame of no sample (default: 1e8)"),
    },
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--fourier", action="store_true", help="simulate Fourier ptychography, with the flags below")
    add("-o", "--output", metavar="SCAN.cxi", type=Path, required=True, help="the file to write")
    add("--frame-shape", metavar="N", type=int, default=64, help="the frames' side (default: %(default)s)")
    add("--leds", metavar="N", type=int, default=9, help="along a side of the array (default: %(default)s)")
    add("--curved", action="store_true", help="spherical waves, whose directions change across the field")
    add("--seed", metavar="N", type=int, default=0, help="(default: %(default)s)")
    for title, flags in _GROUPS.items():
        group = parser.add_argument_group(title)
        for flag, (keyword, text) in flags.items():
            metavar = "LENGTH" if keyword.endswith("_m") else "ANGLE" if "rotation" in flag else "X"
            group.add_argument(
                flag, dest=keyword, metavar=metavar, type=float if metavar == "X" else str, help=text
            )


def run(args: argparse.Namespace) -> None:
    check_output(args.output)
    values = {
        keyword: _si(given, keyword, flag)
        for flags in _GROUPS.values()
        for flag, (keyword, _) in flags.items()
        if (given := getattr(args, keyword)) is not None
    }
    optics = {keyword: values.pop(keyword) for keyword, _ in _OPTICS.values() if keyword in values}
    values |= {name: getattr(args, name) for name in ("frame_shape", "leds", "curved", "seed")}
    simulation = simulate_fourier(geometry=replace(MICROSCOPE, **optics), **values)
    simulation.save(args.output)
    log.info("simulated %d frames of %d x %d pixels in %s", *simulation.scan.frames.shape, args.output)


def _si(given: float | str, keyword: str, flag: str) -> Any:
    if isinstance(given, float):
        return given
    if keyword == "led_offset_m":
        if len(parts := given.split(",")) != 2:
            raise InputError(f"{flag} must be two lengths, as in 1mm,0mm, not {given!r}")
        return tuple(quantity(part, "length", flag) for part in parts)
    if keyword.endswith("_rad") and given[-1:].isdigit() and given != "0":
        raise InputError(f"{flag} needs its unit, as in 3deg")
    return quantity(given, "length" if keyword.endswith("_m") else "angle", flag)
