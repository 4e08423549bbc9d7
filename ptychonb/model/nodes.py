"""Smooth images on a periodic grid, of which something is known at scattered places."""

from collections.abc import Iterator

import numpy as np

from .filters import image_of, spectrum_of

MOST_NODES = 512
"""On a side, so that a large scan costs a bounded time and memory."""
ITERATIONS, CONVERGED = 25, 1e-4
"""Of conjugate gradients, and their squared residual's fall.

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
    """Of (1, 1, ...) or (2, 2, ...). LAPACK takes far longer over so many small ones."""
    if len(matrices) == 1:
        return 1 / matrices
    (a, b), (c, d) = matrices
    return np.array([[d, -b], [-c, a]]) / (a * d - b * c)


def _corners(nodes: np.ndarray, grid: tuple[int, ...]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each of the four nodes around (N, 2) places on a periodic grid: its flat index, and its share."""
    below = np.floor(nodes).astype(int)
    for corner in np.ndindex(2, 2):
        yield (
            np.ravel_multi_index((below + corner).T, grid, "wrap"),
            (1 - np.abs(below + corner - nodes)).prod(axis=1),
        )


def spread(nodes: np.ndarray, values: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
    parts = [np.bincount(at, share * values, grid[0] * grid[1]) for at, share in _corners(nodes, grid)]
    return np.sum(parts, axis=0).reshape(grid)


def values_at(image: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    return np.sum([share * image.flat[at] for at, share in _corners(nodes, image.shape)], 0)
