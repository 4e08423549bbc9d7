"""The space that a thick object fills, and how a wave crosses it."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.fft import fft2, fftfreq, ifft2

from ..geometry import angular_spectrum
from ..scan import Scan


@dataclass(frozen=True)
class Slab:
    """S slices lie thickness / S apart, the first in the entrance surface."""

    thickness_m: float
    band: float = math.inf
    """The highest frequency that passes from slice to slice, over Nyquist's."""
    axis_px: tuple[float, float] = (0.0, 0.0)
    """Where the beam meets a far-field detector, from its middle. The slices are stacked along the beam."""
    depth_resolution_m: float = 0.0
    """How far apart along the beam two features must be for the frames to tell them apart."""

    def transfer(self, scan: Scan, distance_m: float) -> np.ndarray:
        """The (H, W) transfer function over this distance along the beam, within the band, in FFT order."""
        shape, pixel_m, wavelength_m = scan.frame_shape, scan.pixel_size_m, scan.geometry.wavelength_m
        rows, cols = fftfreq(shape[0])[:, None], fftfreq(shape[1])
        down_px, across_px = distance_m * wavelength_m * np.divide(self.axis_px, shape) / pixel_m**2
        along_the_beam = np.exp(2j * np.pi * (rows * down_px + cols * across_px))
        passes = 2 * np.hypot(rows, cols) <= self.band
        return angular_spectrum(shape, pixel_m, wavelength_m, distance_m) * along_the_beam * passes

    def peak_shares(self, scan: Scan, probe: np.ndarray, slices: int) -> np.ndarray:
        """(S,) the (modes, H, W) probe's peak intensity at each empty slice, over that at the first."""
        transfer = self.transfer(scan, self.thickness_m / slices).astype(probe.dtype)
        spectrum, peaks = fft2(probe, norm="ortho"), np.empty(slices)
        for depth in range(slices):
            peaks[depth] = (np.abs(ifft2(spectrum, norm="ortho")) ** 2).sum(axis=0).max()
            spectrum *= transfer
        return peaks / peaks[0]
