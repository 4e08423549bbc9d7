"""The first estimate: a flat object, and a probe from the user or from the data."""

import logging
from contextlib import closing
from dataclasses import replace

import numpy as np
from numpy.fft import fft2, fftfreq, fftshift, ifft2, ifftshift

from .errors import InputError
from .frames import ArrayFrames
from .geometry import angular_spectrum
from .operator import Estimate, Operator
from .scan import Scan
from .solvers.engines import Engine, Problem
from .solvers.refinement import Schedule, refine

log = logging.getLogger(__name__)

MARGIN_PX = 10
"""Room around the scan, for refined positions to move into."""


def first_estimate(
    operator: Operator, probe: np.ndarray | None, defocus_m: float | None, engine: Engine
) -> Estimate:
    scan, modes = operator.scan, operator.modes
    if probe is None:
        probe = _probe_from_data(operator, defocus_m)[None]
    elif scan.geometry.propagation == "far" and _scan_is_mirrored(operator, probe, engine):
        log.warning(
            "the probe fits far better with both scan axes reversed, so they are taken that way; if it is "
            "the probe's defocus that has the wrong sign, the image will be turned and conjugated"
        )
        scan = replace(scan, positions_m=-scan.positions_m)
    probe = _with_modes(probe, modes)
    if scan.geometry.propagation != "fourier":
        return _flat(operator, scan, probe, MARGIN_PX)
    # The spectrum of a flat object is one pixel, and a pupil of 1 then gives an image of 1.
    positions_px, shape = scan.layout()
    spectrum = np.zeros(shape, operator.dtype)
    spectrum[shape[0] // 2, shape[1] // 2] = np.sqrt(probe[0].size)
    probe = probe * np.sqrt(operator.survey.frame_means.max()) / np.abs(probe).max()
    return Estimate(spectrum, np.ascontiguousarray(probe, operator.dtype), positions_px.round())


def randomise(estimate: Estimate, rng: np.random.Generator) -> None:
    """Give the object random phases, with the flat object's power."""
    shape = estimate.object.shape
    modulus = np.linalg.norm(estimate.object) / np.sqrt(estimate.object.size)
    estimate.object[...] = modulus * np.exp(2j * np.pi * rng.random(shape, np.float32))


def checked_probe(probe: np.ndarray, frame_shape: tuple[int, int]) -> np.ndarray:
    """The probe as (modes, H, W)."""
    if probe.ndim not in (2, 3) or probe.shape[-2:] != frame_shape:
        raise InputError(f"the probe has shape {probe.shape} but the frames have {frame_shape}")
    if probe.dtype.kind not in "buifc" or not np.isfinite(probe).all() or not probe.any():
        raise InputError("the probe must hold finite numbers that are not all zero")
    return probe.reshape(-1, *frame_shape).astype(complex)


def orthogonal_modes(probe: np.ndarray) -> np.ndarray:
    """The same mixed state as orthogonal modes, strongest first."""
    if len(probe) == 1:
        return probe.copy()
    rows = probe.reshape(len(probe), -1).astype(complex)
    _, mixing = np.linalg.eigh(rows @ rows.conj().T)
    return (mixing.conj().T[::-1] @ rows).reshape(probe.shape).astype(probe.dtype)


def _with_modes(probe: np.ndarray, modes: int) -> np.ndarray:
    """Drop the weakest modes, or add faint ones: the first mode times rising powers of row and column."""
    probe = orthogonal_modes(probe)[:modes]
    rows, cols = np.meshgrid(*(np.linspace(-1, 1, n) for n in probe.shape[1:]), indexing="ij")
    powers = [(degree - k, k) for degree in range(1, modes) for k in range(degree + 1)]
    extras = [probe[0] * rows**i * cols**j for i, j in powers[: modes - len(probe)]]
    size = 0.15 * np.linalg.norm(probe[0])
    return np.array([*probe, *(extra * size / (np.linalg.norm(extra) or 1) for extra in extras)])


def _flat(operator: Operator, scan: Scan, probe: np.ndarray, margin_px: int = 0) -> Estimate:
    positions_px, shape = scan.layout(margin_px)
    whole_px = positions_px.round()
    if np.abs(positions_px - whole_px).max() < 1e-3:  # rounding in the file must not cost the fast path
        positions_px = whole_px
    probe = probe * np.sqrt(operator.survey.mean_frame.sum()) / np.linalg.norm(probe)
    return Estimate(np.ones(shape, operator.dtype), np.ascontiguousarray(probe, operator.dtype), positions_px)


def _probe_from_data(operator: Operator, defocus_m: float | None) -> np.ndarray:
    """The mean frame gives the modulus at the detector. In the far field, a search gives the curvature."""
    scan, amplitude = operator.scan, np.sqrt(operator.survey.mean_frame)
    geometry, shape = scan.geometry, scan.frame_shape
    if geometry.propagation == "near":
        return ifft2(fft2(amplitude) * geometry.transfer(shape).conj())
    if operator.pupil is not None:
        pixel_m = np.array(geometry.detector_pixel_m)
        return operator.pupil * fftshift(
            angular_spectrum(shape, pixel_m, geometry.wavelength_m, defocus_m or 0)
        )

    # Squared spatial frequency about the beam's centre, so that defocus does not move the probe.
    share = amplitude**2 / (amplitude**2).sum()
    axes = np.meshgrid(
        *(fftshift(fftfreq(n, d)) for n, d in zip(shape, scan.pixel_size_m, strict=True)), indexing="ij"
    )
    frequency2 = sum((axis - (axis * share).sum()) ** 2 for axis in axes)

    def defocused(distance_m: float) -> np.ndarray:
        phase = -np.pi * geometry.wavelength_m * distance_m * frequency2
        return fftshift(ifft2(ifftshift(amplitude * np.exp(1j * phase))))

    if defocus_m is None:
        # Try radii up to what the window holds: the beam widens by its rms angle per metre.
        angle = geometry.wavelength_m * np.sqrt((frequency2 * share).sum())
        reach_m = 0.45 * (scan.pixel_size_m * shape).min() / max(angle, 1e-12)
        with closing(_central_part(operator)) as part:
            defocus_m = 0.0
            for count in (20, 3):  # coarse, then fine about the best
                candidates_m = defocus_m + np.linspace(-reach_m, reach_m, 2 * count + 1)
                scores = [_agreement(part, part.scan, defocused(z)) for z in candidates_m]
                defocus_m, reach_m = float(candidates_m[np.argmax(scores)]), reach_m / count
        log.info("starting from a probe %.3g m downstream of its focus", defocus_m)
    return defocused(defocus_m)


def _scan_is_mirrored(operator: Operator, probe: np.ndarray, engine: Engine) -> bool:
    """Far-field data fit reversed scan axes equally well, but only with the probe's conjugate twin."""
    with closing(_central_part(operator)) as part:
        misfits = []
        for sign in (1, -1):
            scan = replace(part.scan, positions_m=sign * part.scan.positions_m)
            estimate, problem = (
                _flat(part, scan, orthogonal_modes(probe)[:1]),
                Problem(part, np.random.default_rng(0)),
            )
            *_, last = refine(engine, problem, estimate, Schedule(), done=0, passes=10)
            misfits.append(last.misfit)
        log.debug("misfits with the axes as given and reversed: %s", misfits)
        return misfits[1] < 0.7 * misfits[0] - 1e-3


def _central_part(operator: Operator) -> Operator:
    """The few frames nearest the middle of the scan, in memory."""
    scan, cache = operator.scan, operator.cache
    distances_m = np.linalg.norm(scan.positions_m - np.median(scan.positions_m, axis=0), axis=1)
    distances_m[operator.survey.frame_means == 0] = np.inf
    nearest = np.argsort(distances_m)[: np.clip(2**24 // scan.frames.frame_bytes, 9, 64)]
    indices, frames = zip(
        *((group, cache.pool[slots]) for group, slots in cache.groups(nearest)), strict=True
    )
    part = replace(
        scan,
        frames=ArrayFrames(np.concatenate(frames)),
        positions_m=scan.positions_m[np.concatenate(indices)],
    )
    return Operator(part, threads=operator.threads, dtype=operator.dtype.type)


def _agreement(operator: Operator, scan: Scan, probe: np.ndarray) -> float:
    """How much of a flat object's misfit half of the frames explain for the other half.

    A frame can always explain its own noise, and would do so best with the smallest probe.
    """
    estimate = _flat(operator, scan, probe[None])
    estimate.positions_px = estimate.positions_px.round()
    gradients, misfit = np.zeros((2, *estimate.object.shape), operator.dtype), 1e-6
    halves = np.array_split(np.random.default_rng(0).permutation(len(scan)), 2)
    for half, gradient in zip(halves, gradients, strict=True):
        misfit += operator.sweep(estimate, order=half, into_object=gradient).misfit if len(half) else 0
    shared = np.vdot(gradients[0], gradients[1] * operator.preconditioner(estimate)).real
    return float(shared) / (operator.survey.total * misfit)
