"""A scan's geometry as the kernels take it: FFT plans, the transfer function, and the arrays' layout."""

from contextlib import suppress

import numpy as np

from ..geometry import PUPIL_RIM, angular_spectrum
from ..kernels.arrays import add_image, add_intensity, blank, copy, tilt
from ..kernels.fft import plans, strips
from ..kernels.packs.arithmetic import LANES
from ..kernels.sweep import Optics, Scratch
from ..kernels.variation import Variation
from ..scan import Scan
from .estimate import Estimate
from .slab import Slab


class Propagator:
    """The plans, transfer functions and scratch for one frame shape and geometry. Operators share it."""

    def __init__(self, scan: Scan, dtype: np.dtype, slab: Slab | None = None) -> None:
        self._scan, self._slab = scan, slab
        self._spare: dict[tuple[int, int], list[Scratch]] = {}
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
            transfer = scan.geometry.transfer(shape)
        else:  # a tilt of the probe centres the pattern, in place of a shift of every frame
            carrier = np.outer(*(np.exp(2j * np.pi * (n // 2) * np.arange(n) / n) for n in shape))
            frequencies = [np.fft.fftshift(f) for f in frequencies]
        self._carrier, self._transfer = copy(carrier, blank(shape, dtype)), self._as_transfer(transfer)
        self._frequencies = np.array([np.resize(f, max(shape)) for f in frequencies])
        self._angles = np.array([2 * np.pi * (np.arange(max(shape)) - n // 2) / n for n in shape], self.real)
        self._out = plans.transform(shape, dtype, directions[0])
        self._back = plans.transform(shape[::-1], dtype, directions[1])

        self._transfers = {1: (self._transfer, blank((0, 0), dtype))}

    def suits(self, scan: Scan) -> bool:
        return (scan.geometry, scan.frame_shape) == (self._scan.geometry, self.shape)

    def optics(self, fractional: bool, slices: int = 1) -> Optics:
        if slices not in self._transfers:
            self._transfers[slices] = self._thick_transfers(slices)
        transfers = self._transfers[slices]
        return Optics(*self.shape, self._out, self._back, *transfers, fractional, self._frequencies)

    def _thick_transfers(self, slices: int) -> tuple[np.ndarray, np.ndarray]:
        """The transfer functions from the last slice to a near-field detector, and from slice to slice."""
        assert self._slab
        scan, geometry, spacing_m = self._scan, self._scan.geometry, self._slab.thickness_m / slices
        between, rest = self._slab.transfer(scan, spacing_m), self._transfer
        if self.transposes:
            between = np.fft.fftshift(between)
        else:  # the detector's distance counts from the entrance
            rest_m = geometry.distance_m / geometry.magnification - (slices - 1) * spacing_m
            rest = self._as_transfer(
                angular_spectrum(self.shape, scan.pixel_size_m, geometry.wavelength_m, rest_m)
            )
        return rest, self._as_transfer(between)

    def _as_transfer(self, function: np.ndarray) -> np.ndarray:
        """A transfer function for the kernels: transposed, and scaled for two unnormalised FFTs."""
        return copy(function.T / (function.size or 1), blank(function.T.shape, self.dtype))

    def take_scratch(self, modes: int, slices: int) -> Scratch:
        """One thread's buffers, until `give_back`. They lack the sums, which each sweep adds as it needs."""
        with suppress(LookupError):
            return self._spare[modes, slices].pop()
        self._spare = {(modes, slices): []}  # other sizes have had their turn
        shape, dtype = self.shape, self.dtype
        incident = strips.strip_buffer(slices * modes, shape, dtype, rows=shape[0])
        return Scratch(
            strip=strips.strip_buffer(modes, shape, dtype),
            upright=strips.wave_buffer(modes, shape, dtype),
            transposed=strips.wave_buffer(modes, shape[::-1], dtype),
            readings=strips.strip_buffer(1, shape, self.real, rows=2 * strips.STRIP_ROWS)[0],
            incident=incident.reshape(slices, modes, *incident.shape[1:]),
            ramps=blank((2, max(shape)), dtype),
            lines=blank((strips.STRIP_ROWS, shape[1] + -shape[1] % LANES + 2 * LANES), dtype),
            below=blank((1, shape[1]), dtype),
            tilts=blank((2, max(shape)), dtype),
            group_sum=blank((0, 0, 0), dtype),
            probe_sum=blank((0, 0, 0), dtype),
            pixel_sums=blank((0, 0, 0), self.real),
            varied=blank((0, 0, 0), dtype),
            returned=blank((0, 0, 0), dtype),
            component_sum=blank((0, 0, 0), dtype),
        )

    def give_back(self, scratch: Scratch) -> None:
        slices, modes = scratch.incident.shape[:2]
        self._spare.get((modes, slices), []).append(scratch)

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
        """The (modes, H, W) probe, or its gradient, from the form that `encode` gives."""
        probe = np.empty((len(encoded), *self.shape), self.dtype)
        if fractional:
            strips.transform_whole(
                self._back, encoded, scratch.strip[: len(probe)], scratch.transposed[: len(probe)], probe
            )
        tilt(probe if fractional else encoded, self._carrier, 1.0, True, probe)
        return probe

    def variation(self, estimate: Estimate, fractional: bool, scratch: Scratch) -> Variation | None:
        """The probe's components, weights and tilts as the kernels take them. None if it does not vary."""
        if not estimate.probe_tilts_px.size:
            return None
        components = estimate.probe_components
        encoded = blank((len(components), *self.shape[:: -1 if fractional else 1]), self.dtype)
        intensities = blank((len(components), *self.shape), self.real)
        for k in range(len(components)):
            copy(self.encode(components[k : k + 1], fractional, scratch)[0], encoded[k])
            add_intensity(components[k : k + 1], intensities[k])
        return Variation(encoded, intensities, estimate.probe_weights, estimate.probe_tilts_px, self._angles)

    def as_detected(self, image: np.ndarray) -> np.ndarray:
        """An image of the detector, lying as the waves do there."""
        detected = blank(image.shape[::-1] if self.transposes else image.shape, self.real)
        if image.size:
            add_image(np.ascontiguousarray(image, float), self.transposes, detected)
        return detected
