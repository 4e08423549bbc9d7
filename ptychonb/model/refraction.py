"""The smooth part of an object, from how much light each far-field frame has, and how far that is deflected.

With K the probe's intensity and J its current, Im(conj(probe) grad probe), a frame's moments are

    total = K * |object|^2        total x deflection = K * (|object|^2 grad phase) + J * |object|^2

They need no FFT of a frame, and hold however often the phase wraps. The second term matters: absorption on
one side of a curved beam deflects it too.
"""

import numpy as np
from numpy.fft import fft2, fftfreq, ifft2, irfft2, rfft2, rfftfreq

from ..scan.statistics import Statistics
from .blocks import PIXELS_AT_ONCE, block_sums, enlarged_rows, grid_for
from .estimate import Estimate
from .moments import centre_and_radii_px, offsets_px
from .nodes import MOST_NODES, Places, least_squares

NODES_PER_RADIUS = 4
"""The grid's nodes in the probe's rms radius. The probe blurs all that is finer."""
GRID_BLUR = 5 / 12
"""The variance, in nodes, that a block and two interpolations add. It would weaken deflections by 3 %."""
SMOOTHING = np.array([0.2, 0.02])
"""The weights of the log intensity's slope and of the phase's curvature, over the probe's radius."""
TOTALS_WEIGHT = 10
"""The weight of the frames' totals against their deflections.

A curved beam turns a slope of absorption into about ten times that of phase.
"""
DEFLECTED_PX = 0.5
"""If a quarter of the frames are deflected by more, the object smears the mean frame."""


def is_deflected(statistics: Statistics) -> bool:
    return bool(np.percentile(np.hypot(*statistics.deflections_px().T), 75) > DEFLECTED_PX)


def smooth_correction(statistics: Statistics, estimate: Estimate) -> np.ndarray:
    """(rows, cols): the logarithm of the smooth factor that gives the object the frames' moments."""
    refraction, logarithm = Refraction(statistics, estimate), np.empty_like(estimate.object)
    for rows, values in enlarged_rows(
        refraction.fitted(refraction.errors), refraction.pitch, logarithm.shape
    ):
        logarithm[rows] = values
    return logarithm


class Refraction:
    """How an estimate's moments differ from the frames', and the smooth factor that would mend that.

    It works on a grid of blocks of `pitch` pixels. Slopes are the phase's, in radians over the probe's
    radius.
    """

    def __init__(self, statistics: Statistics, estimate: Estimate) -> None:
        obj, kernels, totals = estimate.object, _probe_moments(estimate.probe), statistics.frame_totals
        centre_px, radii_px = centre_and_radii_px(kernels[0])
        radius_px = float(np.hypot(*radii_px))
        self.pitch = pitch = int(max(radius_px / NODES_PER_RADIUS, -(-max(obj.shape) // MOST_NODES), 1))
        self.grid = grid = grid_for(obj.shape, pitch)
        self._frames = Places((estimate.positions_px + centre_px - (pitch - 1) / 2) / pitch, grid)
        self._trust = np.minimum(totals / np.average(totals, weights=totals), 1)
        frequencies = np.array(np.meshgrid(fftfreq(grid[0]), rfftfreq(grid[1]), indexing="ij"))
        self._waves = 2j * np.pi * radius_px / pitch * frequencies
        window = Places(offsets_px(kernels[0], centre_px).reshape(2, -1).T / pitch, grid)
        sharpening = (1 + GRID_BLUR * (1 - np.cos(2 * np.pi * frequencies))).prod(axis=0)
        k, *j = (sharpening * rfft2(window.spread(each.ravel())).conj() for each in kernels)
        self._k, self._j = k, radius_px * np.array(j)

        intensity, *currents = rfft2(_object_moments(obj, pitch, grid))
        currents = currents * np.exp(-1j * np.pi * frequencies / pitch)  # they lie between pixels
        total = np.maximum(self._at_frames(k * intensity), 1e-9)
        slopes = radius_px * self._at_frames(k * currents + j * intensity) / total
        measured = 2 * np.pi * radius_px * statistics.deflections_px() / kernels.shape[1:]
        excess = np.log(np.maximum(totals, 1e-30) / total) * (
            0 if estimate.frame_scale.size else TOTALS_WEIGHT
        )
        self.errors = np.array([excess, *(measured.T - slopes)])
        """(3, N) each frame's error in the log of its total, and in its slopes along rows and columns."""

    def fitted(self, errors: np.ndarray) -> np.ndarray:
        """The blocks of the logarithm of a smooth factor that accounts for such errors."""
        k, j, waves = self._k, self._j, self._waves
        response = np.array([[TOTALS_WEIGHT * k, 0 * k], *zip(j, k * waves, strict=True)])
        response[..., len(k) // 2, :] = response[..., -1] = (
            0  # a real image has no slope at Nyquist's frequency
        )
        waves2 = (np.abs(waves) ** 2).sum(axis=0)
        roughness = np.array([waves2, waves2**2]) * SMOOTHING[:, None, None] + 1e-9
        errors = errors - np.average(errors, 1, self._trust, keepdims=True)  # the probe has scale and ramp
        weights, *targets = (self._frames.spread(self._trust * values) for values in (1, *errors))
        log_intensity, phase = least_squares(response, roughness, weights, np.array(targets))
        return (log_intensity / 2 + 1j * phase).astype(np.complex64)

    def share_asked_for(self, phase: np.ndarray) -> float:
        """The share of a change of phase, given for each block, that the frames' moments call for.

        As one number, it has little of the moments' noise.
        """
        effect = self._at_frames(self._k * self._waves * rfft2(phase))
        asked, offered = (
            self._at_frames(self._waves * rfft2(self.fitted(errors).imag))
            for errors in (self.errors, np.pad(effect, ((1, 0), (0, 0))))
        )
        return float((self._trust * offered * asked).sum() / ((self._trust * offered**2).sum() or 1))

    def _at_frames(self, spectra: np.ndarray) -> np.ndarray:
        return self._frames.values_in(irfft2(spectra, self.grid))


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
    moments, count = np.zeros((3, *grid)), max(PIXELS_AT_ONCE // (pitch * obj.shape[1]), 1)
    for row in range(0, (len(obj) - 1) // pitch, count):
        band = obj[row * pitch : (row + count) * pitch + 1]
        here = band[:-1, :-1].conj()
        turns = (here * band[1:, :-1], here * band[:-1, 1:])
        fields = (np.abs(here) ** 2, *(np.abs(turn) * np.angle(turn) for turn in turns))
        for blocks, field in zip(moments[:, row : row + count], fields, strict=True):
            blocks[...] = block_sums(field, pitch, blocks.shape) / pitch**2
    return moments
