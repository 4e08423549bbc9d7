"""Starting probes: from the mean frame, or from optics that the user states."""

from collections.abc import Sequence
from copy import copy as shallow_copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.fft import fft2, fftfreq, fftshift, ifft2, ifftshift

from .. import optics
from ..errors import InputError
from ..geometry import angular_spectrum
from ..kernels.arrays import copy
from ..model.aberrations import Aberrations, phase_of
from ..model.filters import polar
from ..model.operator import Operator
from ..scan import Scan

NEW_MODE_AMPLITUDE = 0.15
"""A new mode's amplitude over the first's: enough to grow from, and too little to spoil the start."""
MOST_DIAMETER = 1.5
"""The widest disc, in sides of a frame. One that is wider than the diagonal has a wrong unit."""
DEFOCUS_STEPS = np.arange(-20, 21) / 45
"""The series' defoci, as the beam's rms radius in windows. The agreement's peak is about two steps wide."""


@dataclass(frozen=True)
class Beam:
    """What the user knows about the illumination. None is unknown."""

    defocus_m: float | None = None
    """From the focus, or from the aperture, to the object."""
    aperture_m: float | None = None
    semi_angle_rad: float | None = None
    aberrations: Aberrations | None = None
    """All aberrations but the defocus."""


def probe_guesses(operator: Operator, beam: Beam, pattern: np.ndarray) -> Sequence[np.ndarray]:
    """One probe, or a `FocalSeries` to choose from. `pattern` is the beam's intensity at the detector."""
    scan = operator.scan
    geometry, shape = scan.geometry, scan.frame_shape
    if operator.pupil is not None:
        pixel_m = np.array(geometry.detector_pixel_m)
        defocus = angular_spectrum(shape, pixel_m, geometry.wavelength_m, beam.defocus_m or 0)
        return [geometry.pupil_disc(shape) * fftshift(defocus)]
    if beam.aperture_m is not None:
        _check_diameter("aperture", beam.aperture_m / scan.pixel_size_m, shape)
        probe = optics.airy(
            shape, scan.pixel_size_m, beam.aperture_m, geometry.wavelength_m, beam.defocus_m or 0
        )
        return [aimed(scan, probe, pattern)]
    if geometry.propagation == "near":
        return [ifft2(fft2(np.sqrt(pattern)) * geometry.transfer(shape).conj())]
    amplitude = np.sqrt(pattern)
    if beam.semi_angle_rad is not None:
        pixel_rad = np.array(geometry.detector_pixel_m) / geometry.distance_m
        _check_diameter("semi_angle's disc", 2 * beam.semi_angle_rad / pixel_rad, shape)
        disc = optics.disc(shape, pixel_rad, 2 * beam.semi_angle_rad)
        amplitude = np.abs(_shifted(disc, _offset_px(disc, amplitude)))
    series = FocalSeries(scan, amplitude, beam.aberrations)
    return series if beam.defocus_m is None else [series.at(beam.defocus_m)]


class FocalSeries(Sequence[np.ndarray]):
    """The probes with a given far-field amplitude, at each defocus whose beam the window still holds."""

    def __init__(self, scan: Scan, amplitude: np.ndarray, aberrations: Aberrations | None = None) -> None:
        shape, pixel_m, share = scan.frame_shape, scan.pixel_size_m, amplitude**2 / (amplitude**2).sum()
        rows, cols = (fftshift(fftfreq(n, d)) for n, d in zip(shape, pixel_m, strict=True))
        # Frequencies count from the beam's centre, so that defocus does not move the probe.
        down, across = (f - (f * share).sum() for f in np.meshgrid(rows, cols, indexing="ij"))
        terms = np.array([down**2 + across**2, down**2 - across**2, 2 * down * across])
        self.pattern = amplitude**2
        self._amplitude = ifftshift(amplitude).astype(np.float32)
        wavelength_m = scan.geometry.wavelength_m
        self._phases_per_m = ifftshift(-np.pi * wavelength_m * terms, (1, 2))
        self._phase = ifftshift(
            phase_of(aberrations or {}, wavelength_m * (down + 1j * across), wavelength_m)
        )
        self.rms_angle_rad = max(wavelength_m * np.sqrt((terms[0] * share).sum()), 1e-12)
        self.distances_m = DEFOCUS_STEPS * (pixel_m * shape).min() / self.rms_angle_rad

    def __len__(self) -> int:
        return len(self.distances_m)

    def __getitem__(self, index: Any) -> Any:
        return self.at(self.distances_m[index])

    def cropped(self, window: tuple[slice, ...]) -> Self:
        """The same beams on coarser pixels, from a part of the detector."""
        series = shallow_copy(self)
        series._amplitude, series._phase, series._phases_per_m = (
            ifftshift(fftshift(each, (-2, -1))[..., window[0], window[1]], (-2, -1))
            for each in (self._amplitude, self._phase, self._phases_per_m)
        )
        return series

    def at(self, defocus_m: float, upright_m: float = 0, diagonal_m: float = 0) -> np.ndarray:
        """The (H, W) probe at a defocus, with an astigmatism by which rows and a diagonal are further off."""
        lengths_m = (defocus_m, upright_m, diagonal_m)
        phase = (self._phase + np.einsum("t,trc->rc", lengths_m, self._phases_per_m)).astype(np.float32)
        return fftshift(ifft2(polar(self._amplitude, phase), norm="ortho"))


def aimed(scan: Scan, probe: np.ndarray, pattern: np.ndarray, least_px: float = 0) -> np.ndarray:
    """The probe, tilted (far field) or moved (near field) so that its beam falls on the pattern.

    It stays as it is if it misses by under `least_px`.
    """
    spectrum = fft2(probe.reshape(-1, *scan.frame_shape))
    is_near = scan.geometry.propagation == "near"
    waves = (
        ifft2(spectrum * scan.geometry.transfer(scan.frame_shape)) if is_near else fftshift(spectrum, (1, 2))
    )
    offset_px = _offset_px(np.linalg.norm(waves, axis=0), np.sqrt(pattern))
    if np.hypot(*offset_px) < least_px:
        return probe
    return _shifted(probe, offset_px) if is_near else probe * fftshift(_ramp(scan.frame_shape, -offset_px))


def centred(probe: np.ndarray) -> np.ndarray:
    """The (H, W) probe, rolled so that its light is in the middle of the window."""
    shifts_px = []
    for profile in ((np.abs(probe) ** 2).sum(axis=axis) for axis in (1, 0)):
        turns = np.exp(2j * np.pi * (np.arange(len(profile)) - len(profile) // 2) / len(profile))
        shifts_px.append(-round(np.angle((profile * turns).sum()) * len(profile) / (2 * np.pi)))
    return np.roll(probe, shifts_px, (0, 1))


def beam_centre_px(pattern: np.ndarray) -> np.ndarray:
    """The point about which the pattern is most nearly symmetric."""
    amplitude = np.sqrt(pattern)
    return (np.array(pattern.shape) - 1 + _offset_px(amplitude[::-1, ::-1], amplitude)) / 2


def orthogonal_modes(probe: np.ndarray) -> np.ndarray:
    """The same mixed state as orthogonal modes, strongest first."""
    if len(probe) == 1:
        return copy(probe)
    _, mixing = np.linalg.eigh(np.einsum("irc,jrc->ij", probe, probe.conj(), dtype=complex))
    return np.einsum("ji,jrc->irc", mixing.conj()[:, ::-1], probe).astype(probe.dtype)


def with_modes(probe: np.ndarray, modes: int) -> np.ndarray:
    """Drop the weakest modes, or add faint ones: the first mode times rising powers of row and column."""
    probe = orthogonal_modes(probe)[:modes]
    rows, cols = np.meshgrid(*(np.linspace(-1, 1, n) for n in probe.shape[1:]), indexing="ij")
    powers = [(degree - k, k) for degree in range(1, modes) for k in range(degree + 1)]
    extras = [probe[0] * rows**i * cols**j for i, j in powers[: modes - len(probe)]]
    size = NEW_MODE_AMPLITUDE * np.linalg.norm(probe[0])
    return np.array([*probe, *(extra * size / (np.linalg.norm(extra) or 1) for extra in extras)])


def _check_diameter(name: str, diameter_px: np.ndarray, shape: tuple[int, int]) -> None:
    if diameter_px.min() < 1 or (diameter_px > MOST_DIAMETER * np.array(shape)).any():
        raise InputError(
            f"the {name} would be {diameter_px.max():.3g} pixels wide in frames of {shape[0]} x {shape[1]}: "
            "is its unit right?"
        )


def _offset_px(image: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The shift that lays an image on a target: their correlation's peak, refined by a parabola."""
    correlation = ifft2(fft2(target) * fft2(image).conj()).real
    peak = np.unravel_index(correlation.argmax(), correlation.shape)
    offset_px = np.zeros(2)
    for axis, line in enumerate((correlation[:, peak[1]], correlation[peak[0]])):
        before, top, after = line.take(peak[axis] + np.arange(-1, 2), mode="wrap")
        whole_px = (peak[axis] + len(line) // 2) % len(line) - len(line) // 2
        offset_px[axis] = whole_px + (after - before) / (2 * (2 * top - before - after) or 1)
    return offset_px


def _shifted(image: np.ndarray, shift_px: np.ndarray) -> np.ndarray:
    return ifft2(fft2(image) * _ramp(image.shape[-2:], shift_px))


def _ramp(shape: tuple[int, ...], shift_px: np.ndarray) -> np.ndarray:
    return np.outer(*(np.exp(-2j * np.pi * fftfreq(n) * d) for n, d in zip(shape, shift_px, strict=True)))
