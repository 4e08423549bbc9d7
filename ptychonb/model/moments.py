"""Where a beam lies in its window, and terms that are orthogonal under a weight."""

import numpy as np


def centre_and_radii_px(intensity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An (H, W) intensity's centre of mass and its standard deviations, each along rows and columns."""
    pixels = np.indices(intensity.shape)
    centre_px = np.array([np.average(k, weights=intensity) for k in pixels])
    return centre_px, np.sqrt([np.average(k**2, weights=intensity) for k in offsets_px(intensity, centre_px)])


def offsets_px(image: np.ndarray, centre_px: np.ndarray) -> np.ndarray:
    """(2, H, W) the row and column of each of the image's pixels, counted from `centre_px`."""
    return np.indices(image.shape) - centre_px[:, None, None]


def orthogonalised(terms: np.ndarray, others: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
    """Each of the terms, less its weighted least-squares fit by the others."""
    rest = np.concatenate([others, terms])
    for k, other in enumerate(rest[: len(others)]):
        for term in rest[k + 1 :]:
            term -= other * (weights * other * term).sum() / ((weights * other**2).sum() or 1)
    return rest[len(others) :]
