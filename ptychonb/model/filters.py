"""Real images and their half spectra, with few copies.

Without a norm, NumPy would work in double precision.
"""

import numpy as np
from numpy.fft import fft, ifft, irfft, rfft


def spectrum_of(image: np.ndarray) -> np.ndarray:
    """(rows, cols // 2 + 1), unitary."""
    spectrum = rfft(image, norm="ortho")
    return fft(spectrum, axis=0, norm="ortho", out=spectrum)


def image_of(spectrum: np.ndarray, out: np.ndarray) -> np.ndarray:
    """The spectrum is lost."""
    ifft(spectrum, axis=0, norm="ortho", out=spectrum)
    return irfft(spectrum, out.shape[1], norm="ortho", out=out)


def filter_image(image_inout: np.ndarray, transfer: np.ndarray) -> None:
    spectrum = spectrum_of(image_inout)
    spectrum *= transfer
    image_of(spectrum, image_inout)
