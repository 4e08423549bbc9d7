"""What the frames cannot tell about a thick object, its slices share.

After each pass they diffuse into each other. The next pass restores what the frames hold, and the rest fades.
The blur is a share of the depth resolution, so slices that lie far apart stay apart.
It shrinks with the step.
"""

import numpy as np
from numpy.fft import fftfreq

from ...model.filters import filtered, polar
from ..problem import Problem
from ..state import State

BLUR = 0.3
"""The distance over which a whole step mixes slices, as a share of the depth resolution."""
LOW, DIP = 0.1, 1
"""The quantile of the phase between atoms. A dip lies below that by so many times its gap to the median."""
RIM_DAMPING, RIM_POWER = 2.0, 12
"""The damping at Nyquist's frequency, and how steeply it sets in. Light that far out folds back."""


def depth_modes(slices: int) -> np.ndarray:
    """(S, S) orthonormal cosines along the beam, from the smoothest."""
    modes = np.cos(np.pi / slices * np.outer(np.arange(slices), np.arange(slices) + 0.5))
    return modes / np.linalg.norm(modes, axis=1, keepdims=True)


def smooth_slices(strength: float, problem: Problem, state: State, step: float) -> None:
    """Blur the slices along the beam: log x = (1 + w D^T D)^-1 log x, with D the difference of neighbours."""
    slab, slices = problem.operator.slab, state.estimate.slices
    if slab is None or len(slices) == 1:
        return
    modes, weight = (
        depth_modes(len(slices)),
        strength * step * (BLUR * slab.depth_resolution_m / slab.thickness_m * len(slices)) ** 2,
    )
    roughness = weight * (np.diff(modes) ** 2).sum(axis=1)
    removed = np.einsum("ks,k,kt->st", modes, roughness / (1 + roughness), modes)
    # From the differences of neighbours, whose phase wraps far later than their own.
    from_differences = np.cumsum(removed[:, :0:-1], axis=1)[:, ::-1].astype(slices.real.dtype)
    for rows in np.array_split(slices, len(slices), axis=1):
        change = np.einsum("st,trc->src", from_differences, np.angle(rows[1:] * rows[:-1].conj()))
        rows *= polar(1, -change)
        if not problem.pure_phase:
            rows *= np.exp(
                -np.einsum("st,trc->src", from_differences, np.diff(np.log(np.abs(rows) + 1e-6), axis=0))
            )
    if np.isfinite(slab.band):
        radii = 2 * np.hypot(fftfreq(slices.shape[1])[:, None], fftfreq(slices.shape[2]))
        transfer = (1 / (1 + step * RIM_DAMPING * radii**RIM_POWER)).astype(slices.real.dtype)
        for transmission in slices:
            transmission[...] = filtered(transmission, transfer)


def fill_dips(problem: Problem, state: State, step: float) -> None:
    """While the steps are large, lift each slice's dips of phase: matter only advances an electron's phase.

    A heavy column can settle a whole turn too low, and stay there.
    """
    is_searching = step > 2 * state.schedule.last_step
    for transmission in state.estimate.slices if is_searching else ():
        phase = np.angle(transmission)
        low, median = np.quantile(phase, (LOW, 0.5))
        lift = (low - phase) * (phase < low - DIP * (median - low))
        transmission *= polar(1, lift)
