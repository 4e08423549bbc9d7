"""The default start: one power iteration, with its blur undone.

Z x / D shows what the object has beyond x through a transfer function H. For the phase, H falls to zero at
low frequencies. That is why descent takes many passes to find them, and why further power iterations help
at first: each adds more of them. Dividing by H does that in one go. It holds for a weak object only, so in
the far field x is first given the smooth part, however strong, that the frames' moments show.
"""

import numpy as np
from numpy.fft import fftfreq, rfftfreq

from ..kernels.detector import RELATIVE
from ..model.estimate import Estimate, Fit
from ..model.filters import filter_image
from ..model.operator import Operator
from ..model.preconditioners import illumination
from ..model.refraction import smooth_correction
from ..model.sweep import Accumulate, Leeway, Rule, Sweep
from ..scan.statistics import typical_intensity
from ..solvers.leeway import subpixels_for
from .empty_frame import EmptyFrame
from .line_search import LineSearch

DIM = 0.05
"""The share of a typical bright reading that is added to reading and model: dim pixels are not linear."""
LEAST_TRANSFER = (0.4, 0.04)
"""What is added to H, over its peak, for the amplitude, which picks up phase too, and for the phase."""
LOWEST_TRANSFER = 1e-4
"""What is added to H instead, for the near field's lowest frequencies of phase, which are judged apart."""
LINEAR = 0.25
"""Those are left out if a flat object's misfit is larger: they would give an opaque film false domes."""
NOISE_TRANSFER = 0.5
"""This times the squared frequency is added to H too: objects hold less at high ones, and noise does not."""
LEAST_LIGHT = 0.1
"""The share of D's peak that is added to D.

It is more than a gradient step adds, because deconvolving spreads light into the dark.
"""
THICK = 0.2
"""A smooth phase goes first if it gains this share of the mendable misfit: less may be edges, misread."""
WORTHWHILE = 0.01
"""A smooth phase that gains under this share of the misfit, even last, is noise, and is left out.

It would stay as blobs where the rim is too dim to undo it.
"""
LONG_SCAN = 20_000
"""With more frames, the cache makes room for the moments, which take 200 bytes for each."""
RAMP_ROWS = 128
"""So many lines of the object are enough to measure a ramp."""
OPAQUE = 0.5
"""A modulus of x below which its logarithm's correction fades out."""
BLIND = 1e-6
"""A transfer of phase this far below that of amplitude is rounding: the beam cannot see phase."""


def deconvolved_start(operator: Operator, estimate: Estimate, beta: float, rng: np.random.Generator) -> Fit:
    """Give the flat estimate its object, and return the fit of the pass."""
    search = LineSearch(operator, rng)
    # A beam's own turns would be taken for deflections.
    if operator.scan.geometry.propagation != "far" or estimate.probe_tilts_px.size:
        return _deconvolved_iteration(operator, estimate, beta, search, rng)
    _match_moments(operator, estimate, search, max(THICK * search.mendable_share(estimate), WORTHWHILE))
    fit = _deconvolved_iteration(operator, estimate, beta, search, rng)
    _match_moments(operator, estimate, search, WORTHWHILE)
    return fit


def second_iteration(operator: Operator, estimate: Estimate, beta: float, rng: np.random.Generator) -> Fit:
    """One more deconvolved iteration, to mend what the first overshot: descent would swing about that."""
    return _deconvolved_iteration(operator, estimate, beta, LineSearch(operator, rng), rng)


def give_ramp_to_probe(operator: Operator, estimate: Estimate) -> None:
    """Move the ramp of the object's phase into the probe.

    In the far field either may have it, and a probe that is aimed a little off leaves one in the object.
    """
    obj, light = estimate.object, illumination(operator, estimate)
    for axis, (image, weights) in enumerate(((obj, light), (obj.T, light.T))):
        slope, lag = 0.0, 1
        while lag <= max(len(image) // 3, 1):  # each longer distance corrects the last, so none wraps
            step = max(len(image) // RAMP_ROWS, 1)
            these, those = slice(lag, None, step), slice(0, len(image) - lag, step)
            turn = (image[these] * image[those].conj() * np.minimum(weights[these], weights[those])).sum()
            slope, lag = slope + np.angle(turn * np.exp(-1j * slope * lag)) / lag, 3 * lag
        image *= np.exp(-1j * slope * np.arange(len(image)))[:, None].astype(obj.dtype)
        lines = np.swapaxes(estimate.probe, 1, 1 + axis)
        lines *= np.exp(1j * slope * np.arange(lines.shape[1]))[:, None].astype(obj.dtype)


def _match_moments(operator: Operator, estimate: Estimate, search: LineSearch, least_gain: float) -> None:
    """Give the object the smooth factor that the frames' moments show, if that gains `least_gain`.

    Twice if it gains much, for the moments are not quite linear in the absorption.
    """
    statistics = operator.data.statistics
    for _ in range(2):
        if len(operator.scan) > LONG_SCAN:
            operator.data.cache.empty()
        if search.correct(estimate, smooth_correction(statistics, estimate), least_gain=least_gain) < THICK:
            return


def _deconvolved_iteration(
    operator: Operator, estimate: Estimate, beta: float, search: LineSearch, rng: np.random.Generator
) -> Fit:
    """log x += H^-1/2 D^-1 H^-1/2 (Z x / x). With D outside, the rim would add a false dome of phase."""
    empty, z = EmptyFrame(operator, estimate.probe), np.zeros_like(estimate.object)
    offset = DIM * typical_intensity(empty.intensity)
    rule, subpixels = Rule(RELATIVE, beta, offset=offset), subpixels_for(len(operator.scan))  # x is smooth
    fit = operator.sweep(estimate, Sweep(rule, Accumulate(z), leeway=Leeway(subpixels))).summary
    background = estimate.background if estimate.background.size else 0
    transfers = empty.transfer_functions(1 / (empty.intensity + background + offset), rng)
    if not (peak := transfers[1].max()) > BLIND * transfers[0].max():
        return fit

    for row, x in zip(z, estimate.object, strict=True):
        row *= x.conj() / np.maximum(np.abs(x), OPAQUE) ** 2
    frequency2 = np.add.outer(fftfreq(len(z)) ** 2, rfftfreq(z.shape[1]) ** 2, dtype=np.float32)
    light = illumination(operator, estimate)
    light += LEAST_LIGHT * light.max()

    def deconvolve(part: np.ndarray, transfer: np.ndarray, least: float) -> np.ndarray:
        # H rises from zero as a parabola, so it is its root that can be interpolated.
        half = (
            _resampled(np.sqrt(transfer), z.shape) ** 2 + peak * (least + NOISE_TRANSFER * frequency2)
        ) ** -0.5
        filter_image(part, half)
        part /= light
        filter_image(part, half)
        return part

    has_lowest = operator.scan.geometry.propagation == "near" and fit.best_misfit < LINEAR
    lowest = deconvolve(z.imag.copy(), transfers[1], LOWEST_TRANSFER) if has_lowest else None
    for part, transfer, least in zip((z.real, z.imag), transfers, LEAST_TRANSFER, strict=True):
        deconvolve(part, transfer, least)
    search.correct(estimate, z, is_linear=True)
    if lowest is not None:
        z.real, z.imag = 0, lowest - z.imag
        search.correct(estimate, z)
    return fit


def _resampled(half_spectrum: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A frame's half spectrum, interpolated linearly onto the frequencies of an object of this shape."""
    height, width = half_spectrum.shape
    for at in (fftfreq(shape[0]) * height, np.linspace(0, width - 1, shape[1] // 2 + 1)):
        below = np.floor(at).astype(int)
        low, high = (half_spectrum.take(below + k, 0, mode="wrap") for k in (0, 1))
        half_spectrum = (low + (at - below).astype(np.float32)[:, None] * (high - low)).T
    return half_spectrum
