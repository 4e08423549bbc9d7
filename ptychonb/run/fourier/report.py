"""What a calibration found, in physical terms."""

import shlex
from collections.abc import Iterator

import numpy as np

from ...scan import Scan
from ...start.fourier.zernike import TERMS, defocus_m
from ..options import Options
from . import asks_for
from .trial import Microscope

LEAST_TERM_RAD = 0.05
"""Smaller aberrations are within the fit's error, and do not show in an image."""


def sentences(stated: Scan, found: Microscope, brightness: np.ndarray, stray: np.ndarray) -> Iterator[str]:
    placement, height_m = found.placement, found.geometry.led_height_m

    def length(tangent: float) -> str:
        return f"{1e3 * tangent * height_m:.2f} mm" if height_m else f"{1e3 * tangent:.1f} mrad"

    height = (
        f"{1e3 * height_m:.1f} mm away"
        if height_m
        else f"at {1 / placement.scale:.3f} times the stated height"
    )
    yield (
        f"The LED array is {'mirrored in x, ' * placement.is_mirrored}turned by "
        f"{np.degrees(placement.rotation_rad):.2f} degrees, "
        f"moved by {length(placement.offset[0])} along rows and {length(placement.offset[1])} along columns, "
        f"and {height}."
    )
    if placement.has_other_axes:
        yield "Half a turn more fits as well, with the opposite phase and defocus: --defocus tells which."
    if (scatter := (found.sines - placement.applied_to(stated.positions_m)).std()) > 1e-6:
        yield f"Single LEDs are off by {length(scatter)} rms along each axis."
    yield (
        f"The numerical aperture is {found.geometry.numerical_aperture:.4f}, "
        f"and the defocus {1e6 * defocus_m(found.terms, found.geometry):.1f} um."
    )
    terms = [
        f"{name} {term:.2f}"
        for name, term in zip(TERMS, found.terms, strict=True)
        if abs(term) >= LEAST_TERM_RAD
    ]
    if terms:
        yield f"The pupil's Zernike terms, in radians rms: {', '.join(terms)}."
    if len(brightness) > 1:
        yield f"The bright-field LEDs differ in brightness by {brightness.std() / brightness.mean():.0%} rms."
    if stray.any():
        yield f"Stray light of up to {stray.max():.3g} a pixel is taken off {(stray > 0).sum()} frames."


def flags(options: Options, stray: np.ndarray) -> list[str]:
    """The flags that repeat the calibration. They name the result, which holds a direction for each LED."""
    result = shlex.quote(str(options.output or "RESULT.h5"))
    return [
        f"--calibration {result}",
        f"--probe {result}",
        *["--frame-scale"] * asks_for(options, "frame_scale"),
        *["--stray-light"] * bool(stray.any()),
    ]
