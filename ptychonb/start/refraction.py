"""The smooth part of an object, from how much light each far-field frame has, and how far that is deflected.

With K the probe's intensity and J its current, Im(conj(probe) grad probe), a frame's moments are

    total = K * |object|^2        total x deflection = K * (|object|^2 grad phase) + J * |object|^2

They need no FFT of a frame, and hold however often the phase wraps. The second term matters: absorption on
one side of a curved beam deflects it too.
"""

import numpy as np
from numpy.fft import fft2, fftfreq, ifft2, irfft2, rfft2, rfftfreq

from ..model.blocks import enlarged_rows, grid_for
from ..model.estimate import Estimate
from ..model.moments import centre_and_radii_px, offsets_px
from ..model.nodes import MOST_NODES, least_squares, spread, values_at
from ..scan.statistics import Statistics

NODES_PER_RADIUS = 4
"""Of the grid, in the probe's rms radius. The probe blurs all that is finer."""
SMOOTHING = np.array([0.2, 0.02])
"""The weights of the log intensity's slope and of the phase's curvature, over the probe's radius."""
TOTALS_WEIGHT = 10
"""Against the deflections. A curved beam turns a slope of absorption into about ten times that of phase."""
DEFLECTED_PX = 0.5
"""If a quarter of the frames are deflected by more, the object smears the mean frame."""


def is_deflected(statistics: Statistics) -> bool:
    return bool(np.percentile(np.hypot(*statistics.deflections_px().T), 75) > DEFLECTED_PX)


def smooth_correction(statistics: Statistics, estimate: Estimate) -> np.ndarray:
    """(rows, cols): the logarithm of the smooth factor that gives the object the frames' moments."""
    obj, kernels = estimate.object, _probe_moments(estimate.probe)
    centre_px, radii_px = centre_and_radii_px(kernels[0])
    radius_px, offsets = np.hypot(*radii_px), offsets_px(kernels[0], centre_px).reshape(2, -1).T
    pitch = int(max(radius_px / NODES_PER_RADIUS, -(-max(obj.shape) // MOST_NODES), 1))
    grid = grid_for(obj.shape, pitch)
    nodes = (estimate.positions_px + centre_px - (pitch - 1) / 2) / pitch
    k, *j = (rfft2(spread(offsets / pitch, each.ravel(), grid)).conj() for each in kernels)

    intensity, *currents = rfft2(_object_moments(obj, pitch, grid))
    total = np.maximum(values_at(irfft2(k * intensity, grid), nodes), 1e-9)
    slopes = [values_at(irfft2(k * currents[a] + j[a] * intensity, grid), nodes) / total for a in (0, 1)]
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
    weights, *targets = (spread(nodes, trust * values, grid) for values in (1, *errors))
    log_intensity, phase = least_squares(response, roughness, weights, np.array(targets))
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
