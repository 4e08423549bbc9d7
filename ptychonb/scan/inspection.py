"""What is worth knowing about a scan before reconstructing it."""

from collections.abc import Iterator
from contextlib import closing
from copy import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..parallel.communicator import SERIAL
from ..units import format_length
from .cache import DEFAULT_MEMORY_BYTES
from .corrections import center_of_mass_px
from .exclusions import Exclusions
from .measurements import Measurements
from .overlap import overlap_warnings, step_px, widest_probe_px
from .scan import Scan, masked_pixels
from .screening import screen, warnings_about
from .statistics import Statistics

_LIBRARIES_BYTES = 200e6  # Python, Numba and h5py, as measured
_ON_A_LINE_PX = 0.1  # rms, across the line: less is rounding
_BEAM_AT_RIM_SNR = 0.1  # noise alone cannot make the rim ten times brighter than the centre
_NO_BEAM_SNR = 3  # a far-field pattern falls off by far more
_OFF_CENTRE = 1 / 20  # of a side: beyond it, one side of the pattern is noticeably cut short


@dataclass(frozen=True)
class Inspection:
    """A screened scan, with the facts and warnings that `ptychonb info` reports."""

    scan: Scan
    statistics: Statistics
    exclusions: Exclusions

    @classmethod
    def of(cls, scan: Scan) -> Self:
        """Screen a scan, whose mask gains the faulty pixels.

        This reads every frame once, and again if any is faulty.
        """
        frames = copy(scan.frames)
        frames.costly = False  # one look does not repay a decoded copy
        budget_bytes = max(DEFAULT_MEMORY_BYTES, frames.frame_bytes)
        with closing(Measurements(replace(scan, frames=frames), budget_bytes)) as data:
            screen(data)
            return cls(data.scan, data.statistics, data.exclusions)

    @property
    def snr(self) -> float:
        """Mean intensity in the central eighth of the frames, over that at their outermost pixels."""
        mean = np.ma.masked_array(self.statistics.mean_frame, masked_pixels(self.scan))
        center = mean[tuple(slice(n // 2 - n // 16, n // 2 + n // 16 + 1) for n in mean.shape)]
        rim = np.ma.concatenate([mean[0], mean[-1], mean[1:-1, 0], mean[1:-1, -1]])
        if not center.count() or not rim.count():
            return np.nan
        return float(center.mean() / rim.mean()) if rim.any() else np.inf

    @property
    def memory_bytes(self) -> float:
        """Roughly the peak memory of a default run with one probe mode."""
        frames, object_px = self.scan.frames, np.prod(self.scan.layout()[1], dtype=float)
        waves_px = 7 * object_px + 8 * SERIAL.cores() * np.prod(self.scan.frame_shape)
        cache_bytes = min(len(frames) * frames.frame_bytes, DEFAULT_MEMORY_BYTES)
        return _LIBRARIES_BYTES + cache_bytes + 8 * waves_px + 150 * len(frames)

    def facts(self) -> Iterator[tuple[str, str]]:
        """A name and its value, for each line of the report."""
        scan, geometry = self.scan, self.scan.geometry
        count, rows, cols = scan.frames.shape
        yield "frames", f"{count} of {rows} x {cols} pixels, {scan.frames.dtype}"
        yield "wavelength", format_length(geometry.wavelength_m)
        if geometry.propagation == "fourier":
            yield "optics", f"Fourier ptychography, numerical aperture {geometry.numerical_aperture:g}"
            yield "pixel size", f"{_lengths(np.array(geometry.detector_pixel_m))} in the frames"
            yield "illumination", f"sines up to {np.linalg.norm(scan.positions_m, axis=1).max():.3f}"
        else:
            cone = f", magnified {geometry.magnification:.4g} times" if geometry.focus_distance_m else ""
            yield "optics", f"{geometry.propagation} field{cone}"
            pitch = _lengths(np.array(geometry.detector_pixel_m))
            yield "detector", f"pixels of {pitch} at {format_length(geometry.distance_m)}"
            yield "pixel size", _lengths(scan.pixel_size_m)
            yield "scanned area", " x ".join(map(format_length, np.ptp(scan.positions_m, axis=0)))
        yield "object", "{} x {} pixels".format(*scan.layout()[1])
        if np.isfinite(step := step_px(scan)):
            overlap = f"{max(0, 1 - step / widest_probe_px(scan)):.0%}"
            yield "step", f"{step:.3g} pixels"
            if geometry.propagation == "fourier":
                yield "overlap", f"{overlap} of the pupil"
            else:
                width = format_length(step / 0.4 * scan.pixel_size_m.mean())
                yield "overlap", f"{overlap} of the window; 60% for a probe {width} wide"
        per_frame = self.statistics.total / self.statistics.frames_in_use
        yield "counts", f"{per_frame:.3g} a frame, {per_frame / (rows * cols):.3g} a pixel"
        yield "masked pixels", str(masked_pixels(scan).sum())
        yield "SNR", "unknown: the centre or the rim is masked" if np.isnan(self.snr) else f"{self.snr:.3g}"
        yield "memory for a run", f"about {self.memory_bytes / 1e6:.0f} MB"

    def warnings(self) -> Iterator[str]:
        yield from self._about_counts()
        yield from self._about_positions()
        if self.scan.geometry.propagation == "far":
            yield from self._about_the_beam()

    def _about_counts(self) -> Iterator[str]:
        yield from warnings_about(self.statistics, self.exclusions)
        means = self.statistics.frame_means
        odd = {"hold no valid counts": means == 0}
        odd["hold no valid counts"][self.exclusions.frames] = False
        if self.scan.geometry.propagation != "fourier":  # where dark-field frames are far dimmer by design
            odd["are over ten times brighter than most"] = means > 10 * np.median(means[means > 0])
        for fault, frames in odd.items():
            if frames.any():
                first = ", ".join(map(str, np.flatnonzero(frames)[:5]))
                yield f"{frames.sum()} frames {fault}, starting with {first}: --frames can leave them out"

    def _about_positions(self) -> Iterator[str]:
        points = np.unique(self.scan.positions_m / self.scan.pixel_size_m, axis=0)
        if repeats := len(self.scan) - len(points):
            yield f"{repeats} frames repeat the position of another"
        across_px = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)[-1] / np.sqrt(len(points))
        if np.ptp(points, axis=0).max() >= 1 and across_px < _ON_A_LINE_PX:
            yield "the positions lie on one line"
        yield from overlap_warnings(self.scan)

    def _about_the_beam(self) -> Iterator[str]:
        mean, shape = self.statistics.mean_frame, np.array(self.scan.frame_shape)
        if self.snr < _BEAM_AT_RIM_SNR:
            yield "the frames are brightest at the rim: is the beam off centre, or in the corners?"
        elif self.snr < _NO_BEAM_SNR:
            yield "the frames are almost as bright at the rim as at the centre: give --near-field or --dark?"
        elif mean.max() > np.median(mean):
            row, col = center_px = center_of_mass_px(mean)
            if (np.abs(center_px - shape // 2) > 1 + _OFF_CENTRE * shape).any():
                yield f"the beam is off centre, at row {row:.1f}, column {col:.1f}: --crop centres it"


def _lengths(pair_m: np.ndarray) -> str:
    return " x ".join(dict.fromkeys(map(format_length, pair_m)))
