"""The forward model as explicit matrices, built from the definitions alone."""

import numpy as np
from scipy import ndimage

from ptychonb import Geometry, Scan
from ptychonb.model.estimate import Estimate
from ptychonb.model.operator import Operator
from ptychonb.parallel.threads import Threads
from ptychonb.scan.measurements import Measurements

GEOMETRIES = {
    "far": Geometry(1e-10, 2.0, 75e-6),
    "near": Geometry(1e-4, 2e-4, (3e-5, 2e-5), "near"),  # fine enough for some waves to be evanescent
    "cone": Geometry(1e-10, 1.0, 55e-6, "near", focus_distance_m=4e-3),
}


def operator_of(scan, modes=1, threads=1, memory_bytes=1e8, dtype=np.complex64, slab=None):
    return Operator(Measurements(scan, memory_bytes), modes, Threads(threads), dtype, slab)


def random_complex(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def problem(geometry="far", shape=(7, 10), modes=1, fractional=True, dtype=np.complex64, count=5, mask=None):
    """Random frames, and an unrelated random estimate."""
    rng = np.random.default_rng(1)
    positions_px = rng.uniform(1, 5, (count, 2))
    positions_px = positions_px if fractional else positions_px.round()
    scan = Scan(rng.poisson(3, (count, *shape)).astype(np.uint16), positions_px, GEOMETRIES[geometry], mask)
    obj, probe = random_complex(rng, shape[0] + 6, shape[1] + 6), random_complex(rng, modes, *shape)
    return scan, Estimate(obj.astype(dtype), probe.astype(dtype), positions_px)


def dft(shape):
    return np.kron(*(np.exp(-2j * np.pi * np.outer(range(n), range(n)) / n) / np.sqrt(n) for n in shape))


def dense_s(scan, estimate):
    """S, with rows in the order (frame, mode, row, col)."""
    geometry, shape = scan.geometry, scan.frame_shape
    f, (fy, fx) = dft(shape), np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij")
    pixels = np.arange(estimate.object.size).reshape(estimate.object.shape)
    blocks = []
    for position in estimate.positions_px:
        row, col = np.round(position).astype(int)
        cut = np.eye(pixels.size)[pixels[row : row + shape[0], col : col + shape[1]].ravel()]
        ramp = np.exp(-2j * np.pi * (fy * (position[0] - row) + fx * (position[1] - col))).ravel()
        shift = f.conj().T @ (ramp[:, None] * f)
        if geometry.propagation == "far":
            propagate = f[np.fft.fftshift(np.arange(len(f)).reshape(shape)).ravel()]
        else:
            zoom = 1 + geometry.distance_m / (geometry.focus_distance_m or np.inf)
            (dy, dx), k = np.array(geometry.detector_pixel_m) / zoom, 1 / np.longdouble(geometry.wavelength_m)
            kz2 = (k**2 - (fy / dy) ** 2 - (fx / dx) ** 2).ravel()
            phase = (2 * np.pi * geometry.distance_m / zoom * (np.sqrt(abs(kz2)) - k)).astype(float)
            propagate = shift.conj().T @ f.conj().T @ ((np.exp(1j * phase) * (kz2 > 0))[:, None] * f)
        blocks += [propagate @ ((shift @ mode.ravel())[:, None] * cut) for mode in estimate.probe]
    return np.vstack(blocks)


def assert_close(actual, expected, tolerance=2e-5):
    assert np.linalg.norm(np.ravel(actual) - np.ravel(expected)) <= tolerance * np.linalg.norm(expected)


def letter_scan(propagation="far", shape=(32, 32), probe=None, errors_px=0.0, step_px=4.0):
    """An L on a jittered 7 x 10 scan, without noise: (scan, object, probe, positions)."""
    rng = np.random.default_rng(0)
    positions_px = 6 + step_px * np.argwhere(np.ones((7, 10))) + rng.uniform(-1.5, 1.5, (70, 2))
    size = positions_px.max(axis=0).astype(int) + shape + 7
    texture = ndimage.gaussian_filter(rng.normal(size=size), 1.5)
    letter, (row, col) = np.zeros(size), size // 2
    letter[row - 10 : row + 8, col - 8 : col - 4] = letter[row + 4 : row + 8, col - 8 : col + 6] = 1
    obj = np.exp((0.8j - 0.2) * ndimage.gaussian_filter(letter, 0.7) + 0.8j * texture)
    probe = curved_probe(shape) if probe is None else probe
    geometry = Geometry(1e-10, 0.3, 1e-6, "near") if propagation == "near" else GEOMETRIES["far"]
    frames = np.array([intensity(geometry, obj, probe, position) for position in positions_px])
    recorded_px = positions_px + rng.normal(0, errors_px, positions_px.shape)
    return Scan(frames, recorded_px * geometry.pixel_size_m(shape), geometry), obj, probe, positions_px


def curved_probe(shape=(32, 32)):
    rows, cols = np.indices(shape) - np.array(shape)[:, None, None] // 2
    return 30 * np.exp(-(((rows**2 + cols**2) / 70) ** 2) + 0.07j * (rows**2 + cols**2))[None]


def intensity(geometry, obj, probe, position_px):
    (height, width), (row, col) = probe.shape[1:], np.round(position_px).astype(int)
    ramp = ndimage.fourier_shift(np.ones((height, width), complex), position_px - (row, col))
    shifted = np.fft.ifft2(np.fft.fft2(probe) * ramp)
    waves = np.fft.fft2(shifted * obj[row : row + height, col : col + width], norm="ortho")
    if geometry.propagation == "near":
        return (abs(np.fft.ifft2(waves * geometry.transfer((height, width)) / ramp, norm="ortho")) ** 2).sum(
            axis=0
        )
    return np.fft.fftshift((abs(waves) ** 2).sum(axis=0))


def misfit(result, scan):
    model = np.array(
        [intensity(result.geometry, result.object, result.probe, p) for p in result.positions_px]
    )
    data = scan.frames.read().astype(float)
    return (
        (np.sqrt(model * (1 if result.gain is None else result.gain)) - np.sqrt(data)) ** 2
    ).sum() / data.sum()
