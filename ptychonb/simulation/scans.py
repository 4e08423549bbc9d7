"""Scans with a known answer. The forward model here is plain NumPy, and shares no code with the kernels."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.fft import fft2, fftfreq, fftshift, ifft2

from .. import optics
from ..errors import InputError
from ..files import PathLike
from ..formats.cxi import EXTENSION, SOURCE, write_cxi
from ..geometry import Geometry, angular_spectrum
from ..scan import Scan
from ..scan.frames import FrameSource
from ..scan.scan import check_stack_shape, checked_probe
from . import patterns

OBJECTS = {"rings": patterns.rings, "siemens-star": patterns.siemens_star, "atoms": patterns.atoms}
PROBES = ("zone-plate", "lens", "airy", "gaussian", "speckle")
PATTERNS = ("fermat", "raster")
FAR_FIELD = Geometry(1e-10, 2.0, 150e-6)
NEAR_FIELD = Geometry(1e-10, 0.1, 1e-6, "near")

_MOST_PHOTONS = 1e15  # well within what NumPy's Poisson sampler takes
_MOST_SLICES = 1000  # all are held in memory


@dataclass(frozen=True, eq=False)
class Simulation:
    """A scan, and the truth behind it in the conventions of a `Result`."""

    scan: Scan
    object: np.ndarray
    probe: np.ndarray
    """(modes, H, W), scaled to counts."""
    positions_px: np.ndarray
    """Where each window really was. The scan's own positions lack the position errors."""
    slices: np.ndarray | None = None
    """(S, rows, cols) of a thick object, entrance first. `object` is their product."""
    slice_spacing_m: float | None = None

    def save(self, path: PathLike) -> None:
        """Write CXI, a few frames at a time, with the truth included."""
        truth = {
            f"{SOURCE}/probe": self.probe,
            f"{EXTENSION}/truth/object": self.object,
            f"{EXTENSION}/truth/positions_px": self.positions_px,
        }
        if self.slices is not None:
            truth[f"{EXTENSION}/truth/slices"] = self.slices
            truth[f"{EXTENSION}/truth/slice_spacing_m"] = np.asarray(self.slice_spacing_m)
        write_cxi(path, self.scan, truth)


def simulate(
    *,
    object: str | np.ndarray = "rings",
    phase_rad: float = 1.0,
    absorption: float = 0.3,
    probe: str | np.ndarray = "zone-plate",
    probe_diameter_px: float | None = None,
    frame_shape: int | tuple[int, int] | None = None,
    geometry: Geometry = FAR_FIELD,
    pattern: str | np.ndarray = "fermat",
    frames: int | tuple[int, int] = 150,
    step_px: float | tuple[float, float] | None = None,
    position_error_px: float = 0.0,
    photons: float = 1e6,
    poisson: bool = True,
    read_noise: float = 0.0,
    bias: float = 0.0,
    seed: int = 0,
    slices: int | None = None,
    thickness_m: float | None = None,
) -> Simulation:
    """A scan whose frames are computed as they are read, and are the same each time.

    - `object`: a name, a grey image of the thickness, or a complex transmission that covers the scan.
      The thickest part delays the phase by `phase_rad` and takes `absorption` off the amplitude.
    - `thickness_m`: makes the object thick. Its `slices` lie thickness / slices apart, and share the delay
      and the absorption. Each is the object turned a quarter further, unless that is (S, rows, cols).
    - `probe`: a name, or an array (H, W) or (modes, H, W). It is scaled to `photons` a frame.
    - `pattern`: a name, with `frames` points (or rows and columns) `step_px` apart, or (N, 2) pixels.
    - `position_error_px` and `read_noise` are standard deviations; `bias` is in counts a pixel.
    """
    if geometry.propagation == "fourier":
        raise InputError("only the far and the near field can be simulated")
    _check_range("phase", phase_rad, -np.inf)
    _check_range("absorption", absorption, 0, 1)
    _check_range("photons", photons, 1e-6, _MOST_PHOTONS)
    for name, value in (("read noise", read_noise), ("bias", bias), ("position error", position_error_px)):
        _check_range(name, value, 0, _MOST_PHOTONS)
    _check_range("seed", seed, 0)
    if frame_shape is None:
        frame_shape = 64 if isinstance(probe, str) else probe.shape[-2:]
    height, width = (int(n) for n in _pair("frame shape", frame_shape, 2))
    check_stack_shape((1, height, width))
    diameter_px = min(height, width) / 2 if probe_diameter_px is None else probe_diameter_px
    _check_range("probe diameter", diameter_px, 1)

    rng, pixel_size_m = np.random.default_rng(seed), geometry.pixel_size_m((height, width))
    modes = _probe(probe, (height, width), geometry, diameter_px, rng)
    modes = (modes * np.sqrt(photons) / np.linalg.norm(modes)).astype(np.complex64)
    path_px = _path_px(pattern, frames, max(1, round(diameter_px / 5)) if step_px is None else step_px)
    blank = np.broadcast_to(np.float32(0), (len(path_px), height, width))
    scan = Scan(blank, path_px * pixel_size_m, geometry)
    errors_px = rng.normal(0, position_error_px, scan.positions_m.shape)
    positions_px, shape = replace(scan, positions_m=scan.positions_m + errors_px * pixel_size_m).layout()
    span_px = np.ptp(path_px, axis=0) + diameter_px / 4
    layers = _layers(object, slices, thickness_m, geometry)
    draw = partial(_object, shape=shape, span_px=span_px, phase_rad=phase_rad, absorption=absorption)
    stack = np.array([draw(layer, turns, slices=len(layers)) for layer, turns in layers], np.complex64)
    spacing_m, noise = (thickness_m or 0) / len(stack), _Noise(poisson, read_noise, bias, seed)
    scan = replace(scan, frames=_SimulatedFrames(stack, spacing_m, modes, positions_px, geometry, noise))
    if len(stack) == 1:
        return Simulation(scan, stack[0], modes, positions_px)
    return Simulation(scan, stack.prod(axis=0), modes, positions_px, stack, spacing_m)


@dataclass(frozen=True)
class _Noise:
    poisson: bool
    read_noise: float
    bias: float
    seed: int

    def reading(self, intensity: np.ndarray, index: int) -> np.ndarray:
        rng = np.random.default_rng([self.seed, 1, index])
        counts = (rng.poisson(intensity) if self.poisson else intensity) + self.bias
        if self.read_noise:
            counts = counts + rng.normal(0, self.read_noise, counts.shape)
        return np.maximum(counts, 0)  # a negative reading would count as invalid


class _SimulatedFrames(FrameSource):
    costly = True
    dtype = np.dtype("float32")

    def __init__(
        self,
        slices: np.ndarray,
        spacing_m: float,
        probe: np.ndarray,
        positions_px: np.ndarray,
        geometry: Geometry,
        noise: _Noise,
    ) -> None:
        self.slices, self.spectrum, self.positions_px, self.noise = slices, fft2(probe), positions_px, noise
        self.shape = (len(positions_px), *probe.shape[1:])
        pixel_m = geometry.pixel_size_m(self.shape[1:])
        across = partial(angular_spectrum, self.shape[1:], pixel_m, geometry.wavelength_m)
        rest_m = geometry.distance_m / geometry.magnification - (len(slices) - 1) * spacing_m
        self.between = across(spacing_m)
        self.transfer = across(rest_m) if geometry.propagation == "near" else None

    def read_into(self, start: int, out: np.ndarray) -> None:
        for k in range(len(out)):
            out[k] = self.noise.reading(self._intensity(self.positions_px[start + k]), start + k)

    def _intensity(self, position_px: np.ndarray) -> np.ndarray:
        _, height, width = self.shape
        row, col = corner = np.round(position_px).astype(int)
        down, across = -2j * np.pi * (position_px - corner)
        shift = np.outer(np.exp(down * fftfreq(height)), np.exp(across * fftfreq(width)))
        first, *others = self.slices[:, row : row + height, col : col + width]
        waves = fft2(ifft2(self.spectrum * shift) * first, norm="ortho")
        for window in others:
            waves = fft2(ifft2(waves * self.between) * window)
        if self.transfer is None:
            waves = fftshift(waves, axes=(1, 2))
        else:  # the detector does not move with the probe, so the shift is undone
            waves = ifft2(waves * self.transfer * shift.conj(), norm="ortho")
        return (waves.real**2 + waves.imag**2).sum(axis=0)


def _probe(
    probe: str | np.ndarray,
    shape: tuple[int, int],
    geometry: Geometry,
    diameter_px: float,
    rng: np.random.Generator,
) -> np.ndarray:
    if isinstance(probe, str):
        _check_name("probe", probe, PROBES)
        pixel_size_m, wavelength_m = geometry.pixel_size_m(shape), geometry.wavelength_m
        diameter_m, detail_m = diameter_px * pixel_size_m.min(), 2 * pixel_size_m.max()
        beam = shape, pixel_size_m, diameter_m
        if probe == "zone-plate":
            probe = optics.zone_plate(*beam, detail_m)
        elif probe == "lens":
            probe = optics.zone_plate(*beam, detail_m, stop=0)
        elif probe == "airy":  # at a Fresnel number of 2
            probe = optics.airy(*beam, wavelength_m, diameter_m**2 / (8 * wavelength_m))
        else:
            probe = optics.speckle(*beam, detail_m, rng) if probe == "speckle" else optics.gaussian(*beam)
    return checked_probe(probe, shape)


def _path_px(
    pattern: str | np.ndarray, frames: int | tuple[int, int], step_px: float | tuple[float, float]
) -> np.ndarray:
    if not isinstance(pattern, str):
        if np.ndim(pattern) != 2 or np.shape(pattern)[1] != 2:
            raise InputError(f"positions must have shape (N, 2), not {np.shape(pattern)}")
        return np.asarray(pattern, float)
    _check_name("pattern", pattern, PATTERNS)
    rows, cols = (int(n) for n in _pair("frames", frames, 1))
    count = rows * cols if np.size(frames) == 2 else rows
    check_stack_shape((count, 2, 2))
    if np.size(frames) == 1:  # as square as can be, with the last row cut short
        rows = cols = int(np.ceil(np.sqrt(count)))
    points = patterns.fermat(count) if pattern == "fermat" else patterns.raster(rows, cols)[:count]
    return points * _pair("step", step_px, 0)


def _layers(
    object: str | np.ndarray, slices: int | None, thickness_m: float | None, geometry: Geometry
) -> list[tuple[str | np.ndarray, int]]:
    """For each slice, what it shows and by how many quarters that is turned."""
    if thickness_m is None:
        if slices not in (None, 1):
            raise InputError("slices need the thickness that they fill")
        return [(object, 0)]
    reach_m = geometry.distance_m / geometry.magnification
    _check_range("thickness", thickness_m, 0, reach_m)
    if np.ndim(object) == 3 and slices in (None, len(object)):
        return [(layer, 0) for layer in object]
    _check_range("slices", count := 2 if slices is None else slices, 1, _MOST_SLICES)
    return [(object, turns) for turns in range(int(count))]


def _object(
    object: str | np.ndarray,
    turns: int,
    shape: tuple[int, int],
    span_px: np.ndarray,
    phase_rad: float,
    absorption: float,
    slices: int,
) -> np.ndarray:
    """The transmission of one slice out of `slices`, turned by `turns` quarters."""
    if isinstance(object, str):
        _check_name("object", object, tuple(OBJECTS))
        thickness = np.rot90(OBJECTS[object](shape[::-1] if turns % 2 else shape, span_px), turns)
    elif object.ndim != 2 or not _holds_finite_numbers(object):
        raise InputError(
            f"the object must be a 2-D array of finite numbers, but is {object.dtype} {object.shape}"
        )
    elif object.dtype.kind == "c":
        object = np.rot90(object, turns)
        row, col = np.subtract(object.shape, shape) // 2
        if min(row, col) < 0:
            raise InputError(f"the object has shape {object.shape} but the scan covers {shape}")
        return object[row : row + shape[0], col : col + shape[1]]
    else:
        thickness = patterns.stretched(np.rot90(object, turns), shape)
    return (1 - absorption * thickness) ** (1 / slices) * np.exp(-1j * phase_rad / slices * thickness)


def _holds_finite_numbers(array: np.ndarray) -> bool:
    return array.size > 0 and array.dtype.kind in "buifc" and bool(np.isfinite(array).all())


def _pair(name: str, value: float | tuple[float, ...], least: float) -> np.ndarray:
    if np.size(value) not in (1, 2):
        raise InputError(f"{name} must be one or two numbers, not {value}")
    pair = np.resize(value, 2)
    for number in pair:
        _check_range(name, number, least)
    return pair


def _check_range(name: str, value: float, least: float, most: float = np.inf) -> None:
    if not (least <= value <= most and abs(value) < np.inf):
        raise InputError(f"{name} must be finite and between {least:g} and {most:g}, not {value}")


def _check_name(what: str, name: str, names: tuple[str, ...]) -> None:
    if name not in names:
        raise InputError(f"{what} must be one of {', '.join(names)} or an array, not {name!r}")
