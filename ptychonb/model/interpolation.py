"""Shifts without FFTs: a beam that fills only part of a far-field detector is smooth at the sample."""

from functools import lru_cache

import numpy as np

from ..kernels.shifts import TAPS

STEPS = 32
"""The fractions of a pixel in a table. Between them, weights are linear to a millionth of the light."""
OFFSETS_PX = np.arange(TAPS) + 1 - TAPS // 2
RIDGE = 1e-10
"""The share of the power that is added to the normal equations, which a narrow beam would leave singular."""


def taps_for(spectrum: np.ndarray) -> tuple[np.ndarray, float]:
    """(2, STEPS + 1, TAPS) least-squares weights along rows and columns, and the share of the light in error.

    `spectrum` is the transposed one of `Propagator.encode`. That probe is tilted, so the
    weights alternate in sign.
    """
    power = (spectrum.real**2 + spectrum.imag**2).sum(axis=0)
    tables, error = [], 0.0
    for profile in (power.sum(axis=0, dtype=float), power.sum(axis=1, dtype=float)):
        pixels, wanted = _ramps(len(profile))
        weighted = pixels.conj() * (profile / (profile.sum() or 1))
        normal, moments = (np.einsum("jf,kf->jk", weighted, each).real for each in (pixels, wanted))
        weights = np.linalg.solve(normal + RIDGE * np.eye(TAPS), moments)
        tables.append(weights.T * (-1.0) ** OFFSETS_PX)
        error += 1 - (weights * moments).sum(axis=0).mean()
    return np.array(tables), error


@lru_cache(maxsize=2)
def _ramps(side: int) -> list[np.ndarray]:
    """The spectra of a shift by each tap's offset, and by each of the table's fractions."""
    angles = 2 * np.pi * (np.arange(side) / side - 0.5)
    return [np.exp(1j * np.outer(each_px, angles)) for each_px in (OFFSETS_PX, np.linspace(0, 1, STEPS + 1))]
