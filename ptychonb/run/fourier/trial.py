"""Short reconstructions of a patch of the field, which judge a calibration by all of the frames."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

from ...geometry import Geometry
from ...kernels.detector import ERROR, SIGNAL
from ...model.estimate import Estimate
from ...model.operator import Operator
from ...scan import Scan
from ...scan.corrections import Window, crop
from ...scan.frames import ArrayFrames, MappedFrames, as_float
from ...scan.measurements import Measurements
from ...start.fourier.dark_field import dark_field_bias
from ...start.fourier.edges import Placement
from ...start.fourier.zernike import pupil_of
from ..options import Options
from ..stages import Run

Measure = TypeVar("Measure")

PASSES = 8
"""The passes of a trial. After these a wrong calibration has stalled, and a right one is ahead."""


@dataclass(frozen=True)
class Microscope:
    """All that a calibration finds."""

    sines: np.ndarray
    """(N, 2) the LEDs' directions."""
    placement: Placement
    """The placement of the rigid array that is nearest to those directions."""
    geometry: Geometry
    terms: np.ndarray
    """The pupil's Zernike terms."""


@dataclass(frozen=True)
class TrialField:
    """All of the frames, cropped to a patch, and the options of the trials on them."""

    scan: Scan
    options: Options
    power: float = 1.0
    """The power to which the readings are raised."""

    @classmethod
    def of(cls, scan: Scan, window: Window, options: Options) -> Self:
        """The patch in this window. Its frames are read once, if the cache's budget holds them."""
        scan = crop(scan, window)
        if len(scan) * scan.frames.frame_bytes <= options.memory_bytes:
            scan = replace(scan, frames=ArrayFrames(scan.frames.read()))
        with closing(Measurements(scan, options.memory_bytes)) as data:
            has_floor = options.may_have_background and dark_field_bias(data) > 0
        # One thread, so that a search gives the same each time.
        kept = {name: getattr(options, name) for name in ("screen", "memory", "seed")}
        return cls(scan, Options(**kept, frame_scale=True, background=has_floor, regularise=0, threads=1))

    def run(self, microscope: Microscope, passes: int) -> Run:
        """A run on the patch under this microscope, not yet begun. The caller closes it."""
        scan = replace(self.scan, positions_m=microscope.sines, geometry=microscope.geometry)
        if self.power != 1:
            scan = replace(
                scan, frames=MappedFrames(scan.frames, lambda frames: as_float(frames) ** self.power)
            )
        pupil = pupil_of(microscope.terms, scan.geometry, scan.frame_shape)
        return Run(scan, replace(self.options, probe=pupil, passes=passes), is_aside=True)

    def misfit(self, microscope: Microscope) -> float:
        """The frames' misfit after a trial, as a geometric mean: dark ones count as much as bright."""
        return float(np.exp(self.trial(microscope, log_misfits).mean()))

    def trial(
        self, microscope: Microscope, measure: Callable[[Operator, Estimate], Measure], passes: int = PASSES
    ) -> Measure:
        """What `measure` makes of a finished run."""
        with closing(self.run(microscope, passes)) as run:
            for _ in run.passes:
                pass
            return measure(run.operator, run.state.estimate)


def log_misfits(operator: Operator, estimate: Estimate) -> np.ndarray:
    """(N,) each frame's log misfit at the brightness that suits it best. Zero for one that is not in use."""
    sums, totals = operator.sweep(estimate).frame_sums, operator.data.statistics.frame_totals
    shared = (sums[:, SIGNAL] + totals - sums[:, ERROR]) / 2  # sum sqrt(model data)
    return np.log(np.maximum(1 - shared**2 / (sums[:, SIGNAL] * totals + 1e-300), 1e-7))
