"""What the options leave open about the sample and the lens, as the scan suggests it."""

import ctypes
import logging
import os
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..model.aperture import Aperture
from ..model.estimate import MARGIN_PX
from ..model.operator import Operator
from ..model.slab import Slab
from ..scan import Scan
from ..scan.descan import descan_ratio
from ..scan.measurements import Measurements
from ..start.orientation import has_electrons
from ..start.thick import slices_for
from ..units import format_length
from .options import Options

log = logging.getLogger(__name__)

STEADY = 0.015
"""If the frames' totals vary by a smaller share beyond their noise, the sample absorbs too little to show."""
LOW_DOSE = 5
"""Mean counts in a pixel. With more, a thin sample's amplitude is found, and costs the phase nothing."""
MOST_CHOSEN_SLICES = 64
"""More would take many times longer than a user who named none expects."""
ARRAYS_PER_SLICE = 12
"""Of the object's size, at the peak of a regularised run."""
NARROWEST_BEAM = 1 / 8
"""Of Nyquist's angle. Even such a beam must not cross the whole window on its way through the slab."""
THINNEST = 0.01
"""Of the distance over which the finest detail blurs. Slices in less than that are all alike."""


def check_thickness(scan: Scan, options: Options, threads: int) -> None:
    """Before any frame is read."""
    if (thickness_m := options.thickness_m) is None:
        return
    geometry, pixel_m = scan.geometry, scan.pixel_size_m
    blur_m = 4 * pixel_m**2 / geometry.wavelength_m
    limits_m = {"the beam would leave its window": (blur_m / 2 * scan.frame_shape).min() / NARROWEST_BEAM}
    if geometry.propagation == "near":
        limits_m["it would reach the detector"] = geometry.distance_m / geometry.magnification
    if geometry.focus_distance_m:  # by a pixel over the scan
        span_px = max((np.ptp(scan.positions_m, axis=0) / pixel_m).max(), 1)
        limits_m["the cone would magnify its slices differently"] = geometry.focus_distance_m / span_px
    cause = min(limits_m, key=limits_m.__getitem__)
    if thickness_m > limits_m[cause]:
        raise InputError(
            f"the thickness of {format_length(thickness_m)} is too large, as {cause}: at most "
            f"{format_length(limits_m[cause])} would fit. Is its unit right?"
        )
    if (options.slices or 1) > 1 and thickness_m < (least_m := THINNEST * blur_m.min()):
        raise InputError(
            f"the thickness of {format_length(thickness_m)} is too small for slices to differ: it takes at "
            f"least {format_length(least_m)}. Is its unit right?"
        )
    check_room(scan, options, threads)


def check_room(scan: Scan, options: Options, threads: int) -> None:
    pixels = ARRAYS_PER_SLICE * np.prod(scan.layout(MARGIN_PX)[1], dtype=float)
    pixels += threads * (options.modes or 1) * np.prod(scan.frame_shape)
    slice_bytes, room_bytes = pixels * np.dtype(options.dtype).itemsize, _memory_bytes()
    if (slices := options.slices or 1) > max(room_bytes / slice_bytes, 1):
        raise InputError(
            f"{slices} slices would need {slices * slice_bytes / 1e9:.1f} GB, but there are "
            f"{room_bytes / 1e9:.1f}: {int(room_bytes / slice_bytes)} would fit, "
            "or more with fewer frames or a smaller crop"
        )


def suited(options: Options, data: Measurements, slab: Slab | None) -> Options:
    """With the number of slices settled, and whether the object is pure phase."""
    if slab and options.slices is None:
        options = replace(options, slices=min(slices_for(slab), MOST_CHOSEN_SLICES))
        log.info(
            "the depth resolution is about %s: using %d slices",
            format_length(slab.depth_resolution_m),
            options.slices,
        )
    if options.pure_phase is not None or options.is_as_published or not has_electrons(data.scan):
        return options
    totals = data.statistics.frame_totals[data.in_use]
    may_be_counts = totals.var() > totals.mean() / 2  # or they were divided, as by the dose
    one_count = 1 if may_be_counts else min(data.statistics.one_count, 1)
    is_steady = totals.var() - one_count * totals.mean() < (STEADY * totals.mean()) ** 2
    is_worthwhile = options.is_thick or data.statistics.mean_reading < LOW_DOSE * one_count
    if not (is_steady and is_worthwhile and data.scan.geometry.propagation == "far"):
        return options
    log.info(
        "the sample absorbs nothing that shows, so only its phase is fitted (--no-pure-phase prevents that)"
    )
    return replace(options, pure_phase=True)


def needs_descan(data: Measurements, options: Options, least_ratio: float) -> bool:
    """If the options leave that open. X-rays have no descan, and their thick bodies would pass for one."""
    is_open = options.descan is None and data.scan.geometry.propagation == "far" and has_electrons(data.scan)
    return is_open and descan_ratio(data.statistics, data.scan.positions_m) > least_ratio


def aperture_of(operator: Operator, options: Options) -> Aperture | None:
    """That of an electron microscope, if the frames show one."""
    if options.is_as_published or not has_electrons(operator.scan):
        return None
    return Aperture.seen_in(operator.data.statistics.mean_frame, operator.scan.geometry)


def _memory_bytes() -> float:
    """The machine's, or its container's."""
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX: its size, and then the total
        return status[1] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else np.inf
    limit = Path("/sys/fs/cgroup/memory.max")
    text = limit.read_text().strip() if os.access(limit, os.R_OK) else ""
    return min(
        os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), int(text) if text.isdigit() else np.inf
    )
