"""From the state of a run to a result, and back once that is sure to belong to the same scan."""

import logging
from dataclasses import asdict
from pathlib import Path

import numpy as np
from numpy.fft import fft2, fftshift, ifft2, ifftshift

from ..errors import InputError
from ..kernels.arrays import copy
from ..model.estimate import Estimate
from ..model.operator import Operator
from ..result import Result
from ..scan import Scan
from ..solvers.state import Schedule, State
from ..start.probe_guess import orthogonal_modes
from ..start.trials import with_axes
from .options import Options

log = logging.getLogger(__name__)


def checkpoint_to_resume(options: Options) -> Result | None:
    if not options.resume or options.output is None:
        return None
    if Path(options.output).exists():
        return Result.load(options.output)
    log.warning("%s does not exist yet: starting from the beginning", options.output)
    return None


def solves_another_problem(options: Options, saved: Result) -> bool:
    """With more to fit, or another loss, a run that had converged must take large steps again."""
    before = Options().as_settings() | saved.settings  # older results lack the newer options
    return (
        (options.refine_positions and not before["refine_positions"])
        or (before["fix_probe"] and not options.fix_probe)
        or (options.frame_scale and saved.frame_scale is None)
        or (bool(options.background) and saved.background is None)
        or options.noise != before["noise"]
    )


def resumed_state(saved: Result, operator: Operator, options: Options) -> State:
    scan, is_fourier = operator.scan, operator.pupil is not None
    scanned_px = with_axes(scan, np.array(saved.progress["axes"])).positions_m / scan.pixel_size_m
    tolerance_px = 1 if is_fourier else 0.01  # those were rounded
    for what, same in {
        "geometry": saved.geometry == scan.geometry,
        "number of frames": len(saved.positions_px) == len(scan),
        "set of frames, mask or correction": np.isclose(
            saved.progress["data_total"], operator.data.statistics.total, 1e-9, 0
        ),
        "set of positions": saved.initial_positions_px.shape == scanned_px.shape
        and np.ptp(saved.initial_positions_px - scanned_px, axis=0).max() <= tolerance_px,
    }.items():
        if not same:
            raise InputError(f"cannot resume: {options.output} was made with another {what}")
    obj = saved.object
    if is_fourier:
        obj = fftshift(fft2(obj, norm="ortho")) / (len(obj) // scan.frame_shape[0])
    estimate = Estimate(obj.astype(operator.dtype), saved.probe.astype(operator.dtype), saved.positions_px)
    if saved.frame_scale is not None:
        estimate.frame_scale = saved.frame_scale
    if saved.background is not None and options.background is not False:
        estimate.background = saved.background
    return State(
        estimate,
        options.first_schedule
        if solves_another_problem(options, saved)
        else Schedule(**saved.progress["schedule"]),
        saved.misfit.tolist(),
        axes=np.array(saved.progress["axes"]),
        initial_positions_px=saved.initial_positions_px,
    )


def as_result(state: State, scan: Scan, options: Options, data_total: float) -> Result:
    """With copies of the state's arrays."""
    estimate = state.estimate
    obj, pixel_size_m = stored_object(estimate, scan)
    return Result(
        object=obj,
        probe=orthogonal_modes(estimate.probe),
        positions_px=copy(estimate.positions_px),
        initial_positions_px=copy(state.initial_positions_px),
        pixel_size_m=pixel_size_m,
        misfit=np.array(state.misfits),
        geometry=scan.geometry,
        frame_scale=copy(estimate.frame_scale) if estimate.frame_scale.size else None,
        background=copy(estimate.background) if estimate.background.size else None,
        gain=scan.gain,
        settings=options.as_settings(),
        progress={"schedule": asdict(state.schedule), "axes": state.axes.tolist(), "data_total": data_total},
    )


def stored_object(estimate: Estimate, scan: Scan) -> tuple[np.ndarray, np.ndarray]:
    """A copy of the object in real space, and its pixel size. Fourier ptychography solves for a spectrum."""
    if scan.geometry.propagation != "fourier":
        return copy(estimate.object), scan.pixel_size_m
    upsampling = len(estimate.object) // scan.frame_shape[0]
    image = ifft2(ifftshift(estimate.object), norm="ortho") * upsampling
    return image, np.array(scan.geometry.detector_pixel_m) / upsampling
