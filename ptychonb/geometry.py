"""How the wave travels from the object to the detector, and the sampling that follows from it."""

from dataclasses import dataclass, field
from typing import Literal, get_args

import numpy as np

from .errors import InputError

Propagation = Literal["far", "near", "fourier"]

PUPIL_RIM = 0.06
"""The share of its radius by which a pupil may reach beyond the numerical aperture.

A measured pupil fades out over this much, and a shift between pixels needs room too.
"""


@dataclass(frozen=True, init=False)
class Geometry:
    """The optics of a scan, in SI units.

    Fourier ptychography is scanned in the pupil plane of a lens. With `distance_m` = 1 as its focal
    length, positions in metres equal direction sines: see `Scan.fourier`.
    """

    wavelength_m: float
    distance_m: float
    """From the object to the detector."""
    detector_pixel_m: tuple[float, float]
    """Row and column pitch. One number stands for both."""
    propagation: Propagation
    focus_distance_m: float | None
    """From the focus to the object, for a cone beam in the near field; positive downstream of the focus."""
    numerical_aperture: float | None
    """The objective's numerical aperture, in Fourier ptychography."""
    led_height_m: float | None = field(compare=False)
    """How far away the LEDs seem, if known. It says how the directions change across the field."""

    def __init__(
        self,
        wavelength_m: float,
        distance_m: float,
        detector_pixel_m: float | tuple[float, float],
        propagation: Propagation = "far",
        focus_distance_m: float | None = None,
        numerical_aperture: float | None = None,
        led_height_m: float | None = None,
    ) -> None:
        if propagation not in get_args(Propagation):
            raise InputError(f"propagation must be far, near or fourier, not {propagation!r}")
        if focus_distance_m is not None and propagation != "near":
            raise InputError("a focus distance applies to the near field only: add --near-field")
        if (propagation == "fourier") != (numerical_aperture is not None):
            raise InputError(
                "Fourier ptychography, and nothing else, needs the objective's numerical aperture"
            )
        pitches = np.ravel(np.array(detector_pixel_m, object))
        if len(pitches) not in (1, 2):
            raise InputError(f"detector pixel size must be one or two numbers, not {detector_pixel_m!r}")
        if focus_distance_m is not None:
            focus_distance_m = _positive(focus_distance_m, "focus distance")
        if numerical_aperture is not None:
            numerical_aperture = _positive(numerical_aperture, "numerical aperture")
        vars(self).update(
            wavelength_m=_positive(wavelength_m, "wavelength"),
            distance_m=_positive(distance_m, "detector distance"),
            detector_pixel_m=tuple(_positive(pitches[k], "detector pixel size") for k in (0, -1)),
            propagation=propagation,
            focus_distance_m=focus_distance_m,
            numerical_aperture=numerical_aperture,
            led_height_m=None if led_height_m is None else _positive(led_height_m, "LED height"),
        )

    @property
    def magnification(self) -> float:
        """A cone beam's magnification, by the Fresnel scaling theorem. Without a focus distance it is 1."""
        return 1 + self.distance_m / self.focus_distance_m if self.focus_distance_m else 1.0

    def pixel_size_m(self, frame_shape: tuple[int, ...]) -> np.ndarray:
        """Row and column pitch in the plane that is scanned."""
        pitch_m = np.array(self.detector_pixel_m)
        if self.propagation == "near":
            return pitch_m / self.magnification
        return self.wavelength_m * self.distance_m / (np.array(frame_shape) * pitch_m)

    def pupil_coordinates(self, frame_shape: tuple[int, ...]) -> np.ndarray:
        """(2, H, W) row and column of each pixel of the pupil, in units of its radius."""
        centred_px = np.indices(frame_shape) - np.array(frame_shape)[:, None, None] // 2
        return centred_px * self.pixel_size_m(frame_shape)[:, None, None] / (self.numerical_aperture or 1)

    def pupil_disc(self, frame_shape: tuple[int, ...], rim: float = 0) -> np.ndarray:
        """(H, W), True within the numerical aperture and a rim of this share of it."""
        return np.hypot(*self.pupil_coordinates(frame_shape)) <= 1 + rim

    def transfer(self, frame_shape: tuple[int, ...]) -> np.ndarray:
        """The near-field transfer function from the object to the detector."""
        distance_m = self.distance_m / self.magnification
        return angular_spectrum(frame_shape, self.pixel_size_m(frame_shape), self.wavelength_m, distance_m)


def angular_spectrum(
    shape: tuple[int, ...], pixel_size_m: np.ndarray, wavelength_m: float, distance_m: float
) -> np.ndarray:
    """Free space's (H, W) transfer function exp(i z (kz - k)), in FFT order. Evanescent waves get zero."""
    rows, cols = (wavelength_m * np.fft.fftfreq(n, d) for n, d in zip(shape, pixel_size_m, strict=True))
    sine2 = rows[:, None] ** 2 + cols**2
    sag = sine2 / (1 + np.sqrt(np.maximum(1 - sine2, 0)))  # 1 - cos, without cancelling for X-rays
    return np.exp(-2j * np.pi * distance_m / wavelength_m * sag) * (sine2 < 1)


def led_sines(leds_m: np.ndarray, height_m: float, slide_m: float = 0, index: float = 1) -> np.ndarray:
    """The illumination directions of (N, 2) LEDs in a plane, measured from the optical axis.

    The light crosses `height_m` of air, and then a slide of this thickness and refractive index.
    """
    radii_m, seeming_m = np.linalg.norm(leds_m, axis=1, keepdims=True), height_m
    for _ in range(20 if slide_m else 0):  # by Snell's law, the slide counts as less air at a steeper angle
        sine2 = radii_m**2 / (radii_m**2 + seeming_m**2)
        seeming_m = height_m + slide_m * np.sqrt((1 - sine2) / (index**2 - sine2))
    return leds_m / np.hypot(radii_m, seeming_m)


def led_tangents(sines: np.ndarray) -> np.ndarray:
    """The (N, 2) places of LEDs with these directions, in a plane at unit height."""
    return sines / np.sqrt(1 - (sines**2).sum(axis=1, keepdims=True))


def sines_at(sines: np.ndarray, point_m: np.ndarray, height_m: float | None) -> np.ndarray:
    """The (N, 2) directions of the same LEDs from another point of the sample. With no height, they stay."""
    return sines if height_m is None else led_sines(led_tangents(sines) - point_m / height_m, 1)


def _positive(value: float, name: str) -> float:
    try:
        if 0 < float(value) < np.inf:
            return float(value)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a positive number, not {value}")
