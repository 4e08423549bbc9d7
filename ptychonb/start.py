"""The first estimate: a flat object, and a probe from the user or from the data."""

import logging
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.fft import fft2, fftfreq, fftshift, ifft2, ifftshift

from .geometry import angular_spectrum
from .operator import Estimate, Operator
from .orientation import check_for_reversal, find_axes
from .solvers.engines import Engine
from .trials import AS_GIVEN, Trials, flat_estimate, with_axes

log = logging.getLogger(__name__)

MARGIN_PX = 10
"""Room around the scan, for refined positions to move into."""


def first_estimate(
    operator: Operator, probe: np.ndarray | None, defocus_m: float | None, engine: Engine, find_geometry: bool
) -> tuple[Estimate, np.ndarray]:
    """The estimate, and the 2 x 2 matrix that was applied to the scan's positions."""
    scan, axes = operator.scan, AS_GIVEN
    trials = cache(lambda: Trials(operator, engine))
    guesses = _probes_from_data(operator, defocus_m) if probe is None else [orthogonal_modes(probe)[0]]
    if find_geometry:
        axes = find_axes(trials(), guesses, has_twin=isinstance(guesses, _FocalSeries))
    elif probe is not None and scan.geometry.propagation == "far":
        axes = check_for_reversal(trials(), guesses[0])
    if isinstance(guesses, _FocalSeries):
        guesses = [guesses.best(lambda guess: trials().agreement(guess, axes))]
    probe = _with_modes(guesses[0][None] if probe is None else probe, operator.modes)
    if scan.geometry.propagation != "fourier":
        return flat_estimate(operator, with_axes(scan, axes), probe, MARGIN_PX), axes
    # The spectrum of a flat object is one pixel, and a pupil of 1 then gives an image of 1.
    positions_px, shape = scan.layout()
    spectrum = np.zeros(shape, operator.dtype)
    spectrum[shape[0] // 2, shape[1] // 2] = np.sqrt(probe[0].size)
    probe = probe * np.sqrt(operator.survey.frame_means.max()) / np.abs(probe).max()
    return Estimate(spectrum, np.ascontiguousarray(probe, operator.dtype), positions_px.round()), axes


def randomise(estimate: Estimate, rng: np.random.Generator) -> None:
    """Give the object random phases, with the flat object's power."""
    shape = estimate.object.shape
    modulus = np.linalg.norm(estimate.object) / np.sqrt(estimate.object.size)
    estimate.object[...] = modulus * np.exp(2j * np.pi * rng.random(shape, np.float32))


def orthogonal_modes(probe: np.ndarray) -> np.ndarray:
    """The same mixed state as orthogonal modes, strongest first."""
    if len(probe) == 1:
        return probe.copy()
    _, mixing = np.linalg.eigh(np.einsum("irc,jrc->ij", probe, probe.conj(), dtype=complex))
    return np.einsum("ji,jrc->irc", mixing.conj()[:, ::-1], probe).astype(probe.dtype)


def _with_modes(probe: np.ndarray, modes: int) -> np.ndarray:
    """Drop the weakest modes, or add faint ones: the first mode times rising powers of row and column."""
    probe = orthogonal_modes(probe)[:modes]
    rows, cols = np.meshgrid(*(np.linspace(-1, 1, n) for n in probe.shape[1:]), indexing="ij")
    powers = [(degree - k, k) for degree in range(1, modes) for k in range(degree + 1)]
    extras = [probe[0] * rows**i * cols**j for i, j in powers[: modes - len(probe)]]
    size = 0.15 * np.linalg.norm(probe[0])
    return np.array([*probe, *(extra * size / (np.linalg.norm(extra) or 1) for extra in extras)])


def _probes_from_data(operator: Operator, defocus_m: float | None) -> Sequence[np.ndarray]:
    """The mean frame gives the modulus at the detector. In the far field, the curvature is left to find."""
    geometry, shape = operator.scan.geometry, operator.scan.frame_shape
    if geometry.propagation == "near":
        return [ifft2(fft2(np.sqrt(operator.survey.mean_frame)) * geometry.transfer(shape).conj())]
    if operator.pupil is not None:
        defocus = angular_spectrum(
            shape, np.array(geometry.detector_pixel_m), geometry.wavelength_m, defocus_m or 0
        )
        return [operator.pupil * fftshift(defocus)]
    series = _FocalSeries(operator)
    return series if defocus_m is None else [series.at(defocus_m)]


class _FocalSeries(Sequence[np.ndarray]):
    """The far-field probes that give the mean frame, at each defocus whose beam the window still holds."""

    def __init__(self, operator: Operator) -> None:
        scan, mean_frame = operator.scan, operator.survey.mean_frame
        shape, pixel_m, share = scan.frame_shape, scan.pixel_size_m, mean_frame / mean_frame.sum()
        rows, cols = (fftshift(fftfreq(n, d)) for n, d in zip(shape, pixel_m, strict=True))
        # Frequencies count from the beam's centre, so that defocus does not move the probe.
        frequency2 = sum((f - (f * share).sum()) ** 2 for f in (rows[:, None], cols))
        self._amplitude, self._phase_per_m = (
            np.sqrt(mean_frame),
            -np.pi * scan.geometry.wavelength_m * frequency2,
        )
        rms_angle = scan.geometry.wavelength_m * np.sqrt((frequency2 * share).sum())
        self._distances_m = np.linspace(-0.45, 0.45, 41) * (pixel_m * shape).min() / max(rms_angle, 1e-12)

    def __len__(self) -> int:
        return len(self._distances_m)

    def __getitem__(self, index: Any) -> Any:
        return self.at(self._distances_m[index])

    def at(self, defocus_m: float) -> np.ndarray:
        return fftshift(ifft2(ifftshift(self._amplitude * np.exp(1j * self._phase_per_m * defocus_m))))

    def best(self, score: Callable[[np.ndarray], float]) -> np.ndarray:
        coarse_m = max(self._distances_m, key=lambda z: score(self.at(z)))
        fine_m = coarse_m + np.linspace(-1, 1, 7) * (self._distances_m[1] - self._distances_m[0])
        defocus_m = max(fine_m, key=lambda z: score(self.at(z)))
        log.info("starting from a probe %.3g m downstream of its focus", defocus_m)
        return self.at(defocus_m)
