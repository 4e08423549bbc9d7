"""Images and their spectra: half spectra for real ones, with few copies.

Without a norm, NumPy would work in double precision.
"""

import itertools
from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.fft import fft, fft2, fftfreq, ifft, ifft2, irfft, rfft, rfftfreq

from ..kernels.phases import phase_steps

QUICK_SIDES = sorted(base * 2**k for base in (32, 40, 48) for k in range(8))
"""The sides to crop frames to: the quickest for the sweep. A smaller one would round positions too much."""


def quick_length(least: int) -> int:
    """The first length from `least` on with no prime factor above 5. SciPy's is slow to import."""
    return next(n for n in itertools.count(int(least)) if 30 ** n.bit_length() % n == 0)


def polar(modulus: np.ndarray | float, phase: np.ndarray) -> np.ndarray:
    """modulus exp(i phase). By parts, because NumPy vectorises the real functions but not the complex one."""
    result = np.empty(phase.shape, np.result_type(phase, np.complex64))
    result.real, result.imag = modulus * np.cos(phase), modulus * np.sin(phase)
    return result


def inner(a: np.ndarray, b: np.ndarray) -> float:
    """sum a b of real images, with no copy. The rows' sums are added in double precision."""
    return float(np.einsum("...c,...c", a, b).sum(dtype=float))


def common_power(images: np.ndarray) -> float:
    """The sum of the products of neighbours, as a mean over rows and columns. Noise adds nothing to it."""
    return (inner(images[..., 1:, :], images[..., :-1, :]) + inner(images[..., 1:], images[..., :-1])) / 2


def spectrum_of(image: np.ndarray) -> np.ndarray:
    """The unitary half spectrum of real (..., rows, cols) images: (..., rows, cols // 2 + 1)."""
    spectrum = rfft(image, norm="ortho")
    return fft(spectrum, axis=-2, norm="ortho", out=spectrum)


def image_of(spectrum: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Write into `out` the real images that have this half spectrum, which is overwritten on the way."""
    ifft(spectrum, axis=-2, norm="ortho", out=spectrum)
    return irfft(spectrum, out.shape[-1], norm="ortho", out=out)


def filtered(waves: np.ndarray, transfer: np.ndarray) -> np.ndarray:
    """Complex (..., H, W) waves, with their spectra multiplied by `transfer`."""
    return ifft2(fft2(waves, norm="ortho") * transfer, norm="ortho")


def filter_image(image_inout: np.ndarray, transfer: np.ndarray) -> None:
    """Multiply a real image's half spectrum by `transfer`, in place."""
    spectrum = spectrum_of(image_inout)
    spectrum *= transfer
    image_of(spectrum, image_inout)


def box_extreme(image: np.ndarray, reaches: Sequence[int], extreme: np.ufunc) -> np.ndarray:
    """The `np.minimum` or `np.maximum` of a box around each element."""
    for reach in reaches:
        padded = np.pad(image, ((reach, reach), (0, 0)), "edge")
        image = reduce(extreme, (padded[k : k + len(image)] for k in range(2 * reach + 1))).T
    return image


def phase_spectrum(obj: np.ndarray, faint: float) -> np.ndarray:
    """The half spectrum of the phase whose slopes best match the object's, and which so does not wrap.

    Where the modulus is below `faint`, the slopes fade.
    """
    obj = np.ascontiguousarray(obj)
    divergence, slope = np.zeros((2, *obj.shape), obj.real.dtype)
    for axis in (-2, -1):
        phase_steps(obj.ravel(), np.roll(obj, -1, axis).ravel(), faint, slope.ravel())
        divergence += slope
        divergence -= np.roll(slope, 1, axis)
    rows, cols = (2 * np.cos(2 * np.pi * f) - 2 for f in (fftfreq(obj.shape[-2]), rfftfreq(obj.shape[-1])))
    laplacian = np.add.outer(rows, cols, dtype=divergence.dtype)
    laplacian[0, 0] = np.inf
    return spectrum_of(divergence) * (1 / laplacian)  # or NumPy would divide by complex numbers


def least_squares_phase(obj: np.ndarray) -> np.ndarray:
    """The object's phase, unwrapped by the whole turns that bring it nearest to that of `phase_spectrum`."""
    smooth = image_of(phase_spectrum(obj, 1e-6), np.empty(obj.shape, obj.real.dtype))
    smooth += np.angle((obj * np.exp(-1j * smooth)).sum())
    return smooth + np.angle(obj * np.exp(-1j * smooth))
