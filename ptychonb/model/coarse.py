"""An estimate on the grid of coarse frames, and back on that of the full ones.

Cropping makes the object's pixels larger, and binning makes the probe's window smaller.
"""

from dataclasses import replace

import numpy as np
from numpy.fft import fft, fftfreq, ifft

from ..scan.coarsening import Coarsening
from .estimate import MARGIN_PX, Estimate
from .filters import quick_length


class Grids:
    """Converts estimates between the full and the coarse grid of a scan.

    `corners_px` are the full windows' first pixels, before any refining.
    """

    def __init__(
        self,
        coarsening: Coarsening,
        frame_shape: tuple[int, ...],
        field_shape: tuple[int, ...],
        corners_px: np.ndarray,
    ) -> None:
        self.coarsening, self._frame_shape, self._field_shape = coarsening, frame_shape, field_shape
        self._cropped = np.multiply(coarsening.binning, coarsening.shape)
        self._zoom = frame_shape / self._cropped
        self._origin_px = corners_px.min(axis=0)
        self._limits_px = (1, np.subtract(field_shape, frame_shape) - 1)

    def flat(self, full: Estimate) -> Estimate:
        """A coarse estimate: a flat object, with the probe, positions and background of `full`."""
        positions_px = (full.positions_px - self._origin_px) / self._zoom + MARGIN_PX
        shape = np.rint(positions_px.max(axis=0)).astype(int) + self.coarsening.shape + MARGIN_PX
        shape = [quick_length(side) for side in shape]  # regularising transforms it often
        probe = _on_both_axes(full.probe, *(self._lifting(axis).conj().T for axis in range(2)))
        return replace(
            full,
            object=np.ones(shape, full.object.dtype),
            probe=np.ascontiguousarray(probe, full.probe.dtype),
            positions_px=positions_px,
            background=self.coarsening.summed(full.background) if full.background.size else full.background,
        )

    def lifted(self, coarse: Estimate) -> Estimate:
        """The coarse estimate, interpolated onto the full grid."""
        probe = _on_both_axes(coarse.probe, *(self._lifting(axis) for axis in range(2)))
        positions_px = (coarse.positions_px - MARGIN_PX) * self._zoom + self._origin_px
        return replace(
            coarse,
            object=np.ascontiguousarray(self._finer(self._finer(coarse.object, 0).T, 1).T),
            probe=np.ascontiguousarray(probe, coarse.probe.dtype),
            positions_px=np.clip(positions_px, *self._limits_px),
            frame_scale=coarse.frame_scale.copy(),
            background=self._spread(coarse.background) if coarse.background.size else coarse.background,
        )

    def _lifting(self, axis: int) -> np.ndarray:
        """The (full side, coarse side) matrix that takes a coarse probe to the full grid along one axis.

        It pads the probe's window, and gives its angles their place on the detector.
        """
        side, cropped = self._frame_shape[axis], self._cropped[axis]
        count, binning = self.coarsening.shape[axis], self.coarsening.binning[axis]
        middle_px = self.coarsening.first_px[axis] + binning * (count // 2) + (binning - 1) / 2
        places = (np.arange(side) - side // 2) / side
        apart = np.subtract.outer(places, (np.arange(count) - count // 2) / cropped)
        with np.errstate(invalid="ignore"):  # Dirichlet's kernel, with the bins' half pixel
            kernel = np.where(apart, np.sin(np.pi * cropped * apart) / np.sin(np.pi * apart), cropped)
        lowest = self.coarsening.first_px[axis] - middle_px
        kernel = kernel * np.exp(2j * np.pi * (lowest + (cropped - 1) / 2) * apart)
        tilt = np.exp(2j * np.pi * (middle_px - side // 2) * places)[:, None]
        return (kernel * tilt / np.sqrt(side * cropped)).astype(np.complex64)

    def _finer(self, image: np.ndarray, axis: int) -> np.ndarray:
        """The rows of the full object, from those of a coarse one, by Fourier interpolation."""
        side, cropped, zoom = self._frame_shape[axis], self._cropped[axis], self._zoom[axis]
        first_px = (-self._origin_px[axis] - side // 2) / zoom + MARGIN_PX + self.coarsening.shape[axis] // 2
        before = max(int(-first_px), 0) + MARGIN_PX
        reach = before + max(len(image), first_px + self._field_shape[axis] / zoom) + MARGIN_PX
        windows = int(reach // cropped) + 1  # so that both grids have the same period
        spectrum = fft(
            np.pad(image, ((before, windows * cropped - before - len(image)), (0, 0)), "edge"),
            axis=0,
            norm="ortho",
        )
        frequencies = fftfreq(len(spectrum))
        spectrum *= (zoom**0.5 * np.exp(2j * np.pi * frequencies * (first_px + before)))[:, None].astype(
            image.dtype
        )
        wider = np.zeros((windows * side, image.shape[1]), image.dtype)
        wider[np.rint(frequencies * len(spectrum)).astype(int)] = spectrum
        return ifft(wider, axis=0, norm="ortho", out=wider)[: self._field_shape[axis]]

    def _spread(self, background: np.ndarray) -> np.ndarray:
        """The background on full frames: each bin's is shared out, and the crop's rim goes on outwards."""
        for axis, binning in enumerate(self.coarsening.binning):
            background = background.repeat(binning, axis) / binning
        beyond = [
            (w.start, side - w.stop)
            for w, side in zip(self.coarsening.window, self._frame_shape, strict=True)
        ]
        return np.pad(background, beyond, "edge")


def _on_both_axes(modes: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """rows @ modes @ cols.T, by dot products: a product of matrices would set BLAS's threads spinning."""
    for matrix in (cols, rows):
        modes = np.vecdot(np.ascontiguousarray(matrix.conj(), modes.dtype)[:, None], modes[:, None])
    return modes
