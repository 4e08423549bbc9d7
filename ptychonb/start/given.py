"""Starts that come from elsewhere: a frame through vacuum, and the probe or the object of another run."""

import logging

import numpy as np
from numpy.fft import fft2, fftfreq, fftshift, ifft2

from ..errors import InputError
from ..model.estimate import as_slices
from ..model.filters import least_squares_phase
from ..scan import Scan
from ..units import format_length
from .probe_guess import aimed, orthogonal_modes

log = logging.getLogger(__name__)

SAME_PITCH = 1e-4
"""Pitches that differ by a smaller share are the same, but for rounding in a file."""
MOST_ZOOM = 16
"""The largest ratio between the pixels of two runs. With more, they are not of one experiment."""
COMPARED_MODES = 3
"""The modes that `likeness` compares. Fainter ones hardly count."""
CLEARLY = 0.5
"""An image is a frame if it fits the scan's with this share of the error that it has as a wave."""


def is_vacuum_frame(scan: Scan, probe: np.ndarray, pattern: np.ndarray) -> bool:
    """Whether a real (1, H, W) array is the beam's intensity at the detector, not its wave at the sample."""
    if len(probe) > 1 or probe.imag.any() or scan.geometry.propagation == "fourier":
        return False
    spectrum, is_near = fft2(image := probe[0].real), scan.geometry.propagation == "near"
    detected = ifft2(spectrum * scan.geometry.transfer(scan.frame_shape)) if is_near else fftshift(spectrum)

    def difference(amplitude: np.ndarray) -> float:
        overlap = ifft2(fft2(np.sqrt(pattern)) * fft2(amplitude).conj()).real.max()
        return float(1 - overlap / np.sqrt(pattern.sum() * (amplitude**2).sum() + 1e-300))

    return difference(np.sqrt(np.maximum(image, 0))) < CLEARLY * difference(np.abs(detected)) - 1e-6


def resampled_probe(probe: np.ndarray, pixel_m: np.ndarray, scan: Scan) -> np.ndarray:
    """The same beam on the scan's pixels, and in its window: (modes, H, W)."""
    if is_on_grid(probe, pixel_m, scan):
        return probe
    _check_zoom("probe", pixel_m, scan)
    log.info(
        "resampling the probe from pixels of %s to %s",
        *(format_length(m[0]) for m in (pixel_m, scan.pixel_size_m)),
    )
    spectrum, is_near = fft2(probe), scan.geometry.propagation == "near"
    for axis in range(2):
        old, new, zoom = (
            probe.shape[1 + axis],
            scan.frame_shape[axis],
            scan.pixel_size_m[axis] / pixel_m[axis],
        )
        frequencies, at_px = fftfreq(old), (np.arange(new) - new // 2) * zoom + old // 2
        # A beam that missed the detector's middle is turned to it first, or a crop would cut it.
        profile = (np.abs(spectrum) ** 2).sum(axis=(0, 2))
        tilt = (
            0 if is_near else round(np.angle(profile @ np.exp(2j * np.pi * frequencies)) * old / (2 * np.pi))
        )
        frequencies, inside_px = np.roll(frequencies, tilt), np.clip(at_px, -0.5, old - 0.5)
        waves = np.exp(2j * np.pi * np.outer(inside_px, frequencies)) * (np.abs(frequencies) * zoom <= 0.5)
        waves *= (is_near | (at_px == inside_px))[:, None] * zoom**0.5 / old
        spectrum = np.einsum("nf,mfc->mcn", waves, spectrum)
    return spectrum


def is_on_grid(probe: np.ndarray, pixel_m: np.ndarray, scan: Scan) -> bool:
    return probe.shape[1:] == scan.frame_shape and np.allclose(pixel_m, scan.pixel_size_m, SAME_PITCH, 0)


def likeness(probe: np.ndarray, other: np.ndarray, scan: Scan) -> float:
    """How alike two (modes, H, W) probes are, from 0 to 1, but for a shift and a far-field tilt."""
    probe, other = (orthogonal_modes(each.astype(complex))[:COMPARED_MODES] for each in (probe, other))
    spectra = fftshift(fft2(other, norm="ortho"), (1, 2))
    if scan.geometry.propagation == "far":
        probe = aimed(scan, probe, (np.abs(spectra) ** 2).sum(axis=0))
    powers = [np.linalg.norm((np.abs(each) ** 2).sum(axis=(1, 2))) for each in (probe, other)]
    crossed = (fftshift(fft2(probe, norm="ortho"), (1, 2))[:, None].conj() * spectra).reshape(
        -1, *scan.frame_shape
    )
    peak_px = np.unravel_index((np.abs(fft2(crossed)) ** 2).sum(axis=0).argmax(), scan.frame_shape)
    down, across = (
        np.exp(-2j * np.pi * np.outer(at + np.linspace(-0.5, 0.5, 11), np.arange(side) / side))
        for at, side in zip(peak_px, scan.frame_shape, strict=True)
    )
    return float((np.abs(down @ crossed @ across.T) ** 2).sum(axis=0).max() / np.prod(powers))


def resampled_object(
    obj: np.ndarray,
    pixel_m: np.ndarray,
    middle_px: np.ndarray,
    scan: Scan,
    shape: tuple[int, ...],
    to_px: np.ndarray,
) -> np.ndarray:
    """The object as (S, rows, cols) on the scan's pixels, with its point `middle_px` at `to_px`.

    Its rim fills what it lacks.
    """
    from scipy.ndimage import affine_transform  # slow to import

    _check_zoom("object", pixel_m, scan)
    zoom = scan.pixel_size_m / pixel_m
    return np.array(
        [
            affine_transform(each, zoom, middle_px - zoom * to_px, shape, mode="nearest")
            for each in as_slices(obj)
        ]
    )


def spread(slices: np.ndarray, into: np.ndarray) -> None:
    """Share each slice's phase and absorption among those of `into` that lie at its depth."""
    if len(slices) == len(into):
        into[...] = slices
        return
    into[...], edges = 1, np.linspace(0, len(slices), len(into) + 1)
    for depth, transmission in enumerate(slices):
        logarithm = np.log(np.abs(transmission) + 1e-6) + 1j * least_squares_phase(transmission)
        for target, share in zip(into, np.diff(np.clip(edges, depth, depth + 1)), strict=True):
            if share:
                target *= np.exp(share * logarithm)


def _check_zoom(name: str, pixel_m: np.ndarray, scan: Scan) -> None:
    if np.abs(np.log(scan.pixel_size_m / pixel_m)).max() > np.log(MOST_ZOOM):
        raise InputError(
            f"the {name} has pixels of {format_length(pixel_m[0])}, and this scan of "
            f"{format_length(scan.pixel_size_m[0])}: is it from the same experiment?"
        )
