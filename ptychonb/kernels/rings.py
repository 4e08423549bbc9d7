"""Pairs of spectra, with a 2 x 2 matrix for each ring of frequencies.

`rings` is (n,), and gives each frequency's. A pair is (2, 2 n) reals, as `arrays.reals` lays them out.
"""

import numpy as np

from .jit import brief_kernel


@brief_kernel
def add_products(matrices: np.ndarray, rings: np.ndarray, pair: np.ndarray, out: np.ndarray) -> None:
    """out += matrices[rings] @ pair."""
    for k in range(pair.shape[1]):
        ring, a, b = rings[k >> 1], pair[0, k], pair[1, k]
        out[0, k] += matrices[ring, 0, 0] * a + matrices[ring, 0, 1] * b
        out[1, k] += matrices[ring, 1, 0] * a + matrices[ring, 1, 1] * b


@brief_kernel
def add_covariances(rings: np.ndarray, pair: np.ndarray, out: np.ndarray) -> None:
    """out[rings] += Re(pair pair^H)."""
    for k in range(len(rings)):
        ring, a, b, c, d = rings[k], pair[0, 2 * k], pair[0, 2 * k + 1], pair[1, 2 * k], pair[1, 2 * k + 1]
        out[ring, 0, 0] += a * a + b * b
        out[ring, 0, 1] += a * c + b * d
        out[ring, 1, 0] += a * c + b * d
        out[ring, 1, 1] += c * c + d * d
