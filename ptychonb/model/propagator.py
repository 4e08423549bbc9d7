"""A scan's geometry as the kernels take it: FFT plans, the transfer function, and the arrays' layout."""

import numpy as np

from ..geometry import PUPIL_RIM
from ..kernels.arrays import add_image, add_intensity, blank, copy, tilt
from ..kernels.fft import plans, strips
from ..kernels.sweep import Optics, Scratch
from ..kernels.variation import Variation
from ..scan import Scan
from .estimate import Estimate


class Propagator:
    def __init__(self, scan: Scan, dtype: np.dtype) -> None:
        self.shape = shape = scan.frame_shape
        self.dtype, self.real = dtype, np.finfo(dtype).dtype
        self.pupil: np.ndarray | None = None
        """In Fourier ptychography, where the probe may be nonzero."""
        self.transposes = scan.geometry.propagation != "near"
        """Whether waves reach the detector transposed, after a single FFT."""
        self.wave_scale = 1 / (shape[0] * shape[1]) if self.transposes else 1.0

        carrier, transfer, directions = np.ones(shape), np.zeros((0, 0)), ("FORWARD", "BACKWARD")
        frequencies = [np.fft.fftfreq(n) for n in shape]
        if scan.geometry.propagation == "fourier":  # from a spectrum to an image
            self.pupil, directions = scan.geometry.pupil_disc(shape, PUPIL_RIM), directions[::-1]
        elif scan.geometry.propagation == "near":
            transfer = scan.geometry.transfer(shape).T / carrier.size
        else:  # a tilt of the probe centres the pattern, in place of a shift of every frame
            carrier = np.outer(*(np.exp(2j * np.pi * (n // 2) * np.arange(n) / n) for n in shape))
            frequencies = [np.fft.fftshift(f) for f in frequencies]
        self._carrier, self._transfer = (copy(a, blank(a.shape, dtype)) for a in (carrier, transfer))
        self._frequencies = np.array([np.resize(f, max(shape)) for f in frequencies])
        self._out = plans.transform(shape, dtype, directions[0])
        self._back = plans.transform(shape[::-1], dtype, directions[1])

    def optics(self, fractional: bool) -> Optics:
        return Optics(*self.shape, self._out, self._back, self._transfer, fractional, self._frequencies)

    def scratch(self, modes: int) -> Scratch:
        """For one thread. The sums are added for each sweep that needs them."""
        shape, dtype = self.shape, self.dtype
        return Scratch(
            strip=strips.strip_buffer(modes, shape, dtype),
            upright=strips.wave_buffer(modes, shape, dtype),
            transposed=strips.wave_buffer(modes, shape[::-1], dtype),
            readings=strips.strip_buffer(1, shape, self.real, rows=2 * strips.STRIP_ROWS)[0],
            shifted=strips.strip_buffer(modes, shape, dtype, rows=shape[0]),
            ramps=blank((2, max(shape)), dtype),
            probe_sum=blank((0, 0, 0), dtype),
            pixel_sums=blank((0, 0, 0), self.real),
            varied=blank((0, 0, 0), dtype),
            returned=blank((0, 0, 0), dtype),
            component_sum=blank((0, 0, 0), dtype),
        )

    def encode(self, probe: np.ndarray, fractional: bool, scratch: Scratch) -> np.ndarray:
        """The probe as the kernels take it: tilted, and for fractional positions its transposed spectrum."""
        tilted = blank(probe.shape, self.dtype)
        tilt(probe, self._carrier, 1 / self._carrier.size if fractional else 1.0, False, tilted)
        if not fractional:
            return tilted
        spectrum = blank(probe.swapaxes(1, 2).shape, self.dtype)
        strips.transform_whole(
            self._out, tilted, scratch.strip[: len(probe)], scratch.upright[: len(probe)], spectrum
        )
        return spectrum

    def decode(self, encoded: np.ndarray, fractional: bool, scratch: Scratch) -> np.ndarray:
        probe = np.empty((len(encoded), *self.shape), self.dtype)
        if fractional:
            strips.transform_whole(
                self._back, encoded, scratch.strip[: len(probe)], scratch.transposed[: len(probe)], probe
            )
        tilt(probe if fractional else encoded, self._carrier, 1.0, True, probe)
        return probe

    def variation(self, estimate: Estimate, fractional: bool, scratch: Scratch) -> Variation:
        components = estimate.probe_components
        encoded = blank((len(components), *self.shape[:: -1 if fractional else 1]), self.dtype)
        intensities = blank((len(components), *self.shape), self.real)
        for k in range(len(components)):
            copy(self.encode(components[k : k + 1], fractional, scratch)[0], encoded[k])
            add_intensity(components[k : k + 1], intensities[k])
        return Variation(
            encoded, intensities, estimate.probe_weights if len(components) else np.zeros((0, 0))
        )

    def as_detected(self, image: np.ndarray) -> np.ndarray:
        """An image of the detector, lying as the waves do there."""
        detected = blank(image.shape[::-1] if self.transposes else image.shape, self.real)
        if image.size:
            add_image(np.ascontiguousarray(image, float), self.transposes, detected)
        return detected
