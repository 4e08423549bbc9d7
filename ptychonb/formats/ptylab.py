"""PtyLab's input, for conventional and Fourier ptychography, and the result that it can start from."""

import logging
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from ..errors import InputError
from ..geometry import Geometry
from ..result import Result
from ..scan import Scan
from ..scan.corrections import TRANSPOSE
from . import matlab
from .contents import Contents
from .hdf5 import find, is_from_matlab, number, numbers, require, stack_contents
from .request import Request
from .small_arrays import small_arrays
from .stacks import transposed, usable_readings

log = logging.getLogger(__name__)


def read(file: h5py.File) -> Contents | None:
    if (data := find(file, "ptychogram")) is None:
        return None
    return _described(stack_contents("PtyLab", data), file, is_from_matlab(data))


def read_matlab(path: Path, start: bytes, request: Request) -> Contents | None:
    """From before version 7.3, which only PtyLab's MATLAB edition reads."""
    if request.dataset or request.frame_axis or request.is_image or not start.startswith(matlab.SIGNATURE):
        return None
    if not {"ptychogram", "encoder"} <= matlab.variables(path).keys():
        return None
    if (contents := matlab.read(path, start, replace(request, dataset="ptychogram"))) is None:
        return None
    with small_arrays(path, start) as file:
        return _described(Contents("PtyLab", transposed(contents.frames)), file, is_column_major=True)


def _described(contents: Contents, file: h5py.File, is_column_major: bool) -> Contents:
    with contents.stating("wavelength_m"):
        contents.wavelength_m = number(file, "wavelength")
    with contents.stating("distance_m"):
        contents.distance_m = number(file, "zo")
    if (pixel_m := number(file, "dxd")) is not None:
        contents.detector_pixel_m = np.full(2, pixel_m)
    if (orientation := number(file, "orientation", kind=None)) is None:  # a stated one is for HDF5's view
        orientation = TRANSPOSE * is_column_major
    if orientation not in range(8):
        raise InputError(f"orientation must be a whole number from 0 to 7, not {orientation:g}")
    contents.orientation, contents.is_column_major = int(orientation), is_column_major
    with contents.stating("positions_m"):
        encoder_m = numbers(encoder := require(file, "encoder"), "length")
        if encoder_m.ndim != 2 or 2 not in encoder_m.shape:
            raise InputError(f"encoder must have shape (N, 2), not {encoder_m.shape}")
        encoder_m = encoder_m.T if is_from_matlab(encoder) else encoder_m
        contents.positions_m = encoder_m if encoder_m.shape[1] == 2 else encoder_m.T
    contents.led_height_m = number(file, "zled") or None
    if contents.led_height_m:
        contents.magnification = number(file, "magnification", kind=None) or 1
        contents.numerical_aperture = number(file, "NA", kind=None)
    theta, colours = find(file, "theta"), find(file, "spectralDensity")
    if theta is not None and theta.dtype.kind in "uif" and np.any(theta[()]):
        contents.caution(
            "the sample's tilt, theta, is not modelled: frames in reflection need correcting first"
        )
    if colours is not None and colours.ndim and len(np.unique(colours[()])) > 1 and not _is_empty(colours):
        contents.caution("spectralDensity has several wavelengths, but only one is modelled: see --modes")
    return contents


def _is_empty(dataset: h5py.Dataset) -> bool:
    return "MATLAB_empty" in dataset.attrs  # it then holds its shape


def write_scan(path: Path, scan: Scan) -> None:
    """PtyLab's input, which has no place for a mask or a gain."""
    geometry = _checked(scan.geometry, scan.frame_shape)
    hidden = 0
    with path.open("w+b") as stream, h5py.File(stream, "w") as file:
        file.update(
            wavelength=geometry.wavelength_m, zo=geometry.distance_m, dxd=geometry.detector_pixel_m[0]
        )
        positions_px = scan.positions_m / scan.pixel_size_m
        file["encoder"] = (positions_px - _origin_px(positions_px)) * scan.pixel_size_m
        data = file.create_dataset("ptychogram", scan.frames.shape, np.float32)
        for start, readings, is_good in usable_readings(scan):
            data[start : start + len(readings)], hidden = readings, hidden + int((~is_good).sum())
    if hidden:
        log.warning("PtyLab has no mask: %d masked or invalid readings are written as zero", hidden)


def write_result(path: Path, result: Result) -> None:
    """PtyLab makes its object square, sizes it from the scan, and puts the encoder's zero in its middle."""
    geometry, side_px = _checked(result.geometry, result.probe.shape[1:]), result.probe.shape[-1]
    origin_px = _origin_px(result.initial_positions_px)
    reach_px = int(np.ptp(np.round(result.initial_positions_px - origin_px), axis=0).max()) + 2 * side_px
    size_px = reach_px + reach_px % 2
    # Windows start on whole pixels there, so the object can be placed only to the nearest one.
    rows, cols = (np.arange(size_px) + round(at) - (size_px // 2 - side_px // 2) for at in origin_px)
    obj = result.object.take(rows, axis=0, mode="clip").take(cols, axis=1, mode="clip")
    with path.open("w+b") as stream, h5py.File(stream, "w") as file:
        file["object"] = obj[None, None, None, None].astype(np.complex64)
        file["probe"] = result.probe[None, None, :, None].astype(np.complex64)
        file["encoder_corrected"] = (result.positions_px - origin_px) * result.pixel_size_m
        file.update(wavelength=geometry.wavelength_m, zo=geometry.distance_m, dxp=result.pixel_size_m[0])
        file.update(error=result.misfit, purityObject=1.0, purityProbe=np.linalg.norm(result.mode_powers))


def _origin_px(positions_px: np.ndarray) -> np.ndarray:
    """The scan's mean, to a whole number of pixels from its edge, so that whole steps stay whole."""
    edge_px = positions_px.min(axis=0)
    mean_px = np.round(positions_px.mean(axis=0) - edge_px, 6)  # ties must not hang on rounding
    return edge_px + np.round(mean_px)


def _checked(geometry: Geometry, frame_shape: tuple[int, ...]) -> Geometry:
    is_square = frame_shape[0] == frame_shape[1] and np.isclose(*geometry.detector_pixel_m, atol=0)
    if geometry.propagation != "far" or not is_square:
        raise InputError("only a far-field scan with square frames and pixels can be written for PtyLab")
    return geometry
