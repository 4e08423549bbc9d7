"""Shifts without FFTs: a beam that fills only part of a far-field detector is smooth at the sample."""

import numpy as np

from ..kernels.shifts import TAPS

STEPS = 32
"""Fractions of a pixel in a table. Between them, weights are linear to a millionth of the light."""
RIDGE = 1e-10
"""Of the power. A narrow beam would leave the weights undetermined."""


def taps_for(spectrum: np.ndarray) -> tuple[np.ndarray, float]:
    """(2, STEPS + 1, TAPS) least-squares weights along rows and columns, and the share of the light in error.

    `spectrum` is the transposed one of `Propagator.encode`. That probe is tilted, so the
    weights alternate in sign.
    """
    power = (spectrum.real**2 + spectrum.imag**2).sum(axis=0)
    offsets_px, fractions = np.arange(TAPS) + 1 - TAPS // 2, np.linspace(0, 1, STEPS + 1)
    tables, error = [], 0.0
    for profile in (power.sum(axis=0, dtype=float), power.sum(axis=1, dtype=float)):
        angles = 2 * np.pi * (np.arange(len(profile)) / len(profile) - 0.5)
        pixels, wanted = (np.exp(1j * np.outer(places_px, angles)) for places_px in (offsets_px, fractions))
        weighted = pixels.conj() * (profile / (profile.sum() or 1))
        normal, moments = (np.einsum("jf,kf->jk", weighted, each).real for each in (pixels, wanted))
        weights = np.linalg.solve(normal + RIDGE * np.eye(TAPS), moments)
        tables.append(weights.T * (-1.0) ** offsets_px)
        error += 1 - (weights * moments).sum(axis=0).mean()
    return np.array(tables), error
