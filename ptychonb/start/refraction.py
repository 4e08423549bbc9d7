"""The smooth part of an object, from how much light each far-field frame has, and how far that is deflected.

With K the probe's intensity and J its current, Im(conj(probe) grad probe), a frame's moments are

    total = K * |object|^2        total x deflection = K * (|object|^2 grad phase) + J * |object|^2

They need no FFT of a frame, and hold however often the phase wraps. The second term matters: absorption on
one side of a curved beam deflects it too.
"""

from collections.abc import Iterator

import numpy as np
from numpy.fft import fft2, fftfreq, ifft2, irfft2, rfft2, rfftfreq

from ..model.blocks import enlarged_rows, grid_for
from ..model.estimate import Estimate
from ..model.filters import image_of, spectrum_of
from ..scan.statistics import Statistics

NODES_PER_RADIUS = 4
"""Of the grid, in the probe's rms radius. The probe blurs all that is finer."""
MOST_NODES = 512
"""On a side, so that a large scan costs a bounded time and memory."""
SMOOTHING = np.array([0.2, 0.02])
"""The weights of the log intensity's slope and of the phase's curvature, over the probe's radius."""
TOTALS_WEIGHT = 10
"""Against the deflections. A curved beam turns a slope of absorption into about ten times that of phase."""
DEFLECTED_PX = 0.5
"""If a quarter of the frames are deflected by more, the object smears the mean frame."""
ITERATIONS, CONVERGED = 25, 1e-4
"""Of conjugate gradients, and their squared residual's fall.

Only the rim of the scan makes it take more than one.
"""


def is_deflected(statistics: Statistics) -> bool:
    return bool(np.percentile(np.hypot(*statistics.deflections_px().T), 75) > DEFLECTED_PX)


def smooth_correction(statistics: Statistics, estimate: Estimate) -> np.ndarray:
    """(rows, cols): the logarithm of the smooth factor that gives the object the frames' moments."""
    obj, kernels = estimate.object, _probe_moments(estimate.probe)
    pixels = np.indices(kernels.shape[1:]).reshape(2, -1).T
    share = kernels[0].ravel()
    centre_px = (pixels * share[:, None]).sum(axis=0)
    radius_px = np.sqrt((((pixels - centre_px) ** 2).sum(axis=1) * share).sum())
    pitch = int(max(radius_px / NODES_PER_RADIUS, -(-max(obj.shape) // MOST_NODES), 1))
    grid = grid_for(obj.shape, pitch)
    nodes = (estimate.positions_px + centre_px - (pitch - 1) / 2) / pitch
    k, *j = (rfft2(_spread((pixels - centre_px) / pitch, each.ravel(), grid)).conj() for each in kernels)

    intensity, *currents = rfft2(_object_moments(obj, pitch, grid))
    total = np.maximum(_sample(irfft2(k * intensity, grid), nodes), 1e-9)
    slopes = [_sample(irfft2(k * currents[a] + j[a] * intensity, grid), nodes) / total for a in (0, 1)]
    totals = statistics.frame_totals
    trust = np.minimum(totals / np.average(totals, weights=totals), 1)
    measured = 2 * np.pi * statistics.deflections_px() / kernels.shape[1:]
    # Slopes are in radians over the probe's radius.
    errors = np.array([np.log(np.maximum(totals, 1e-30) / total), *(radius_px * (measured.T - slopes))])
    errors -= np.average(errors, axis=1, weights=trust)[:, None]  # the probe has the scale and the ramp
    errors[0] *= 0 if estimate.frame_scale.size else TOTALS_WEIGHT
    frequencies = np.array(np.meshgrid(fftfreq(grid[0]), rfftfreq(grid[1]), indexing="ij"))
    waves = 2j * np.pi * radius_px / pitch * frequencies
    response = np.array([[TOTALS_WEIGHT * k, 0 * k], *([radius_px * j[a], k * waves[a]] for a in (0, 1))])
    response[..., grid[0] // 2, :] = response[..., -1] = 0  # a real image has no slope at Nyquist's frequency
    waves2 = (np.abs(waves) ** 2).sum(axis=0)
    roughness = np.array([waves2, waves2**2]) * SMOOTHING[:, None, None] + 1e-9
    weights, *targets = (_spread(nodes, trust * values, grid) for values in (1, *errors))
    log_intensity, phase = _least_squares(response, roughness, weights, np.array(targets))
    blocks = (log_intensity / 2 + 1j * phase).astype(np.complex64)
    logarithm = np.empty_like(obj)
    for rows, values in enlarged_rows(blocks, pitch, obj.shape):
        logarithm[rows] = values
    return logarithm


def _probe_moments(probe: np.ndarray) -> np.ndarray:
    """(3, H, W): K, and J along rows and columns in radians a pixel, without its mean."""
    intensity, spectrum = (np.abs(probe) ** 2).sum(axis=0, dtype=float), fft2(probe)
    moments = [intensity / intensity.sum()]
    for frequencies in np.meshgrid(*map(fftfreq, probe.shape[1:]), indexing="ij"):
        current = (probe.conj() * ifft2(2 * np.pi * frequencies * spectrum)).real.sum(axis=0)
        moments.append((current - current.sum() * moments[0]) / intensity.sum())
    return np.array(moments)


def _object_moments(obj: np.ndarray, pitch: int, grid: tuple[int, ...]) -> np.ndarray:
    """(3, *grid): |object|^2, and that times the phase's slope along rows and columns, in block means."""
    moments, cols = np.zeros((3, *grid)), (obj.shape[1] - 1) // pitch
    for row in range((len(obj) - 1) // pitch):
        strip = obj[row * pitch : (row + 1) * pitch + 1, : cols * pitch + 1]
        here = strip[:-1, :-1].conj()
        turns = (here * strip[1:, :-1], here * strip[:-1, 1:])
        fields = np.array([np.abs(here) ** 2, *(np.abs(turn) * np.angle(turn) for turn in turns)])
        moments[:, row, :cols] = fields.reshape(3, pitch, cols, pitch).mean(axis=(1, 3))
    return moments


def _least_squares(
    response: np.ndarray, roughness: np.ndarray, weights: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """The two images x that minimise sum weights |response x - targets / weights|^2 + roughness |x|^2.

    `response` (3, 2, ...) and `roughness` (2, ...) are half spectra.
    """
    density = np.average(weights, weights=weights)
    even = density * np.einsum("ai...,aj...->ij...", response.conj(), response)  # if frames covered the grid
    even[(0, 1), (0, 1)] += (roughness := density * roughness)
    even[..., 0, 0] += density * np.eye(2)
    (a, b), (c, d) = even
    inverse = np.array([[d, -b], [-c, a]]) / (a * d - b * c)

    inverse, response = inverse.astype(np.complex64), response.astype(np.complex64)
    weights, roughness = weights.astype(np.float32), roughness.astype(np.float32)
    conjugate, seen = response.conj(), targets.astype(np.float32)

    def adjoint(images: np.ndarray) -> np.ndarray:
        return (conjugate * spectrum_of(images)[:, None]).sum(axis=0)

    def normal(spectra: np.ndarray) -> np.ndarray:
        return adjoint(weights * image_of((response * spectra).sum(axis=1), seen)) + roughness * spectra

    def product(one: np.ndarray, other: np.ndarray) -> float:
        """Parseval's: the inner columns of a half spectrum stand for two."""
        by_column = (one.conj() * other).real.sum(axis=(0, 1))
        return float(by_column.sum() + by_column[1:-1].sum())

    residual, last, first = adjoint(seen), np.inf, 0.0
    x, direction = np.zeros((2, *residual.shape), np.complex64)
    for _ in range(ITERATIONS):
        descent = (inverse * residual).sum(axis=1)
        if not (size := product(descent, residual)) > CONVERGED * first:
            break
        first = first or size
        direction, last = descent + size / last * direction, size
        length = size / product(direction, change := normal(direction))
        x, residual = x + length * direction, residual - length * change
    return image_of(x, seen[:2])


def _corners(nodes: np.ndarray, grid: tuple[int, ...]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each of the four nodes around (N, 2) places on a periodic grid: its flat index, and its share."""
    below = np.floor(nodes).astype(int)
    for corner in np.ndindex(2, 2):
        yield (
            np.ravel_multi_index((below + corner).T, grid, "wrap"),
            (1 - np.abs(below + corner - nodes)).prod(axis=1),
        )


def _spread(nodes: np.ndarray, values: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
    parts = [np.bincount(at, share * values, grid[0] * grid[1]) for at, share in _corners(nodes, grid)]
    return np.sum(parts, axis=0).reshape(grid)


def _sample(image: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    return np.sum([share * image.flat[at] for at, share in _corners(nodes, image.shape)], 0)
