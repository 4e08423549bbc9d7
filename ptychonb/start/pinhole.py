"""Whether the mean frame is that of a pinhole, and the beams behind it.

A lens's series cannot hold these: the rings of their pattern alternate in sign. It would also take all that
the object scatters beyond so narrow a beam for the beam's own light.
"""

import numpy as np
from numpy.fft import fft2, fftfreq

from .. import optics
from ..scan import Scan
from .probe_guess import aimed

ALIKE = 0.95
"""The least cosine between the pattern and a pinhole's. Slits and ovals pass, and a lens's disc does not."""
DIAMETERS_PX = (4, 0.9)
"""The diameters that are tried: the least in pixels, and the most as a share of the window."""
INVERSE_FRESNEL_NUMBERS = (0, 0.15, -0.15, 0.3, -0.3, 0.5, -0.5, 0.7, -0.7, 1, -1)
"""The distances that are tried behind the pinhole, in units of radius^2 / wavelength.

Further off, the beam has spread as a lens's does. Negative ones suit a scan whose axes are mirrored.
"""


def pinhole_diameter_m(scan: Scan, pattern: np.ndarray) -> float | None:
    """The diameter of the pinhole whose pattern this is, or None if it is like none.

    The pattern's transform is the probe's autocorrelation, which is compared with those of discs.
    """
    pixel_m, shape = scan.pixel_size_m, pattern.shape
    rows, cols = (fftfreq(side) * side * d / pixel_m.max() for side, d in zip(shape, pixel_m, strict=True))
    rings, overlaps = (
        np.rint(np.hypot(rows[:, None], cols)).astype(int).ravel(),
        np.abs(fft2(pattern)).ravel(),
    )
    diameters = np.arange(DIAMETERS_PX[0], DIAMETERS_PX[1] * (pixel_m * shape).min() / pixel_m.max(), 0.5)
    apart = np.minimum(np.arange(rings.max() + 1) / diameters[:, None], 1)
    discs = np.arccos(apart) - apart * np.sqrt(1 - apart**2)
    norms = np.sqrt((discs**2 * np.bincount(rings)).sum(axis=1) * (overlaps**2).sum(dtype=float))
    cosines = (discs * np.bincount(rings, overlaps)).sum(axis=1) / np.maximum(norms, 1e-30)
    return diameters[cosines.argmax()] * pixel_m.max() if (cosines > ALIKE).any() else None


def beams_behind(scan: Scan, pattern: np.ndarray, diameter_m: float) -> dict[float, np.ndarray]:
    """(H, W) probes, by their distance from the pinhole."""
    wavelength_m = scan.geometry.wavelength_m
    return {
        z: aimed(scan, optics.airy(pattern.shape, scan.pixel_size_m, diameter_m, wavelength_m, z), pattern)
        for z in np.multiply(INVERSE_FRESNEL_NUMBERS, diameter_m**2 / (4 * wavelength_m))
    }
