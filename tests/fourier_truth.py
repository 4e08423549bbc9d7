"""Simulated Fourier ptychography scans, and the error of an image of one."""

from dataclasses import replace

import numpy as np
from numpy.fft import fft2, fftfreq, fftshift, ifft2, ifftshift

from ptychonb.simulation.fourier import simulate_fourier

# A quarter of a pitch off axis, turned by 3 degrees, and three depths of field out of focus.
ASKEW = {
    "led_offset_m": (0.6e-3, 0.8e-3),
    "led_rotation_rad": np.radians(3),
    "defocus_m": 3 * 520e-9 / 0.1**2,
}


def simulated(**options):
    """With the frames in memory."""
    truth = simulate_fourier(**options)
    return replace(truth, scan=replace(truth.scan, frames=truth.scan.frames.read()))


def departures(truth, image):
    """The image less the truth, over the truth's contrast, in the band that was measured and off the borders.

    A factor and a tilt of the phase, which no data fix, are taken out.
    """
    side = 3 * truth.scan.frame_shape[0]
    sines = fftshift(fftfreq(side, 1 / side)) * truth.scan.pixel_size_m[0]
    band = np.hypot(sines[:, None], sines) < np.abs(truth.sines).max() + 0.09

    def banded(field):
        spectrum = np.pad(fftshift(fft2(field, norm="forward")), side)
        kept = slice(len(spectrum) // 2 - side // 2, len(spectrum) // 2 + side // 2)
        return ifft2(ifftshift(spectrum[kept, kept] * band))[side // 8 : -side // 8, side // 8 : -side // 8]

    wanted, found = banded(truth.object), banded(image)
    points = np.indices(wanted.shape).reshape(2, -1).T
    for _ in range(3):
        ratio = wanted * found.conj()
        phase = np.angle(ratio * ratio.sum().conj()).ravel()
        tilt = np.linalg.lstsq(np.c_[points, np.ones(len(points))], phase)[0][:2]
        found = found * np.exp(1j * points @ tilt).reshape(found.shape)
    return (found * np.vdot(found, wanted) / np.vdot(found, found) - wanted) / wanted.std()


def image_error(truth, result):
    return np.sqrt(np.mean(np.abs(departures(truth, result.object)) ** 2))
