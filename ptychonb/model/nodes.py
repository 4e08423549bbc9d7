"""Smooth images on a periodic grid, of which something is known at scattered places."""

import numpy as np

from .filters import image_of, spectrum_of

MOST_NODES = 512
"""The most nodes on a side of a grid, so that a large scan costs a bounded time and memory."""
ITERATIONS, CONVERGED = 25, 1e-4
"""The most steps of conjugate gradients, and the share of the first squared residual at which they stop.

Only the rim of the scan makes it take more than one.
"""


def least_squares(
    response: np.ndarray, roughness: np.ndarray, weights: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """The one or two images x that minimise sum weights |response x - targets / weights|^2 + roughness |x|^2.

    `response` (K, images, ...) and `roughness` (images, ...) are half spectra.
    """
    density = np.average(weights, weights=weights)
    even = density * np.einsum("ai...,aj...->ij...", response.conj(), response)  # if frames covered the grid
    even[np.diag_indices(len(even))] += (roughness := density * roughness)
    even[..., 0, 0] += density * np.eye(len(even))

    inverse, response = _inverse(even).astype(np.complex64), response.astype(np.complex64)
    weights, roughness = weights.astype(np.float32), roughness.astype(np.float32)
    conjugate, seen = response.conj(), targets.astype(np.float32)

    def adjoint(images: np.ndarray) -> np.ndarray:
        return (conjugate * spectrum_of(images)[:, None]).sum(axis=0)

    def normal(spectra: np.ndarray) -> np.ndarray:
        return adjoint(weights * image_of((response * spectra).sum(axis=1), seen)) + roughness * spectra

    def product(one: np.ndarray, other: np.ndarray) -> float:
        """Parseval's: the inner columns of a half spectrum stand for two."""
        by_column = (one.conj() * other).real.sum(axis=(0, 1))
        return float(by_column.sum() + by_column[1:-1].sum())

    residual, last, first = adjoint(seen), np.inf, 0.0
    x, direction = np.zeros((2, *residual.shape), np.complex64)
    for _ in range(ITERATIONS):
        descent = (inverse * residual).sum(axis=1)
        if not (size := product(descent, residual)) > max(CONVERGED * first, 1e-30):  # or it underflows
            break
        first = first or size
        direction, last = descent + size / last * direction, size
        length = size / product(direction, change := normal(direction))
        x, residual = x + length * direction, residual - length * change
    return image_of(x, seen[: len(x)])


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """The inverses of (1, 1, ...) or (2, 2, ...) matrices. LAPACK is far slower on so many small ones."""
    if len(matrices) == 1:
        return 1 / matrices
    (a, b), (c, d) = matrices
    return np.array([[d, -b], [-c, a]]) / (a * d - b * c)


class Places:
    """(N, 2) places on a periodic grid, each shared among the four nodes around it.

    In single precision and a corner at a time, for a scan may have millions of frames.
    """

    def __init__(self, nodes: np.ndarray, grid: tuple[int, ...]) -> None:
        self._grid, below = grid, np.floor(nodes)
        rows, cols = (
            np.array([first, first + 1], np.int32) % side for first, side in zip(below.T, grid, strict=True)
        )
        down, across = (np.array([1 - part, part], np.float32) for part in (nodes - below).T)
        self._corners = (rows[:, None] * grid[1] + cols).reshape(4, -1)
        self._shares = (down[:, None] * across).reshape(4, -1)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """An image on the grid, with each of the (N,) values shared among the nodes around its place."""
        corners = zip(self._corners, self._shares, strict=True)
        images = (np.bincount(at, share * values, np.prod(self._grid)) for at, share in corners)
        return np.reshape(sum(images), self._grid)

    def values_in(self, images: np.ndarray) -> np.ndarray:
        """(..., N) the values of (..., rows, cols) images at the places, interpolated linearly."""
        flat = images.reshape(*images.shape[:-2], -1).astype(np.float32)
        values = np.zeros((*flat.shape[:-1], self._shares.shape[1]), np.float32)
        for at, share in zip(self._corners, self._shares, strict=True):
            values += share * flat.take(at, axis=-1)
        return values
