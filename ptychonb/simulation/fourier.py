"""Fourier ptychography with a known answer, from a microscope that is not quite as stated.

Each LED's wave crosses a sample that is larger than the camera's field. So the frames are not periodic, and
no direction is held to a grid: they share neither approximation with the solvers.
"""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..files import PathLike
from ..formats.cxi import EXTENSION, write_cxi
from ..geometry import Geometry, angular_spectrum, led_sines
from ..scan import Scan
from ..scan.frames import FrameSource
from . import patterns

MICROSCOPE = Geometry(520e-9, 1.0, 1.5e-6, "fourier", numerical_aperture=0.1, led_height_m=0.09)
MARGIN_PX = 24
"""The camera pixels of sample around the field, beyond what the defocus brings into it."""
MOST_SAMPLE_PX = 8192
"""The longest side of the sample. Each frame takes an FFT of all of it."""


@dataclass(frozen=True, eq=False)
class FourierSimulation:
    """A scan with the stated values, and the truth behind it."""

    scan: Scan
    object: np.ndarray
    """The sample's transmission in the camera's field, on a finer grid than the frames'."""
    sines: np.ndarray
    """(N, 2) the true directions at the middle of the field."""
    brightness: np.ndarray
    """(N,) each LED's factor on the intensity."""

    def save(self, path: PathLike) -> None:
        """Write CXI, a few frames at a time, with the truth included."""
        truth = {
            f"{EXTENSION}/truth/{name}": getattr(self, name) for name in ("object", "sines", "brightness")
        }
        write_cxi(path, self.scan, truth)


def simulate_fourier(
    *,
    geometry: Geometry = MICROSCOPE,
    frame_shape: int | tuple[int, int] = 64,
    leds: int = 9,
    led_pitch_m: float = 4e-3,
    led_offset_m: tuple[float, float] = (0.0, 0.0),
    led_rotation_rad: float = 0.0,
    led_height_error_m: float = 0.0,
    led_jitter_m: float = 0.0,
    aperture_error: float = 0.0,
    defocus_m: float = 0.0,
    brightness_spread: float = 0.0,
    stray_light: float = 0.0,
    curved: bool = False,
    phase_rad: float = 1.0,
    absorption: float = 0.3,
    photons: float = 1e8,
    poisson: bool = True,
    seed: int = 0,
) -> FourierSimulation:
    """A scan of a sample of cells under `leds` x `leds` LEDs, whose frames are computed as they are read.

    - The scan states `geometry` and a centred array. The true one is turned, moved along rows and columns,
      and higher by the errors given, and each LED is off by `led_jitter_m` rms along each axis.
    - `brightness_spread` is the LEDs' relative rms. `stray_light` is the mean share of a bright frame's level
      that is added evenly to a frame: each has between half of it and one and a half.
    - With `curved`, the waves are spherical, so that the directions change across the field.
    - `photons` is what a bright frame of no sample would count.
    """
    from scipy.fft import next_fast_len

    shape, height_m, aperture = np.resize(frame_shape, 2), geometry.led_height_m, geometry.numerical_aperture
    if height_m is None or aperture is None:
        raise InputError("the geometry must be one of Fourier ptychography, with the LEDs' height")
    for name, value, least, most in (
        ("frame shape", shape.min(), 8, MOST_SAMPLE_PX),
        ("number of LEDs", leds, 1, 100),
        ("LED pitch", led_pitch_m, 1e-9, 1),
        ("true LED height", height_m + led_height_error_m, 1e-6, 1e6),
        ("LED jitter", led_jitter_m, 0, 1),
        ("true numerical aperture", aperture + aperture_error, 1e-3, 1),
        ("brightness spread", brightness_spread, 0, 1),
        ("stray light", stray_light, 0, 1),
        ("phase", phase_rad, -100, 100),
        ("absorption", absorption, 0, 1),
        ("photons", photons, 1e-6, 1e15),
        ("seed", seed, 0, np.inf),
    ):
        if not least <= value <= most:
            raise InputError(f"the {name} must be from {least:g} to {most:g}, not {value:g}")
    true_height_m, true_aperture = height_m + led_height_error_m, aperture + aperture_error
    rng = np.random.default_rng([seed, 0])
    stated_m = (patterns.raster(leds, leds) - (leds - 1) / 2) * led_pitch_m
    cos, sin = np.cos(led_rotation_rad), np.sin(led_rotation_rad)
    true_m = stated_m @ [[cos, -sin], [sin, cos]] + led_offset_m + rng.normal(0, led_jitter_m, stated_m.shape)
    stated, sines = led_sines(stated_m, height_m), led_sines(true_m, true_height_m)
    brightness = np.exp(rng.normal(0, brightness_spread, len(sines)))

    pixel_m, reach = np.array(geometry.detector_pixel_m), np.abs(sines).max() + true_aperture
    upsampling = int(np.ceil(2 * np.abs(stated).max() * pixel_m.max() / geometry.wavelength_m + 1.5))
    margin_px = MARGIN_PX + abs(defocus_m) * reach / pixel_m
    if not (shape + 2 * margin_px).max() * upsampling <= MOST_SAMPLE_PX:
        raise InputError(
            f"the sample would be over {MOST_SAMPLE_PX} pixels a side: ask for less field or defocus"
        )
    field = np.array([next_fast_len(int(side)) for side in shape + 2 * margin_px])
    corner = (field - shape) // 2
    middle_px = corner + shape / 2
    thickness = _cells(field * upsampling, corner * upsampling, shape * upsampling, upsampling, seed)
    sample = ((1 - absorption * thickness) * np.exp(1j * phase_rad * thickness)).astype(np.complex64)

    pupil = _pupil(field, pixel_m, geometry.wavelength_m, true_aperture, defocus_m)
    axes_m = [(np.arange(field[k] * upsampling) / upsampling - middle_px[k]) * pixel_m[k] for k in (0, 1)]
    waves = _Waves(axes_m, sines, geometry.wavelength_m, true_height_m if curved else np.inf)
    level = photons / shape.prod()
    strays = level * stray_light * rng.uniform(0.5, 1.5, len(sines))
    window = tuple(slice(c, c + s) for c, s in zip(corner, shape, strict=True))
    frames = _Frames(sample, waves, pupil, window, level * brightness, strays, seed if poisson else None)
    seen = sample[tuple(slice(w.start * upsampling, w.stop * upsampling) for w in window)]
    return FourierSimulation(Scan(frames, stated, geometry), seen, sines, brightness)


def _pupil(
    shape: np.ndarray, pixel_m: np.ndarray, wavelength_m: float, aperture: float, defocus_m: float
) -> np.ndarray:
    """The objective's transfer function, with zero frequency first."""
    rows, cols = (np.fft.fftfreq(n, d) * wavelength_m for n, d in zip(shape, pixel_m, strict=True))
    is_passed = np.hypot(rows[:, None], cols) <= aperture
    return is_passed * angular_spectrum(tuple(shape), pixel_m, wavelength_m, defocus_m)


@dataclass(frozen=True)
class _Waves:
    """Each LED's wave on the sample. With an infinite radius they are plane."""

    axes_m: list[np.ndarray]
    sines: np.ndarray
    wavelength_m: float
    radius_m: float

    def __getitem__(self, led: int) -> np.ndarray:
        return np.outer(*map(self._along_axis, self.axes_m, self.sines[led]))

    def _along_axis(self, x_m: np.ndarray, sine: float) -> np.ndarray:
        """One axis's factor of a wave. Light from an LED at +x travels towards -x."""
        path_m = x_m**2 / (2 * self.radius_m) - sine * x_m
        return np.exp(2j * np.pi * path_m / self.wavelength_m).astype(np.complex64)


@dataclass
class _Frames(FrameSource):
    sample: np.ndarray
    waves: _Waves
    pupil: np.ndarray
    window: tuple[slice, ...]
    levels: np.ndarray
    strays: np.ndarray
    noise_seed: int | None

    def __post_init__(self) -> None:
        height, width = self.pupil[self.window].shape
        self.shape, self.dtype, self.costly = (len(self.levels), height, width), np.dtype("float32"), True

    def read_into(self, start: int, out: np.ndarray) -> None:
        from scipy.fft import fft2, ifft2

        passed = np.ix_(*(np.rint(np.fft.fftfreq(n, 1 / n)).astype(int) for n in self.pupil.shape))
        # The sample fades out in the margin, or the wave would jump where the FFT wraps it round.
        upsampling = len(self.sample) // len(self.pupil)
        fade = np.outer(*(_fade(side, upsampling * MARGIN_PX // 2) for side in self.sample.shape))
        for k, led in enumerate(range(start, start + len(out))):
            spectrum = fft2(self.sample * fade * self.waves[led], norm="forward")[passed]
            image = ifft2(spectrum * self.pupil, norm="forward")[self.window]
            counts = self.levels[led] * np.abs(image) ** 2 + self.strays[led]
            if self.noise_seed is not None:
                counts = np.random.default_rng([self.noise_seed, 1, led]).poisson(counts)
            out[k] = counts


def _fade(side: int, width: int) -> np.ndarray:
    from_border = np.minimum(np.arange(side), np.arange(side)[::-1]).astype(np.float32)
    return np.sin(np.pi / 2 * np.minimum(from_border / width, 1)) ** 2


def _cells(
    shape: np.ndarray, corner: np.ndarray, field: np.ndarray, upsampling: int, seed: int
) -> np.ndarray:
    """A thickness from 0 to 1: blobs a few camera pixels wide, with sharp borders and a finer grain inside.

    The field itself is the same for a seed, whatever the margin around it.
    """
    from scipy.ndimage import gaussian_filter

    noise = np.random.default_rng([seed, 2]).standard_normal((2, *shape), np.float32)
    inside = tuple(slice(c, c + n) for c, n in zip(corner, field, strict=True))
    noise[:, *inside] = np.random.default_rng([seed, 3]).standard_normal((2, *field), np.float32)
    blobs, grain = (
        gaussian_filter(each, width, mode="wrap") * 2 * np.sqrt(np.pi) * width
        for each, width in zip(noise, (1.5 * upsampling, 0.3 * upsampling), strict=True)
    )
    return (1 + np.tanh(4 * (blobs - 0.3))) / 2 * (0.75 + 0.25 * np.tanh(grain))
