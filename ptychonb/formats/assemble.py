"""The one place where what the user says meets what the file says."""

import logging
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import InputError
from ..geometry import Geometry, led_sines
from ..scan import Scan, corrections
from ..units import electron_wavelength_m, photon_wavelength_m, unit_size
from . import ptychodus
from .contents import Contents
from .detect import IMAGE_RANKS, NPY, read_contents, signature
from .options import Options, Source, flag
from .stacks import mean_image, reading
from .tables import Table, parse_table, read_text

log = logging.getLogger(__name__)


def open_scan(path: Path, options: Options) -> tuple[Scan, Contents]:
    """The scan, and the record that it was made from."""
    contents = read_contents(path, options.dataset, options.frame_axis)
    with reading(path):
        _override_positions(contents, options, path)
        geometry = geometry_of(contents, options)
        mask, gain = mask_and_gain(contents, options)
        positions_m = _positions_m(contents, options)
        if geometry.propagation == "fourier" and contents.directions is None:
            # A raster of LEDs is centred on the axis.
            leds_m = positions_m if options.step is None else positions_m - positions_m.mean(axis=0)
            positions_m = led_sines(leds_m, _first(options.led_height, contents.led_height_m))
        scan = corrected(Scan(contents.frames, positions_m, geometry, mask, gain), contents, options)
        contents.positions_m = None  # the scan has its own copy, which in a long one is large
        scan.frames.inputs = tuple(contents.files)
        scan.layout()  # refuses an absurd object before anything is allocated
    return scan, contents


def _first(*values: Any) -> Any:
    return next((value for value in values if value is not None), None)


def _needed(value: Any, contents: Contents, field: str, what: str, flags: str) -> Any:
    if value is None:
        raise InputError(f"{contents.doubts.get(field, f'the file gives no {what}')}: give {flags}")
    return value


def geometry_of(contents: Contents, options: Options) -> Geometry:
    wavelength_m = _first(
        options.wavelength,
        options.energy and photon_wavelength_m(options.energy, "--energy"),
        options.voltage and electron_wavelength_m(options.voltage),
        contents.wavelength_m,
    )
    _needed(wavelength_m, contents, "wavelength_m", "wavelength", "--wavelength, --energy or --voltage")
    if options.energy and not options.wavelength and wavelength_m < 21e-12:  # from 60 keV up
        log.warning("--energy is that of photons: for electrons, give --voltage")
    near_field = _first(options.near_field, contents.near_field)
    distance_m = _first(options.distance, contents.distance_m)
    pixel_m = _first(options.detector_pixel, contents.detector_pixel_m)
    if contents.directions is not None:
        _refuse_unused(options, "where the directions are known", "led_height")
        if options.positions is not None or options.step is not None:
            log.warning("--positions and --step are ignored where the directions are known")
    if _first(contents.directions, options.led_height, contents.led_height_m) is not None:
        _refuse_unused(
            options, "in Fourier ptychography", "near_field", "focus_distance", "distance", "angular_pixel"
        )
        _needed(pixel_m, contents, "detector_pixel_m", "pixel size", "--detector-pixel")
        aperture = _first(options.numerical_aperture, contents.numerical_aperture)
        _needed(aperture, contents, "numerical_aperture", "numerical aperture", "--numerical-aperture")
        pixel_m = pixel_m / _first(options.magnification, contents.magnification)
        return Geometry(wavelength_m, 1.0, pixel_m, "fourier", numerical_aperture=aperture)
    _refuse_unused(options, "without --directions or --led-height", "numerical_aperture", "magnification")
    angle_rad = options.angular_pixel
    if near_field:
        _refuse_unused(options, "in the near field", "angular_pixel")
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
    _needed(
        pixel_m, contents, "detector_pixel_m", "detector pixel size", "--detector-pixel or --angular-pixel"
    )
    _needed(distance_m, contents, "distance_m", "detector distance", "--distance")
    focus_m = _first(options.focus_distance, contents.focus_distance_m if near_field else None)
    return Geometry(wavelength_m, distance_m, pixel_m, "near" if near_field else "far", focus_m)


def _refuse_unused(options: Options, when: str, *names: str) -> None:
    for name in names:
        if (value := getattr(options, name)) is not None and value is not False:
            raise InputError(f"{flag(name)} has no meaning {when}")


def _override_positions(contents: Contents, options: Options, path: Path) -> None:
    if options.directions is not None:
        contents.directions = _directions(options.directions, contents, options)
    source = _first(options.positions, ptychodus.companion(path, contents) if options.step is None else None)
    if source is None:
        _refuse_unused(options, "without --positions", "position_unit")
        return
    if isinstance(source, Path) and source.is_file() and h5py.is_hdf5(source):
        contents.files.append(source)
        if options.voltage and not options.position_unit and contents.format == "fold_slice":
            raise InputError("fold_slice keeps electron positions in angstroms: give --position-unit A, or m")
        ptychodus.add_companion(contents, path, source, options.position_unit or "")
        return
    table = _table(source, contents, options)
    sizes_m = []
    for stated in table.units:
        unit = options.position_unit or stated or ("" if isinstance(source, Path) else "m")
        if not (size_m := unit_size(unit, "length")):
            said = f"are in {stated!r}, which is no known length" if stated else "have no unit"
            raise InputError(f"the positions in {source} {said}: give --position-unit")
        if unit_size(stated, "length") not in (None, size_m):
            log.warning("%s gives positions in %s, but they are read in %s as asked", source, stated, unit)
        sizes_m.append(size_m)
    contents.positions_m = table.values * sizes_m


def _directions(source: Source, contents: Contents, options: Options) -> np.ndarray:
    table = _table(source, contents, options)
    for unit in table.units:
        if unit_size(unit, "length") or unit_size(unit, "angle") not in (None, 1):  # small radians are sines
            raise InputError(f"{source} is in {unit}, but directions are sines: see also --led-height")
    return table.values


def _table(source: Source, contents: Contents, options: Options) -> Table:
    """Arrays are in rows and columns, as everywhere in this package; bare text is in x and y."""
    if not isinstance(source, Path):
        if source.ndim < 2 or source.shape[-1] != 2:
            raise InputError(f"positions and directions must have shape (N, 2), not {source.shape}")
        return Table(source.reshape(-1, 2))
    contents.files.append(source)
    with reading(source):
        if signature(source).startswith(NPY):
            return _table(np.load(source).astype(float), contents, options)
        table = parse_table(read_text(source))
    if not table.named and options.scan_axes is None:
        log.warning("%s does not name x and y: x is taken to come first (see --scan-axes)", source)
    return table


def _positions_m(contents: Contents, options: Options) -> np.ndarray:
    positions_m = _first(contents.directions, contents.positions_m)
    if contents.directions is not None and np.abs(contents.directions).max() >= 1:
        raise InputError("illumination directions are sines, and must lie between -1 and 1")
    if positions_m is None or options.step is not None:
        positions_m = _raster_m(contents, options)
    else:
        _refuse_unused(options, "without --step", "scan_shape")
    if options.scan_axes:
        axes = options.scan_axes.replace(" ", "").split(",")
        positions_m = np.stack(
            [positions_m[:, "yx".index(a[-1])] * (-1) ** (a[0] == "-") for a in axes], axis=1
        )
    if (angle := options.scan_rotation) is not None:
        return positions_m @ np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    if doubt := contents.doubts.get("scan_rotation"):
        log.warning("the file's scan is turned or mirrored, but %s: give --scan-rotation", doubt)
    return positions_m


def _raster_m(contents: Contents, options: Options) -> np.ndarray:
    shape, step_m = _first(options.scan_shape, contents.scan_shape, ()), _first(options.step, contents.step_m)
    if len(shape) != 2:
        _needed(None, contents, "positions_m", "positions", "--positions, or --scan-shape and --step")
    _needed(step_m, contents, "step_m", "positions", "--step, or --positions")
    if (count := shape[0] * shape[1]) != len(contents.frames):
        raise InputError(
            f"there are {len(contents.frames)} frames but {shape[0]} x {shape[1]} = {count} positions"
        )
    return np.indices(shape).reshape(2, -1).T * step_m


def _image(source: Source | None, contents: Contents) -> np.ndarray | None:
    """From an array, FILE or FILE:NAME. A stack is averaged."""
    if not isinstance(source, Path):
        return source
    file, _, name = str(source).rpartition(":")
    path, dataset = (Path(file), name) if not source.exists() and Path(file).is_file() else (source, None)
    other = read_contents(path, dataset, ranks=IMAGE_RANKS)
    contents.files += other.files
    return mean_image(other.frames)


def mask_and_gain(contents: Contents, options: Options) -> tuple[np.ndarray | None, np.ndarray | None]:
    gain = _first(_image(options.gain, contents), contents.gain)
    if gain is None and "gain" in contents.doubts:
        log.warning(
            "%s: if it is the detector's response, give it as --gain FILE:NAME", contents.doubts["gain"]
        )
    bad = {"mask": _image(options.mask, contents), "file's mask": contents.mask}
    bad["gain map"] = None if gain is None else ~((gain > 0) & np.isfinite(gain))  # a dead pixel
    mask = np.zeros(contents.frames.shape[1:], bool)
    for name, image in bad.items():
        if image is not None:
            if image.shape != mask.shape:
                raise InputError(f"the {name} has shape {image.shape} but the frames have {mask.shape}")
            mask |= image != 0
    return mask if mask.any() else None, gain


def corrected(scan: Scan, contents: Contents, options: Options) -> Scan:
    if options.frames is not None:
        scan = scan.select(_indices(options.frames, len(scan)))
    dark, binning = _first(_image(options.dark, contents), contents.dark), options.bin or 1
    orientation = _first(options.orientation, contents.orientation)
    if dark is not None and dark.shape not in ((), scan.frame_shape):
        raise InputError(f"the dark frame has shape {dark.shape} but the frames have {scan.frame_shape}")
    if options.crop is not None or options.center is not None:  # first, so that less is left to correct
        center_px = _first(options.center, contents.center_px)
        if center_px is None and scan.geometry.propagation == "far":
            center_px = corrections.beam_center_px(_correct_readings(scan, dark, contents, options))
            log.info("cropping about the beam at row %.1f, column %.1f", *center_px)
        middle_px = np.array(scan.frame_shape) // binning // 2 * binning + (binning - 1) / 2
        flips = 0 if center_px is None else orientation
        window = corrections.window_about(scan, _first(center_px, middle_px), options.crop, binning, flips)
        scan, dark = corrections.crop(scan, window), dark[window] if np.ndim(dark) else dark
    scan = _correct_readings(scan, dark, contents, options)
    if binning > 1:
        scan = corrections.bin_pixels(scan, binning)
    return corrections.orient(scan, orientation)


def _correct_readings(scan: Scan, dark: np.ndarray | None, contents: Contents, options: Options) -> Scan:
    if (level := _first(options.saturation, contents.saturation)) is not None:
        scan = corrections.saturate(scan, level)
    if dark is not None or options.dark_threshold:
        scan = corrections.subtract_dark(scan, _first(dark, np.zeros(())), options.dark_threshold or 0)
    return corrections.square(scan) if options.amplitudes else scan


def _indices(parts: list[slice | np.ndarray], count: int) -> np.ndarray:
    try:
        indices = np.concatenate([np.arange(count)[part] for part in parts])
    except IndexError as error:
        raise InputError(f"--frames does not fit a scan of {count} frames ({error})") from None
    if not len(indices):
        raise InputError(f"--frames selects none of the {count} frames")
    return indices
