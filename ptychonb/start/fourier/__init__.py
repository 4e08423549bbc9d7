"""The first estimate in Fourier ptychography, which the bright-field frames give."""

import logging
from dataclasses import replace

import numpy as np
from numpy.fft import fft2, fftshift, ifft2, ifftshift

from ...kernels.detector import SIGNAL
from ...model.estimate import Estimate, Fit
from ...model.operator import Operator
from ...scan.measurements import Measurements
from ...scan.scan import led_radii
from ...scan.statistics import typical_intensity
from ...solvers.unknowns.frame_scale import is_on_edge
from ..flat import snapped
from ..probe_guess import Beam, with_modes
from .aberrations import find_aberrations
from .bright_field import BrightField
from .dark_field import dark_field_bias
from .deflection import match_deflections
from .weak_object import deconvolve
from .zernike import defocused, pupil_of, take_tilt

log = logging.getLogger(__name__)

WHOLE_PX = 1e-6
"""Directions this near to whole pixels are taken as whole, which spares two FFTs a frame."""
EDGE = (0.85, 1.1)
"""Between these radii of its LED, in apertures, the edge of a real pupil may shade a frame."""
SHADE_PX = 1.5
"""The rms width of a shade on the pupil: enough to be shifted between pixels."""
PARTLY_BRIGHT = 0.1
"""The start knows nothing of frames under this share of the brightest, nor of their LEDs' brightness."""


def flat_spectrum(operator: Operator, pupil: np.ndarray) -> Estimate:
    """The estimate of a flat object, whose spectrum is one pixel, under a (modes, H, W) pupil.

    A pupil of 1 then gives an image of 1.
    """
    positions_px, shape = operator.scan.layout()
    spectrum = np.zeros(shape, operator.dtype)
    spectrum[shape[0] // 2, shape[1] // 2] = np.sqrt(pupil[0].size)
    return Estimate(spectrum, _as_probe(operator, pupil), snapped(positions_px, WHOLE_PX))


def bright_field_start(
    operator: Operator,
    estimate: Estimate,
    beta: float,
    beam: Beam | None,
    may_have_bias: bool,
    may_be_curved: bool = False,
) -> Fit:
    """Give the flat estimate its object, its aberrations and perhaps a bias. Returns its fit.

    The aberrations start from the `beam`'s defocus, if it has one. None leaves the pupil alone.
    With `may_be_curved`, the object also gets the phase of the LEDs' spherical waves.
    """
    scan, geometry = operator.scan, operator.scan.geometry
    if beam is not None:
        given = None if beam.defocus_m is None else defocused(beam.defocus_m, geometry)
        terms = find_aberrations(BrightField.of(operator.data), scan.positions_m, geometry, given)
        pupil = pupil_of(operator.comm.broadcast(terms), geometry, scan.frame_shape)
        if not estimate.frame_scale.size:
            _shade_edge(pupil, operator.data)
        estimate.probe[...] = _as_probe(operator, pupil[None])
    if may_have_bias and (bias := dark_field_bias(operator.data)):
        if not estimate.background.size:
            log.info("the dark-field frames have a floor of about %.3g: fitting it as a background", bias)
        estimate.background = np.full(scan.frame_shape, bias)
    fit = deconvolve(operator, estimate, beta)
    if estimate.frame_scale.size:
        match_bright_frames(operator, estimate, ~is_on_edge(scan))  # refining the pupil will dim the others
        fit = operator.sweep(estimate).summary
    if may_be_curved and geometry.led_height_m is not None:
        fit = _curve(operator, estimate, fit, geometry.led_height_m)
    return match_deflections(operator, estimate, fit)


def level_pupil(operator: Operator, estimate: Estimate) -> None:
    """Give the object the tilt and the scale that have drifted into the pupil since the start."""
    estimate.probe *= take_tilt(estimate.object, estimate.probe[0], operator.scan.geometry)
    gain = np.sqrt(typical_intensity(estimate.probe_intensity) / operator.data.statistics.frame_means.max())
    estimate.probe /= gain
    estimate.object *= gain


def match_bright_frames(operator: Operator, estimate: Estimate, among: np.ndarray) -> None:
    """Scale the frames that the model lights, and that are True in (N,) `among`, to their measured totals."""
    signal = operator.sweep(estimate).frame_sums[:, SIGNAL]
    is_bright = among & (signal > PARTLY_BRIGHT * signal.max())
    estimate.frame_scale[is_bright] *= operator.data.statistics.frame_totals[is_bright] / signal[is_bright]


def _curve(operator: Operator, estimate: Estimate, fit: Fit, height_m: float) -> Fit:
    """Multiply the object by exp(i pi r^2 / (wavelength height)). Returns the fit of what stays.

    Refining would find only a part of so smooth a phase, and leave clouds. But a lens may have made the waves
    plane, so it is dropped if it fits worse.
    """
    geometry, field = operator.scan.geometry, ifft2(ifftshift(estimate.object))
    sides_m = np.multiply(operator.scan.frame_shape, geometry.detector_pixel_m)
    down, across = (
        np.exp(1j * np.pi * ((np.arange(n) / n - 0.5) * side_m) ** 2 / (geometry.wavelength_m * height_m))
        for n, side_m in zip(field.shape, sides_m, strict=True)
    )
    field *= down[:, None]
    field *= across
    curved = np.ascontiguousarray(fftshift(fft2(field)))
    curved_fit = operator.sweep(replace(estimate, object=curved)).summary
    if not operator.comm.broadcast(curved_fit.best_misfit < fit.best_misfit):
        return fit
    estimate.object = curved
    return curved_fit


def _shade_edge(pupil: np.ndarray, data: Measurements) -> None:
    """Dim the pupil where an LED lies on its edge, as far as that frame is dim.

    Such a frame is half dark, and would otherwise undo the start in the first pass.
    """
    scan, means = data.scan, data.statistics.frame_means
    radii = np.where(means > 0, led_radii(scan), np.inf)
    if not (radii < EDGE[0]).any():
        return
    level, pixels = np.median(means[radii < EDGE[0]]), np.indices(pupil.shape)
    for k in np.flatnonzero((radii >= EDGE[0]) & (radii < EDGE[1])):
        direct_px = np.array(pupil.shape) // 2 - scan.positions_m[k] / scan.pixel_size_m
        squares = ((pixels.T - direct_px).T ** 2).sum(axis=0)
        passed = abs(pupil.flat[squares.argmin()])
        if (wanted := np.sqrt(means[k] / level)) < passed:
            pupil *= 1 - (1 - wanted / passed) * np.exp(-squares / (2 * SHADE_PX**2))


def _as_probe(operator: Operator, pupil: np.ndarray) -> np.ndarray:
    """A (modes, H, W) pupil with the operator's modes and type, scaled to the brightest frame."""
    pupil = with_modes(pupil, operator.modes)
    pupil = pupil * np.sqrt(operator.data.statistics.frame_means.max()) / np.abs(pupil).max()
    return np.ascontiguousarray(pupil, operator.dtype)
