"""The scans of docs/faults.md: each has one fault, and the options that cure it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.ndimage import fourier_shift, shift

from ptychonb import Result, Scan, reconstruct
from ptychonb.simulation import simulate
from ptychonb.simulation.fourier import simulate_fourier


@dataclass(frozen=True)
class Fault:
    scan: Callable[[], Scan]
    cure: dict[str, Any] = field(default_factory=dict)
    """Options of `reconstruct`."""
    better_scan: Callable[[], Scan] | None = None
    """Where only another measurement helps."""
    shown: Callable[[np.ndarray], np.ndarray] = np.angle

    def results(self) -> tuple[Result, Result]:
        """Of a default run, and of the cure."""
        scan = self.scan()
        better = self.better_scan() if self.better_scan else scan
        return reconstruct(scan, threads=1), reconstruct(better, threads=1, **self.cure)


def star(**options: Any) -> Scan:
    scan = simulate(**{"object": "siemens-star"} | options).scan
    return replace(scan, frames=scan.frames.read())


def swapped_axes() -> Scan:
    scan = star()
    return replace(scan, positions_m=scan.positions_m[:, ::-1])


def flicker() -> Scan:
    scan = star()
    factors = np.random.default_rng(0).uniform(0.4, 1.6, (len(scan), 1, 1))
    return replace(scan, frames=scan.frames.read() * factors)


def partial_coherence() -> Scan:
    spectrum = np.fft.fft2(simulate().probe[0])
    return star(probe=np.fft.ifft2([fourier_shift(spectrum, px) for px in ((0, 0), (3, 1), (-1, 3))]))


def wandering_beam() -> Scan:
    scan = star()
    turns_px = 1.2 * np.sin(np.outer(np.arange(len(scan)), (0.11, 0.07)))
    frames = [shift(frame, px, order=1) for frame, px in zip(scan.frames.read(), turns_px, strict=True)]
    return replace(scan, frames=frames)


def misplaced_leds() -> Scan:
    return simulate_fourier(led_offset_m=(2.4e-3, 1.8e-3), led_rotation_rad=np.radians(8)).scan


FAULTS = {
    "positions": Fault(lambda: star(position_error_px=1.5), {"refine_positions": True}),
    "axes": Fault(swapped_axes, {"find_geometry": True, "defocus": "0.3mm"}),
    "flicker": Fault(flicker, {"frame_scale": True}, shown=np.abs),
    "coherence": Fault(partial_coherence, {"modes": 3}),
    "beam": Fault(wandering_beam, {"vary_probe": True}),
    "thickness": Fault(lambda: star(object="rings", thickness_m=6e-4), {"thickness": "0.6mm", "slices": 2}),
    "dose": Fault(lambda: star(photons=60), better_scan=lambda: star(photons=6000)),
    "overlap": Fault(lambda: star(frames=25, step_px=24), better_scan=lambda: star(frames=225, step_px=8)),
    "leds": Fault(misplaced_leds, {"auto": True}),
}
