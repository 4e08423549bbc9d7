"""Paying for compilation and FFT plans before a scan starts."""

from numbers import Integral
from typing import Any

import numpy as np

from ..errors import InputError
from ..geometry import Geometry
from ..kernels.readings import reader
from ..metrics.images import probe_illumination
from ..scan import Scan
from ..scan.frames import KERNEL_DTYPES
from ..scan.measurements import Measurements
from ..scan.scan import check_stack_shape
from ..solvers.problem import Problem
from ..solvers.regularisation.fields import fields_of
from ..start.agreement import Agreement
from ..start.flat import AS_GIVEN
from .options import Options
from .stages import Run


def warm_up(frame_shape: tuple[int, int], *, modes: int = 1, precision: str = "single") -> None:
    """Compile or load the kernels, and plan the FFTs, that a run on such frames needs."""
    frames = np.random.default_rng(0).integers(1, 9, (3, *checked_frame_shape(frame_shape)), np.uint8)
    geometry, positions_px = Geometry(1e-10, 1, 1e-4), [(0, 0), (0, 0.6), (0, 1.2)]
    scan = Scan(frames, positions_px * geometry.pixel_size_m(frames.shape[1:]), geometry)
    common = {"defocus": 0, "precision": precision, "threads": 1}
    every_kernel = {
        "passes": 5,
        "engine": "gd",
        "step_size": 0.1,
        "refine_positions": True,
        "background": True,
    }
    for own in (
        every_kernel | {"modes": modes},
        {"passes": 1, "power_iterations": 1},
        {"passes": 2, "vary_probe": True},
    ):
        (run := Run(scan, Options.from_keywords(common | own), is_aside=True)).finish()
    Agreement(run.operator, frames[0]).of_axes([run.state.estimate.probe[0]], [AS_GIVEN])
    estimate, real = run.state.estimate, np.finfo(Options.from_keywords(common).dtype).dtype
    for fields in fields_of(
        Problem(run.operator, run.state.rng), estimate, np.ones(estimate.field_shape, real)
    ):
        fields.mix((fields.covariance(fields.spectra), fields.spectra))
    probe_illumination(estimate.probe, estimate.positions_px, estimate.field_shape)
    for dtype in KERNEL_DTYPES:
        Measurements(Scan(np.ones((1, 2, 2), dtype), [(0, 0)], geometry))
        reader(np.dtype(dtype), real)


def checked_frame_shape(shape: Any) -> tuple[int, int]:
    if np.shape(shape) != (2,) or not all(isinstance(side, Integral) for side in shape):
        raise InputError(f"the frame shape must be two whole numbers, rows and columns, not {shape!r:.80}")
    check_stack_shape((1, *shape))
    return int(shape[0]), int(shape[1])
