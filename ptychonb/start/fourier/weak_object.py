"""The spectral start on the bright-field frames: one iteration from the flat object, deconvolved.

For a weak object exp(o), that iteration gives z(q) = D(q) o(q) + C(q) conj(o(-q)), where over the frames

    D(q) = sum |P(u + q)|^2,   C(q) = sum conj(P(u + q) P(u - q)) exp(2 i arg P(u)).

The plain iterate z holds little of the phase, in which D and C nearly cancel. Solving for o restores it.
"""

import numpy as np
from numpy.fft import fft2, fftshift, ifft2, ifftshift

from ...kernels.detector import OPTIMAL
from ...model.estimate import Estimate, Fit
from ...model.operator import Operator
from ...model.sweep import Accumulate, Rule, Sweep
from .bright_field import bright_frames

PASSED = 0.7
"""A frame is only partly bright if its direct light meets under this share of the pupil's peak modulus."""
RIDGE = 0.3
"""The ridge on D, in units of the peak of |P|^2 times the root of the number of frames.

With less, the field's borders, which the model takes to be periodic, leave clouds in the phase.
"""
MOST_LOG_MODULUS = 1.0
"""The cap on the object's log modulus. The linear model may overshoot, but a sample amplifies no light."""


def deconvolve(operator: Operator, estimate: Estimate, beta: float) -> Fit:
    """Give the flat estimate its object, unless that fits worse. Returns the fit of the one that stays."""
    pupil, flat = estimate.probe[0], estimate.object
    zero = (flat.shape[0] // 2, flat.shape[1] // 2)
    direct_px = zero - np.rint(estimate.positions_px).astype(int)  # u, in the pupil's array
    frames = bright_frames(operator.data)
    frames = frames[((direct_px[frames] >= 0) & (direct_px[frames] < pupil.shape)).all(axis=1)]
    frames = frames[np.abs(pupil[*direct_px[frames].T]) > PASSED * np.abs(pupil).max()]
    flat_fit = operator.sweep(estimate).summary
    if not len(frames):
        return flat_fit

    z = np.zeros_like(flat)
    operator.sweep(estimate, Sweep(Rule(OPTIMAL, beta), Accumulate(z), order=frames))
    reach_px = np.minimum(np.array(pupil.shape) - 1, np.array(flat.shape) - zero - 1)
    band = tuple(
        slice(middle - reach, middle + reach + 1) for middle, reach in zip(zero, reach_px, strict=True)
    )
    d, c = _transfer(pupil, direct_px[frames], reach_px)
    seen = z[band] / flat[zero]
    z[...] = 0
    z[band] = (_mirror(d) * seen - c * _mirror(seen).conj()) / (d * _mirror(d) - np.abs(c) ** 2)
    z[zero] = 0
    z = ifft2(ifftshift(z), norm="forward")
    np.minimum(z.real, MOST_LOG_MODULUS, out=z.real)
    estimate.object = np.ascontiguousarray(fftshift(fft2(np.exp(z, out=z), norm="forward")) * flat[zero])
    fit = operator.sweep(estimate).summary
    if not operator.comm.broadcast(fit.best_misfit < flat_fit.best_misfit):
        estimate.object, fit = flat, flat_fit
    estimate.object *= fit.best_factor
    return fit


def _transfer(
    pupil: np.ndarray, direct_px: np.ndarray, reach_px: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """D with its ridge, and C, for frequencies up to `reach_px` either way."""
    padded, (height, width) = np.pad(pupil, np.c_[reach_px, reach_px]), 2 * reach_px + 1
    d = np.full((height, width), RIDGE * np.abs(pupil).max() ** 2 * np.sqrt(len(direct_px)), float)
    c = np.zeros((height, width), complex)
    for row, col in direct_px:
        seen = padded[row : row + height, col : col + width] * np.exp(-1j * np.angle(pupil[row, col]))
        d += np.abs(seen) ** 2
        c += (seen * _mirror(seen)).conj()
    return d, c


def _mirror(spectrum: np.ndarray) -> np.ndarray:
    return spectrum[::-1, ::-1]
