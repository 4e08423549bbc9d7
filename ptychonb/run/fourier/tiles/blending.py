"""Blending tiles whose smooth phases disagree, as they do where a thick cell crosses a tile's border.

Adding them would cancel light, so both are first turned to their weighted mean phase. That mean has a false
slope across the overlap: the difference times the slope of the weight. These slopes are gathered on the
camera's pixels, and the phase that is nearest to having them is taken out at the end.
"""

import numpy as np

from ....model.blocks import block_sums, enlarged_rows
from ....model.filters import polar
from ....scan.corrections import Window
from ....start.fourier.numerics import box_mean

SMOOTHING_PX = 7
"""The box over which two tiles' phases are compared. Finer differences are noise, which adding averages."""
REACH = 1.0
"""How far, in tiles, a seam's step is spread: no further, so that steps do not add up across a wide field."""


class Blend:
    """An image to which tiles are added, each with its share of every pixel."""

    def __init__(self, frame_shape: tuple[int, int], upsampling: int) -> None:
        self._image = np.zeros(np.multiply(frame_shape, upsampling), np.complex64)
        self._false_slopes = np.zeros((2, *frame_shape), np.float32)
        self._upsampling, self._shared_light, self._squares = upsampling, 0.0, 0.0

    @property
    def disagreement_rad(self) -> float:
        """The rms difference of the tiles' phases in the overlaps, weighted by the light there."""
        return float(np.sqrt(self._squares / (self._shared_light or 1)))

    def add(self, tile: np.ndarray, window: Window, share: np.ndarray, earlier: np.ndarray) -> None:
        """Add a tile, matched in gain and phase to those that hold the `earlier` share of its pixels."""
        upsampling = self._upsampling
        there = self._image[*(slice(span.start * upsampling, span.stop * upsampling) for span in window)]
        if (own := (share * earlier * np.abs(tile)).sum()) > 0:
            seen = share * there
            tile = tile * (np.abs(seen).sum() / own * np.exp(1j * np.angle((seen * tile.conj()).sum())))
        products = binned(share * tile * there.conj(), upsampling)
        smooth = box_mean(np.array([products.real, products.imag]), (SMOOTHING_PX, SMOOTHING_PX), "symmetric")
        difference = np.arctan2(smooth[1], smooth[0])
        self._shared_light += float(np.abs(products).sum())
        self._squares += float((np.abs(products) * difference**2).sum())

        total = share + earlier
        weight = np.divide(share, total, out=np.zeros_like(share), where=total > 0)
        slopes = np.array(np.gradient(binned(weight, upsampling)))
        self._false_slopes[:, *window] += binned(total, upsampling) * difference * slopes
        difference = difference.repeat(upsampling, axis=0).repeat(upsampling, axis=1)
        there += tile * polar(share, -difference)
        there *= polar(1, weight * difference)

    def finish(self, side_px: int) -> np.ndarray:
        """The image without the false slopes, for tiles of this side. No more can be added."""
        from scipy import fft

        slopes, upsampling = self._false_slopes, self._upsampling
        divergence = np.gradient(slopes[0], axis=0) + np.gradient(slopes[1], axis=1)
        laplacian = np.add.outer(*(2 * np.cos(np.pi * np.arange(n) / n) - 2 for n in divergence.shape))
        phase = fft.idctn(fft.dctn(divergence) / (laplacian - (REACH * side_px) ** -2).astype(np.float32))
        periodic = np.roll(np.pad(phase, 1, "edge"), (-1, -1), (0, 1))  # so neither border sees the other
        for rows, fine in enlarged_rows(periodic, upsampling, self._image.shape):
            self._image[rows] *= polar(1, -fine)
        return self._image


def binned(image: np.ndarray, upsampling: int) -> np.ndarray:
    """A fine image's means over the camera's pixels."""
    return block_sums(image, upsampling) / upsampling**2
