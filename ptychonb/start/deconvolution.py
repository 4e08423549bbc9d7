"""The default start: one power iteration from a flat object, with its blur undone.

Z 1 / D shows a weak object through a transfer function H, plus a pattern that all frames share. For the
phase, H falls to zero at low frequencies. That is why descent takes many passes to find them, and why
further power iterations help at first: each adds more of them. Dividing by H does that in one go.
"""

from dataclasses import replace
from functools import cache

import numpy as np
from numpy.fft import fft, fftfreq, ifft, irfft, rfft, rfftfreq

from ..kernels.windows import add_windows
from ..model.estimate import Estimate, Fit
from ..model.operator import Operator
from ..model.preconditioners import object_preconditioner
from ..model.sweep import Accumulate, Rule, Sweep
from .empty_frame import EmptyFrame

LEAST_TRANSFER = (0.1, 0.02)
"""What is added to H at zero frequency, over its peak: for the amplitude, and for the phase."""
NOISE_TRANSFER = 4
"""And this times the squared frequency: objects hold less at high frequencies, and noise does not."""
LOG_AMPLITUDE = (-4, 2)
"""Beyond these, from opaque to a strong fringe, the linear estimate means nothing."""
STRENGTHS = (0.0, 0.5, 1.0)
"""How much of the amplitude and of the phase may be handed over."""
_CONTRAST = 1.5  # T is far from linear, so its slope is taken between readings this far from the mean
_JUDGES = 16  # frames enough to choose among the strengths
_BLIND = 1e-6  # a transfer of phase this far below that of amplitude is rounding


def deconvolved_iteration(
    operator: Operator,
    estimate: Estimate,
    rule: Rule,
    rng: np.random.Generator,
) -> Fit:
    """Give the flat estimate its object, and return the fit that it had."""
    # On whole pixels, the shared pattern cancels exactly. A background makes the sweep sum T(y).
    background = estimate.background if estimate.background.size else np.zeros(operator.scan.frame_shape)
    z, flat = np.zeros_like(estimate.object), replace(estimate, background=background)
    fit = operator.sweep(replace(flat, positions_px=np.rint(flat.positions_px)), Sweep(rule, Accumulate(z)))
    mean_weights, fit = fit.pixel_sums[:1] / len(operator.scan), fit.summary

    empty = EmptyFrame(operator, estimate.probe)
    shared = empty.returned(mean_weights)[0]
    assert rule.levels is not None
    high, low = (
        empty.preprocessed(_CONTRAST**k, rule, rule.levels.mean() - background.mean()) for k in (1, -1)
    )
    slope = np.maximum(high - low, 0) / ((_CONTRAST - 1 / _CONTRAST) * empty.intensity + 1e-30)
    transfers = empty.transfer_functions(slope, rng)
    if not (peak := transfers[1].max()) > _BLIND * transfers[0].max():  # this beam cannot see phase
        return fit

    frequency2 = np.add.outer(fftfreq(len(z)) ** 2, rfftfreq(z.shape[1]) ** 2, dtype=np.float32)
    weight, logarithm = np.sqrt(object_preconditioner(operator, estimate)), z  # in place, one part at a time
    for part, transfer, least in zip((np.real, np.imag), transfers, LEAST_TRANSFER, strict=True):
        signal = part(z).copy()
        add_windows(-part(shared), estimate.positions_px, np.arange(len(operator.scan)), signal, 0)
        signal *= weight
        _deconvolve(signal, _resampled(transfer, z.shape) + peak * (least + NOISE_TRANSFER * frequency2))
        np.multiply(signal, weight, out=part(logarithm))
    np.clip(logarithm.real, *LOG_AMPLITUDE, out=logarithm.real)
    _hand_over(operator, estimate, logarithm, rng)
    return fit


def _deconvolve(image: np.ndarray, transfer: np.ndarray) -> None:
    """In place. Without a norm, NumPy would work on copies in double precision."""
    spectrum = rfft(image, norm="ortho")
    fft(spectrum, axis=0, norm="ortho", out=spectrum)
    spectrum /= transfer
    ifft(spectrum, axis=0, norm="ortho", out=spectrum)
    irfft(spectrum, image.shape[1], norm="ortho", out=image)


def _hand_over(
    operator: Operator, estimate: Estimate, logarithm: np.ndarray, rng: np.random.Generator
) -> None:
    """A strong object is not linear, so a few frames judge how much of amplitude and phase to take."""
    is_lit = operator.data.statistics.frame_totals > 0
    chosen = np.argsort(np.where(is_lit, rng.random(len(is_lit)), 1))[:_JUDGES].copy()  # frees the rest
    judges, (height, width) = operator.subset(chosen), operator.scan.frame_shape
    corners = np.rint(estimate.positions_px[chosen[: len(judges.scan)]]).astype(int)
    windows = np.concatenate([logarithm[row : row + height, col : col + width] for row, col in corners])
    stacked_px = np.outer(np.arange(len(corners)), (height, 0.0))

    @cache
    def fit(amplitude: float, phase: float) -> Fit:
        obj = _exp(windows, amplitude, phase, np.empty_like(windows))
        return judges.sweep(Estimate(obj, estimate.probe, stacked_px, background=estimate.background))

    amplitude = min(STRENGTHS, key=lambda strength: fit(strength, 0.5).best_misfit)
    phase = min(STRENGTHS, key=lambda strength: fit(amplitude, strength).best_misfit)
    amplitude, phase = operator.comm.broadcast((amplitude, phase))  # rounding must not break a tie two ways
    _exp(logarithm, amplitude, phase, estimate.object)
    estimate.object *= fit(amplitude, phase).best_factor


def _exp(logarithm: np.ndarray, amplitude: float, phase: float, out: np.ndarray) -> np.ndarray:
    """By parts, because NumPy vectorises the real functions but not the complex one."""
    for rows in (slice(top, top + 256) for top in range(0, len(out), 256)):
        modulus, angle = np.exp(amplitude * logarithm[rows].real), phase * logarithm[rows].imag
        out[rows].real, out[rows].imag = modulus * np.cos(angle), modulus * np.sin(angle)
    return out


def _resampled(half_spectrum: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """From a frame's frequencies to those of the object, linearly."""
    height, width = half_spectrum.shape
    for at in (fftfreq(shape[0]) * height, np.linspace(0, width - 1, shape[1] // 2 + 1)):
        below = np.floor(at).astype(int)
        low, high = (half_spectrum.take(below + k, 0, mode="wrap") for k in (0, 1))
        half_spectrum = (low + (at - below).astype(np.float32)[:, None] * (high - low)).T
    return half_spectrum
