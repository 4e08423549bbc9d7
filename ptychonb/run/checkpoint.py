"""From the state of a run to a result, and back once that is sure to belong to the same scan."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.fft import fft2, fftshift, ifft2, ifftshift

from ..errors import InputError
from ..kernels.arrays import copy
from ..model.estimate import Estimate
from ..result import Result
from ..scan import Scan
from ..scan.widening import middle, padded
from ..solvers.state import NoiseSpectrum, Schedule, State
from ..start.flat import with_axes
from ..start.probe_guess import orthogonal_modes
from ..units import format_length
from .options import Options

log = logging.getLogger(__name__)

MOVED_PX = 0.01
"""Positions that differ by more are another scan's. Rounding moves them by far less."""


def checkpoint_to_resume(options: Options) -> Result | None:
    if not options.resume or options.output is None:
        return None
    return Result.load(options.output) if Path(options.output).exists() else None


def with_what_was_stored(result: Result, options: Options) -> Result:
    """A resumed run that makes no pass only judges a finished result again, whatever flags it leaves out."""
    with options.comm.collective():
        saved = checkpoint_to_resume(options)
    if not (saved and saved.verdict and np.array_equal(saved.misfit[:-1], result.misfit[:-1])):
        return result
    return replace(
        saved,
        verdict=saved.verdict | (result.verdict or {}),
        settings=saved.settings | {"frc": options.frc or saved.settings.get("frc", False)},
    )


def check_belongs(saved: Result, scan: Scan, data_total: float, options: Options) -> None:
    scanned_px = with_axes(scan, np.array(saved.progress["axes"])).positions_m / scan.pixel_size_m
    tolerance_px = 1 if scan.geometry.propagation == "fourier" else MOVED_PX  # those were rounded
    is_same = {
        "geometry": saved.geometry == scan.geometry,
        "number of frames": len(saved.positions_px) == len(scan),
        "set of frames, mask or correction": np.isclose(saved.progress["data_total"], data_total, 1e-9, 0),
        "set of positions": saved.initial_positions_px.shape == scanned_px.shape
        and np.ptp(saved.initial_positions_px - scanned_px, axis=0).max() <= tolerance_px,
    }
    check_same(is_same, options)


def check_same(is_same: dict[str, bool], options: Options) -> None:
    """Refuse a checkpoint by the first thing that differs."""
    for what, same in is_same.items():
        if not same:
            raise InputError(f"cannot resume: {options.output} was made with another {what}")


def check_slices(saved: Result, options: Options) -> None:
    slices = 1 if saved.slices is None else len(saved.slices)
    thickness_m = slices * (saved.slice_spacing_m or 0)
    if slices != (options.slices or 1) or (
        slices > 1 and not np.isclose(thickness_m, options.thickness_m or 0, 1e-9, 0)
    ):
        made = f"{slices} slices in {format_length(thickness_m)}" if slices > 1 else "a thin object"
        raise InputError(
            f"cannot resume: {options.output} has {made}. Give the same, or start anew from it with --object"
        )


def with_saved_descan(options: Options, saved: Result) -> Options:
    """A checkpoint's image was made for its tilts, which so may be neither dropped, freed nor held anew."""
    if saved.probe_weights is not None:
        check_same({"--descan": not options.descan}, options)
    elif saved.probe_tilts_px is not None:
        check_same({"--descan": options.descan is not False, "--vary-probe": not options.vary_probe}, options)
        return replace(options, descan=True)
    return options


def without_new_start(options: Options, saved: Result) -> Options:
    """A checkpoint is past what these options decide, so each that has changed is dropped with a warning."""
    kept = {"find_geometry": "axes"} | dict.fromkeys(("probe", "defocus", "aperture", "aberrations"), "probe")
    if len(saved.misfit):
        kept["object"] = "object"
    settings = options.as_settings()
    dropped: dict[str, Any] = {}
    for name, what in kept.items():
        if settings[name] is not False and settings[name] not in (None, saved.settings.get(name)):
            flag = "--" + name.replace("_", "-")
            log.warning("a resumed run keeps its %s, and ignores the new %s: leave out --resume", what, flag)
            dropped[name] = None
    return replace(options, **dropped)


def with_saved_start(given: Options, resumed: Options, saved: Result) -> Options:
    """For starting over: without what resuming has dropped, and without files, which may have changed."""
    start = {name: getattr(resumed, name) for name in ("defocus", "aperture", "aberrations")}
    probe = None if saved.settings.get("probe") is None else saved.probe.copy()
    return replace(given, **start, probe=probe, object=None)


def margin_of(probe: np.ndarray, frame_shape: tuple[int, ...]) -> tuple[int, int]:
    """Of its window around the detector."""
    return (probe.shape[-2] - frame_shape[0]) // 2, (probe.shape[-1] - frame_shape[1]) // 2


def as_result(
    state: State,
    scan: Scan,
    options: Options,
    data_total: float,
    with_momentum: bool = False,
    is_kept: bool = True,
) -> Result:
    """`scan` has the detector's own frames. Unless it `is_kept`, it shares the state's large arrays."""
    held = copy if is_kept else np.asarray
    estimate, margin_px = state.estimate, margin_of(state.estimate.probe, scan.frame_shape)
    obj, pixel_size_m = _stored_object(estimate, scan)
    obj = held(obj) if obj is estimate.object else obj
    varies = estimate.probe_weights.size > 0  # and then its first mode must stay the one that does
    probe = copy(estimate.probe) if varies else orthogonal_modes(estimate.probe)
    is_thick, gain = estimate.object.ndim == 3, scan.gain
    if estimate.gain.size:
        gain = middle(estimate.gain, margin_px) * (1 if gain is None else gain)
    progress = {
        "schedule": state.schedule.as_dict(),
        "axes": state.axes.tolist(),
        "data_total": data_total,
        "rng": state.rng.bit_generator.state,
        "is_started": state.is_started,
        "has_fitted_gain": estimate.gain.size > 0,
    }
    if state.given_probe is not None:
        progress["given_probe"] = state.given_probe
    if with_momentum and state.previous:
        arrays = {f"previous_{name}": array for name, array in vars(state.previous).items()}
        if not options.refine_positions:
            del arrays["previous_positions_px"]
        arrays["probe"] = estimate.probe  # whose modes, unlike the stored ones, match the previous
        progress |= {name: held(array) for name, array in arrays.items()}
    positions_px, initial_px = (
        each + margin_px if any(margin_px) else copy(each)
        for each in (estimate.positions_px, state.initial_positions_px)
    )
    return Result(
        object=obj,
        slices=held(estimate.object) if is_thick else None,
        slice_spacing_m=(options.thickness_m or 0) / len(estimate.object) if is_thick else None,
        probe=copy(middle(probe, margin_px)),
        wide_probe=probe if any(margin_px) else None,
        positions_px=positions_px,
        initial_positions_px=initial_px,
        pixel_size_m=pixel_size_m,
        misfit=np.array(state.misfits),
        geometry=scan.geometry,
        frame_scale=copy(estimate.frame_scale) if estimate.frame_scale.size else None,
        background=copy(middle(estimate.background, margin_px)) if estimate.background.size else None,
        probe_components=copy(estimate.probe_components) if varies else None,
        probe_weights=copy(estimate.probe_weights) if varies else None,
        probe_tilts_px=copy(estimate.probe_tilts_px) if estimate.probe_tilts_px.size else None,
        gain=gain,
        settings=options.as_settings(),
        progress=progress,
    )


def resumed_state(saved: Result, scan: Scan, options: Options) -> State:
    progress, obj = saved.progress, saved.object if saved.slices is None else saved.slices
    probe = progress.get("probe", saved.probe if saved.wide_probe is None else saved.wide_probe)
    margin_px = margin_of(probe, saved.probe.shape[1:])
    if saved.geometry.propagation == "fourier":
        obj = fftshift(fft2(obj, norm="ortho")) / (len(obj) // probe.shape[1])
    estimate = Estimate(
        obj.astype(options.dtype), probe.astype(options.dtype), saved.positions_px - margin_px
    )
    if saved.frame_scale is not None:
        estimate.frame_scale = saved.frame_scale
    if saved.probe_tilts_px is not None:
        estimate.probe_tilts_px = saved.probe_tilts_px
    if saved.probe_components is not None and saved.probe_weights is not None:
        estimate.probe_components = saved.probe_components.astype(options.dtype)
        estimate.probe_weights = saved.probe_weights
    if saved.background is not None and options.background is not False:
        estimate.background = padded(saved.background, margin_px)
    if saved.gain is not None and progress.get("has_fitted_gain") and options.fit_gain is not False:
        estimate.gain = 1 + padded(saved.gain / (1 if scan.gain is None else scan.gain) - 1, margin_px)
    state = State(
        estimate,
        options.first_schedule,
        saved.misfit.tolist(),
        rng=np.random.default_rng([options.seed, len(saved.misfit)]),
        is_started=len(saved.misfit) > 0,
        axes=np.array(progress["axes"]),
        initial_positions_px=saved.initial_positions_px - margin_px,
        given_probe=progress.get("given_probe"),
    )
    if "first_misfit" in progress:
        state.misfits[0] = progress["first_misfit"]
    if _solves_another_problem(options, saved):
        return state
    state.schedule = schedule_of(saved)
    if "rng" in progress and saved.settings["seed"] == options.seed:
        state.rng.bit_generator.state = progress["rng"]
    previous = {name: progress[key] for name in vars(estimate) if (key := f"previous_{name}") in progress}
    if previous and all(array.shape == getattr(estimate, name).shape for name, array in previous.items()):
        state.previous = replace(
            estimate, **{name: a.astype(getattr(estimate, name).dtype) for name, a in previous.items()}
        )
        state.safe = state.previous.copy(bool(options.refine_positions))
    return state


def schedule_of(saved: Result) -> Schedule:
    noise = saved.progress["schedule"].get("noise")
    return Schedule(**saved.progress["schedule"] | {"noise": noise and NoiseSpectrum(**noise)})


def _solves_another_problem(options: Options, saved: Result) -> bool:
    """With other unknowns, or another loss, a run that had converged must take large steps again."""
    before = Options().as_settings() | saved.settings  # older results lack the newer options
    return bool(
        (options.vary_probe and saved.probe_weights is None)
        or (options.descan and saved.probe_tilts_px is None)
        or bool(before["refine_positions"]) != bool(options.refine_positions)
        or bool(before["pure_phase"]) != bool(options.pure_phase)
        or (before["fix_probe"] and not options.fix_probe)
        or (options.fit_gain and not before["fit_gain"])
        or (options.fit_gain is False and saved.progress.get("has_fitted_gain"))
        or (options.frame_scale and saved.frame_scale is None)
        or (options.background is not None and options.background == (saved.background is None))
        or (options.noise != before["noise"] and (options.noise, before["noise"]) != ("auto", "amplitude"))
        or options.regularise != before["regularise"]
    )


def _stored_object(estimate: Estimate, scan: Scan) -> tuple[np.ndarray, np.ndarray]:
    """The object in real space, and its pixel size. Fourier ptychography solves for a spectrum."""
    if scan.geometry.propagation != "fourier":
        return estimate.projection, scan.pixel_size_m
    upsampling = len(estimate.object) // scan.frame_shape[0]
    image = ifft2(ifftshift(estimate.object), norm="ortho") * upsampling
    return image, np.array(scan.geometry.detector_pixel_m) / upsampling
