"""The one place where what the user says meets what the file says."""

import logging
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..geometry import Geometry
from ..scan import Scan, corrections
from ..units import electron_wavelength_m, photon_wavelength_m
from . import leds, missing, positions
from .contents import HARDEST_PHOTON_J, Contents
from .detect import read_contents
from .masks import mask_and_gain
from .named_arrays import named_by, read_image
from .options import Options, first
from .request import Request
from .stacks import reading

log = logging.getLogger(__name__)


def open_scan(path: Path, options: Options) -> tuple[Scan, Contents]:
    """The scan, and the record that it was made from."""
    request = Request(options.dataset, options.frame_axis, options.raw_layout, taken=named_by(options))
    contents = read_contents(path, request)
    with reading(path):
        if options.led_layout and leds.given_height_m(contents, options) is None:
            raise InputError(
                "--led-layout needs the LEDs' distance from the sample: give --led-height LENGTH"
            )
        positions.add_given_positions(contents, options, path)
        needs = [*missing.optics_needs(contents, options), *missing.position_needs(contents, options)]
        missing.ask_for(needs, contents)
        give_cautions(contents, options)
        geometry = geometry_of(contents, options)
        mask, gain = mask_and_gain(contents, options)
        positions.skip_flyback(contents, options)
        positions_m = positions.positions_m(contents, options)
        if contents.directions is None and (height_m := leds.given_height_m(contents, options)) is not None:
            if positions.uses_raster(contents, options):  # which is centred on the axis
                positions_m = positions_m - positions_m.mean(axis=0)
            positions_m = leds.sines(positions_m, height_m, options)
        scan = corrected(Scan(contents.frames, positions_m, geometry, mask, gain), contents, options)
        scan = leds.calibrated(scan, contents, options)
        contents.positions_m = None  # the scan has its own copy, which in a long one is large
        scan.frames.inputs = tuple(contents.files)
        scan.layout()  # refuses an absurd object before anything is allocated
    return scan, contents


def give_cautions(contents: Contents, options: Options) -> None:
    """Warn of what the file states but is not applied, unless an option has answered it."""
    for message, answers in contents.cautions.items():
        if all(getattr(options, name) is None for name in answers):
            log.warning("%s", message)


def geometry_of(contents: Contents, options: Options) -> Geometry:
    """The optics, from the options and then the file. Call it once `optics_needs` finds nothing missing."""
    wavelength_m = first(
        options.wavelength,
        options.energy and photon_wavelength_m(options.energy, "--energy"),
        options.voltage and electron_wavelength_m(options.voltage),
        contents.wavelength_m,
    )
    if options.energy and options.energy > HARDEST_PHOTON_J:
        log.warning("--energy is that of photons: for electrons, give --voltage")
    if leds.is_fourier(contents, options):
        return _fourier_geometry(contents, options, wavelength_m)

    near_field = first(options.near_field, contents.near_field)
    distance_m = first(options.distance, contents.distance_m)
    pixel_m = first(options.detector_pixel, contents.detector_pixel_m)
    fourier_only = ("numerical_aperture", "magnification", "calibration", "stray_light", *leds.PLACING)
    options.refuse_unused("without --directions or --led-height", *fourier_only)
    angle_rad = options.angular_pixel
    if near_field:
        options.refuse_unused("in the near field", "angular_pixel")
    elif angle_rad is None and pixel_m is None:
        frequency = contents.frequency_pixel_per_m
        angle_rad = contents.angular_pixel_rad if frequency is None else frequency * wavelength_m
        if angle_rad is not None and options.distance:
            log.warning(
                "the file gives each pixel's angle: --distance changes nothing without --detector-pixel"
            )
    if angle_rad is not None:  # in the far field only the ratio counts
        distance_m = distance_m or 1.0
        pixel_m = angle_rad * distance_m
    focus_m = first(options.focus_distance, contents.focus_distance_m if near_field else None)
    return Geometry(wavelength_m, distance_m, pixel_m, "near" if near_field else "far", focus_m)


def _fourier_geometry(contents: Contents, options: Options, wavelength_m: float) -> Geometry:
    if contents.directions is not None:
        options.refuse_unused("where the directions are known", "led_height", *leds.PLACING)
        if options.positions is not None or options.step is not None:
            log.warning("--positions and --step are ignored where the directions are known")
    lensless_only = ("near_field", "focus_distance", "distance", "angular_pixel")
    options.refuse_unused("in Fourier ptychography", *lensless_only)
    aperture = first(options.numerical_aperture, contents.numerical_aperture)
    magnification = first(options.magnification, contents.magnification)
    pixel_m = first(options.detector_pixel, contents.detector_pixel_m) / magnification
    height_m = leds.apparent_height_m(contents, options)
    return Geometry(wavelength_m, 1.0, pixel_m, "fourier", None, aperture, height_m)


def corrected(scan: Scan, contents: Contents, options: Options) -> Scan:
    """The scan with its frames selected, cropped, corrected, binned, oriented and padded, in that order."""
    if options.frames is not None:
        scan = scan.select(_indices(options.frames, len(scan)))
    dark, binning = first(read_image(options.dark, contents)[0], contents.dark), options.bin or 1
    is_transposed = contents.is_transposed and options.scan_axes is None
    orientation = first(options.orientation, corrections.TRANSPOSE if is_transposed else contents.orientation)
    if dark is not None and dark.shape not in ((), scan.frame_shape):
        raise InputError(f"the dark frame has shape {dark.shape} but the frames have {scan.frame_shape}")
    if options.crop is not None or options.center is not None:  # first, so that less is left to correct
        center_px = first(options.center, contents.center_px)
        if center_px is None and scan.geometry.propagation == "far":
            center_px = corrections.beam_center_px(_correct_readings(scan, dark, contents, options))
            log.info("cropping about the beam at row %.1f, column %.1f", *center_px)
        middle_px = np.array(scan.frame_shape) // binning // 2 * binning + (binning - 1) / 2
        flips = 0 if center_px is None else orientation
        window = corrections.window_about(scan, first(center_px, middle_px), options.crop, binning, flips)
        scan, dark = corrections.crop(scan, window), dark[window] if np.ndim(dark) else dark
    scan = _correct_readings(scan, dark, contents, options)
    if binning > 1:
        scan = corrections.bin_pixels(scan, binning)
    scan = corrections.orient(scan, orientation)
    return scan if options.pad is None else corrections.pad(scan, options.pad)


def _correct_readings(scan: Scan, dark: np.ndarray | None, contents: Contents, options: Options) -> Scan:
    if (level := first(options.saturation, contents.saturation)) is not None:
        scan = corrections.saturate(scan, level)
    if dark is not None or options.dark_threshold:
        scan = corrections.subtract_dark(scan, first(dark, np.zeros(())), options.dark_threshold or 0)
    return corrections.square(scan) if options.amplitudes else scan


def _indices(parts: list[slice | np.ndarray], count: int) -> np.ndarray:
    try:
        indices = np.concatenate([np.arange(count)[part] for part in parts])
    except IndexError as error:
        raise InputError(f"--frames does not fit a scan of {count} frames ({error})") from None
    if not len(indices):
        raise InputError(f"--frames selects none of the {count} frames")
    return indices
