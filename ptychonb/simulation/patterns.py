"""Test objects, as thicknesses from 0 to 1, and scan paths."""

import numpy as np


def rings(shape: tuple[int, int], span_px: np.ndarray) -> np.ndarray:
    """Three crossing rings of unequal size and depth, so without symmetry, within a central span."""
    y, x, pixel = _coordinates(shape, span_px)
    thickness = np.zeros(shape, np.float32)
    for row, col, radius, depth in (
        (-0.25, -0.3, 0.55, 0.6),
        (-0.1, 0.4, 0.42, 0.4),
        (0.42, -0.05, 0.36, 0.25),
    ):
        thickness += depth * _inside(0.07 - np.abs(np.hypot(y - row, x - col) - radius), pixel)
    return np.minimum(thickness, 1)


def siemens_star(shape: tuple[int, int], span_px: np.ndarray, spokes: int = 16) -> np.ndarray:
    """A star that fills a central span. One spoke is cut short, to show which way round an image is."""
    y, x, pixel = _coordinates(shape, span_px)
    radius, turns = np.hypot(y, x), np.arctan2(y, x) * spokes / (2 * np.pi)
    spoke = np.round(turns)
    from_side = (0.25 - np.abs(turns - spoke)) * 2 * np.pi / spokes * radius
    from_ends = np.minimum(radius - 0.08, np.where(spoke == -1, 0.6, 0.95) - radius)
    return _inside(np.minimum(from_side, from_ends), pixel)


def atoms(shape: tuple[int, int], span_px: np.ndarray, pitch_px: float = 10) -> np.ndarray:
    """A honeycomb of heavy and light columns, with a vacancy, in a flake a little wider than the span."""
    rows, cols = (np.arange(n, dtype=np.float32) - n // 2 for n in shape)
    points = (cols + 1j * rows[:, None]) * np.exp(-0.2j) / pitch_px  # turned, to share no axis with a scan
    slant, thickness = np.exp(1j * np.pi / 3), np.zeros(shape, np.float32)
    for place, depth in ((0, 1), ((1 + slant) / 3, 0.5)):
        line = np.round((points - place).imag / slant.imag) * slant
        nearest = np.round((points - place - line).real) + line
        is_there = (np.abs(nearest + place) * pitch_px < 0.6 * span_px.max()) & (nearest + place != 1)
        thickness += depth * is_there * np.exp(-((np.abs(points - place - nearest) / 0.17) ** 2))
    return np.minimum(thickness, 1)


def stretched(image: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """A grey image scaled to cover `shape` in its own proportions, from 0 (darkest) to 1."""
    from scipy.ndimage import affine_transform, gaussian_filter

    step = min(np.divide(image.shape, shape))
    levels = (image.astype(float) - image.min()) / (float(image.max()) - float(image.min()) or 1)
    corner = (np.array(image.shape) - 1 - step * (np.array(shape) - 1)) / 2
    smooth = gaussian_filter(levels, max(step - 1, 0) / 2)  # against aliasing
    return affine_transform(smooth, [step, step], corner, shape, order=1, mode="nearest")


def raster(rows: int, cols: int) -> np.ndarray:
    """(rows * cols, 2) points at unit spacing, row by row."""
    return np.indices((rows, cols), float).reshape(2, -1).T


def fermat(count: int) -> np.ndarray:
    """(count, 2) points of a Fermat spiral, as dense as a raster at unit spacing."""
    k = np.arange(count)
    points = np.sqrt(k / np.pi) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * k)
    return np.c_[points.imag, points.real]


def _coordinates(shape: tuple[int, int], span_px: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Row and column, from -1 to 1 over the span's shorter side, and the size of a pixel in those units."""
    pixel = 2 / float(span_px.min())
    y, x = ((np.arange(n, dtype=np.float32) - n // 2) * pixel for n in shape)
    return y[:, None], x, pixel


def _inside(distance: np.ndarray, pixel: float) -> np.ndarray:
    """1 where the distance is positive, with an edge soft enough to be sampled."""
    return (1 + np.tanh(distance / (0.7 * pixel))) / 2
