"""A probe held to the aberrations of a lens, where the dose is too low to fix its phase at each angle."""

import numpy as np

from ...model.aperture import Aperture, from_lens, to_lens
from ...model.estimate import Estimate
from ..contrast import contrast

SMOOTH = 0.8
"""A probe that overlaps its fitted aberrations by less has another kind of phase, as from a phase plate."""
HALO = 0.02
"""Over this share of the power beyond the aperture is no noise, but inelastic scattering or a blur."""
STEP = 0.5
"""The share of Newton's step that is taken: the object is moving too."""
MOST_RAD = 0.5
"""The largest rms phase of one step. Beyond it the curvature says nothing."""


def hold_to_aberrations(aperture: Aperture, estimate: Estimate) -> None:
    """Take from the probe's phase all that aberrations do not explain, and the light beyond the aperture.

    That light is free to come back. If it were not, a halo that every frame has would become a lattice in
    the object, with the period of the scan.
    """
    wave = to_lens(estimate.probe[0])
    held = np.abs(wave) * np.exp(1j * aperture.fitted_phase(wave))
    if (held.conj() * wave).real[aperture.support].sum() > SMOOTH * (
        np.abs(wave[aperture.support]) ** 2
    ).sum():
        has_halo = (np.abs(wave[~aperture.support]) ** 2).sum() > HALO * (np.abs(wave) ** 2).sum()
        estimate.probe[0] = from_lens(np.where(aperture.support, held, wave * has_halo))


def step_aberrations(aperture: Aperture, estimate: Estimate, gradient: np.ndarray, step: float) -> None:
    """A Newton step on the probe's aberrations, from its gradient.

    Plain descent would hardly move them: their phase shows only in what the object scatters.
    """
    waves = to_lens(estimate.probe)
    intensity, slope = (np.abs(waves) ** 2).sum(axis=0), (waves.conj() * to_lens(gradient)).imag.sum(axis=0)
    curvature = (intensity + 1e-6 * intensity.max()) * (
        len(estimate.positions_px) * contrast(estimate) + 1e-9
    )
    turn = STEP * step * aperture.smooth(slope / curvature, intensity)
    turn /= max(np.sqrt(np.average(turn**2, weights=intensity)) / MOST_RAD, 1)
    estimate.probe[...] = from_lens(waves * np.exp(-1j * turn))
