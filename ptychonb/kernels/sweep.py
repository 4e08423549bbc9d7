"""The sweep: for each frame, out to the detector and back. Every solver is this loop with other settings.

Each thread runs it on the same object and probe. Adding to the object takes a lock on the rows concerned, so
a thread needs only frame-sized scratch.
"""

from typing import NamedTuple

import numpy as np

from .detector import BEAM_WEIGHTS, EMIT, INJECT, Detector, Strip, Sums, detect
from .fft.strips import STRIP_ROWS, Transform, begin, finish
from .jit import inlined_subroutine, kernel, subroutine
from .machine import NO_DENORMALS, acquire, fetch_add, release, swap_float_mode
from .packs.arithmetic import LANES, conj_times, maximum, minimum
from .packs.memory import columns, load, load_whole, prefetch, store, store_whole
from .readings import read_strip
from .sample import Weight, illuminate, return_to_object, return_to_position, return_to_probe
from .shifts import add_unshifted, fill_ramp, interpolate, shift
from .variation import (
    Variation,
    return_to_components,
    return_to_first_mode,
    return_to_tilt,
    tilt_ramps,
    tilt_strip,
    vary,
)
from .windows import corner_of

LOCK_ROWS = 32
_MOST_LEAD = 4  # groups


class Optics(NamedTuple):
    height: int
    width: int
    out: Transform
    """From upright waves to transposed ones."""
    back: Transform
    transfer: np.ndarray
    """Transposed. Empty in the far field."""
    between_slices: np.ndarray
    """The transfer function from one slice to the next, transposed. Empty for a thin object."""
    fractional: bool
    frequencies: np.ndarray
    """(2, longer side) cycles per pixel of each row and column after `out`."""


class Model(NamedTuple):
    slices: np.ndarray
    """(S, rows, cols), entrance first."""
    probe: np.ndarray
    """(modes, H, W); its transposed transform if positions are fractional."""
    positions_px: np.ndarray
    subpixels: int
    """Positions are rounded to so many steps in a pixel, unless it is zero."""
    taps: np.ndarray
    """If not empty, the optics are those of whole pixels, and the probe is interpolated with these."""


class Updates(NamedTuple):
    """What the returning wave is used for. A step of zero leaves a part out."""

    target: np.ndarray
    """Where the object's share is added: the object itself in PIE."""
    object_weight: Weight
    peak_shares: np.ndarray
    """(S,) each slice's factor on that weight's peak."""
    pure_phase: bool
    """Whether the target's modulus is held at one."""
    probe_weight: Weight
    """A peak of zero stands for each window's own."""
    probe_batch: int
    """Add a thread's sum to the probe, or within a group to its shifted copy, after so many frames.

    Never if zero.
    """
    positions: bool


class FrameQueue(NamedTuple):
    """The frames of one call, which the threads share out, and where their sums go."""

    order: np.ndarray
    """Frame indices."""
    slots: np.ndarray
    """Where each of them is in `frames`, or in `waves` if those are copied out or in."""
    starts: np.ndarray
    """Where each group begins in `order`, and where the last ends. A group shares one shift of the probe."""
    frames: np.ndarray
    waves: np.ndarray
    frame_sums: np.ndarray
    cursors: np.ndarray
    """Per thread, how much of its share of the groups is taken."""
    locks: np.ndarray
    """As many for each slice: one per band of its rows, and one to spare. The last is the probe's."""
    yield_address: int


class Scratch(NamedTuple):
    strip: np.ndarray
    upright: np.ndarray
    """Between the halves of `out`."""
    transposed: np.ndarray
    """Between those of `back`."""
    readings: np.ndarray
    incident: np.ndarray
    """The waves that fall on each slice.

    What returns to an interpolated probe takes the place of the first.
    """
    ramps: np.ndarray
    lines: np.ndarray
    """For `interpolate`."""
    below: np.ndarray
    """For `return_to_position`."""
    tilts: np.ndarray
    group_sum: np.ndarray
    """(2 modes, H, W): what a group returns to its shifted probe, and the part that has been added
    to that.
    """
    probe_sum: np.ndarray
    pixel_sums: np.ndarray
    varied: np.ndarray
    """The frame's own probe. This and the next two are empty unless the probe varies."""
    returned: np.ndarray
    component_sum: np.ndarray


@kernel
def sweep(
    thread: int,
    optics: Optics,
    model: Model,
    variation: Variation | None,
    detector: Detector,
    updates: Updates,
    queue: FrameQueue,
    scratch: Scratch,
) -> None:
    """Visit frames until none is left. Without a variation, none of its code is compiled."""
    float_mode, pending = swap_float_mode(NO_DENORMALS), 0
    while True:
        group = _next_group(thread, queue.cursors, len(queue.starts) - 1)
        if group < 0:
            break
        start, end = queue.starts[group], queue.starts[group + 1]
        for k in range(start, end):
            _visit(k, k == start, k == end - 1, optics, model, variation, detector, updates, queue, scratch)
            if updates.probe_batch and k + 1 < end and not (k + 1 - start) % updates.probe_batch:
                _update_shifted_probe(scratch.incident[0], scratch.group_sum, k - start < updates.probe_batch)
        pending += end - start
        if pending >= updates.probe_batch > 0:
            _update_probe(model.probe, scratch.probe_sum, queue)
            pending = 0
    if pending and updates.probe_batch:
        _update_probe(model.probe, scratch.probe_sum, queue)
    swap_float_mode(float_mode)


@subroutine
def _next_group(thread: int, cursors: np.ndarray, count: int) -> int:
    """From this thread's share, unless another lags behind; or -1.

    PIE converges worse if one region of the scan is done before the next, as on a busy machine it would be.
    """
    threads = len(cursors)
    while True:
        share, least = -1, count
        for other in range(threads):
            taken, size = cursors[other, 0], count * (other + 1) // threads - count * other // threads
            progress = taken - _MOST_LEAD * (other == thread)
            if taken < size and progress < least:
                share, least = other, progress
        if share < 0:
            return -1
        k = count * share // threads + fetch_add(cursors, (share, 0), 1)
        if k < count * (share + 1) // threads:  # or another thread was quicker
            return k


@inlined_subroutine
def _visit(
    k: int,
    opens_group: bool,
    closes_group: bool,
    optics: Optics,
    model: Model,
    variation: Variation | None,
    detector: Detector,
    updates: Updates,
    queue: FrameQueue,
    scratch: Scratch,
) -> None:
    height, width, out, back = optics.height, optics.width, optics.out, optics.back
    ramps, waves, upright, transposed = scratch.ramps, scratch.strip, scratch.upright, scratch.transposed
    frame, slices = queue.order[k], len(model.slices)
    position, sums = model.positions_px[frame], queue.frame_sums[frame]
    corner = corner_of(position)
    source = model.probe
    if variation is not None:
        source = scratch.varied
        vary(model.probe, variation, frame, source)
        tilt_ramps(variation, frame, scratch.tilts)
    to_object, to_probe = updates.object_weight.step != 0, updates.probe_weight.step != 0
    returns = to_object or to_probe or updates.positions or (variation is not None and detector.rule != EMIT)
    peak, finds_peak = maximum(updates.probe_weight.peak, 1e-30), to_probe and updates.probe_weight.peak == 0
    leaves = (detector.rule != INJECT or finds_peak or slices > 1) and detector.rule != BEAM_WEIGHTS

    # Cross the sample. A fractional position is a shift of the probe, by FFTs or by interpolation.
    shifts, interpolates = optics.fractional and opens_group, model.taps.size > 0
    is_moved, fraction_px = (
        optics.fractional or interpolates,
        (position[0] - corner[0], position[1] - corner[1]),
    )
    if shifts:
        for axis in range(2):
            shift_px = fraction_px[axis]
            if model.subpixels:
                shift_px = np.rint(shift_px * model.subpixels) / model.subpixels
            fill_ramp(optics.frequencies[axis], shift_px if out.rows.is_forward else -shift_px, ramps[axis])
        for left in range(0, width, STRIP_ROWS):
            shift(source, ramps, _strip(left, width, height), waves)
            begin(back, waves, transposed, left)
    for depth in range(slices):
        obj, incident = model.slices[depth], scratch.incident[depth] if is_moved or depth else source
        if depth:
            _propagate(optics, optics.between_slices, np.False_, scratch, np.False_)
        for top in range(0, height, STRIP_ROWS):
            strip = _strip(top, height, width)
            if shifts or depth:
                finish(back, transposed, top, incident[:, top:])
            elif interpolates:
                interpolate(source, model.taps, fraction_px, strip, scratch.lines, incident, np.False_)
            if variation is not None and not depth:
                tilt_strip(incident, 0, scratch.tilts, strip, np.False_)
            if leaves:
                peak = maximum(
                    illuminate(obj, corner, incident, strip, waves, finds_peak and not depth), peak
                )
                begin(out, waves, upright, top)

    # Meet the detector, which in the near field is a transfer function and an inverse FFT away.
    if optics.transfer.size:
        if leaves:
            _propagate(optics, optics.transfer, optics.fractional, scratch, np.False_)
        for top in range(0, height, STRIP_ROWS):
            if leaves:
                finish(back, transposed, top, waves)
            _detector_step(detector, k, _strip(top, height, width), queue, scratch)
            if returns:
                begin(out, waves, upright, top)
        if returns:
            _propagate(optics, optics.transfer, optics.fractional, scratch, np.True_)
    else:
        for left in range(0, width, STRIP_ROWS):
            if leaves:
                finish(out, upright, left, waves)
            elif detector.rule == BEAM_WEIGHTS:
                shift(source, ramps, _strip(left, width, height), waves)
            _detector_step(detector, k, _strip(left, width, height), queue, scratch)
            if returns:
                begin(back, waves, transposed, left)
    if not returns:
        return

    # Return through the sample, last rows first: they are the likeliest to be in the cache still.
    for depth in range(slices - 1, -1, -1):
        obj, target = model.slices[depth], updates.target[depth]
        incident = scratch.incident[depth] if is_moved or depth else source
        step, alpha, object_peak, taper = updates.object_weight
        object_weight = Weight(step, alpha, object_peak * updates.peak_shares[depth], taper)
        step, alpha = updates.probe_weight.step, updates.probe_weight.alpha
        onward = Weight(1.0, 1.0, 1.0, 0.0) if depth else Weight(step, alpha, peak, 0.0)
        goes_on = depth > 0 or (to_probe and optics.fractional and closes_group)
        is_passed_on, adds = depth > 0 or (goes_on and opens_group), not (depth > 0 or shifts or interpolates)
        probe_sum = (
            scratch.group_sum if optics.fractional else incident if interpolates else scratch.probe_sum
        )
        locks = queue.locks[depth * (len(queue.locks) // slices) :]
        for top in range((height - 1) // STRIP_ROWS * STRIP_ROWS, -1, -STRIP_ROWS):
            strip = _strip(top, height, width)
            finish(back, transposed, top, waves)
            if updates.positions:
                return_to_position(obj, corner, incident, strip, waves, height, scratch.below, sums)
            if variation is not None and not depth:
                return_to_tilt(obj, corner, incident, strip, waves, variation.angles, sums)
                return_to_first_mode(
                    obj, corner, strip, waves, variation, scratch.tilts, scratch.returned, sums
                )
            if to_object:
                first, last = (corner[0] + top) // LOCK_ROWS, (corner[0] + strip[1] - 1) // LOCK_ROWS
                for band in range(first, last + 1):
                    acquire(locks, band, queue.yield_address)
                return_to_object(target, corner, incident, strip, waves, object_weight, updates.pure_phase)
                for band in range(first, last + 1):
                    release(locks, band)
            if variation is not None and not depth:
                tilt_strip(waves, -top, scratch.tilts, strip, np.True_)
            if to_probe or depth:
                returned = waves[:, 0:] if is_passed_on else probe_sum[:, top:]
                return_to_probe(obj, corner, strip, waves, onward, returned, adds)
                if goes_on:
                    begin(out, returned, upright, top)
        if depth:
            _propagate(optics, optics.between_slices, np.False_, scratch, np.True_)
    if to_probe and interpolates:
        back_px, returned = (-fraction_px[0], -fraction_px[1]), scratch.incident[0]
        for top in range(0, height, STRIP_ROWS):
            strip = _strip(top, height, width)
            interpolate(returned, model.taps, back_px, strip, scratch.lines, scratch.probe_sum, np.True_)
    if to_probe and optics.fractional and closes_group:
        for left in range(0, width, STRIP_ROWS):
            finish(out, upright, left, waves)
            add_unshifted(waves, ramps, _strip(left, width, height), scratch.probe_sum)
    if variation is not None:
        first_mode, scale = scratch.returned, 1
        if optics.fractional:
            _encode_returned(optics, scratch)
            first_mode, scale = scratch.varied, height * width
        return_to_components(first_mode, scale, variation, frame, sums, scratch.component_sum)


@subroutine
def _encode_returned(optics: Optics, scratch: Scratch) -> None:
    """What returned to the first mode, as a spectrum. It takes the place of the frame's own probe."""
    waves, upright, spectrum = scratch.strip[:1], scratch.upright[:1], scratch.varied
    for top in range(0, optics.height, STRIP_ROWS):
        begin(optics.out, scratch.returned[:, top:], upright, top)
    for row in range(optics.width):
        for col in range(optics.height):
            spectrum[0, row, col] = 0
    for left in range(0, optics.width, STRIP_ROWS):
        finish(optics.out, upright, left, waves)
        add_unshifted(waves, scratch.ramps, _strip(left, optics.width, optics.height), spectrum)


@subroutine
def _strip(first: int, lines: int, length: int) -> Strip:
    return first, minimum(first + STRIP_ROWS, lines), length


@subroutine
def _detector_step(detector: Detector, k: int, strip: Strip, queue: FrameQueue, scratch: Scratch) -> None:
    slot, next_slot = queue.slots[k], queue.slots[minimum(k + 1, len(queue.slots) - 1)]
    if detector.rule == EMIT or detector.rule == INJECT:
        _exchange(detector, strip, scratch.strip, queue.waves[slot], queue.waves[next_slot])
    else:
        read_strip(detector, queue.frames, slot, strip, scratch.readings)
        sums = Sums(queue.frame_sums, scratch.pixel_sums)
        detect(
            detector, scratch.readings, queue.order[k], strip, scratch.strip, sums, queue.frames[next_slot]
        )


@subroutine
def _exchange(
    detector: Detector, strip: Strip, waves: np.ndarray, outside: np.ndarray, upcoming: np.ndarray
) -> None:
    """Copy a strip out of the sweep, or into it."""
    (first, last, length), factor = strip, np.sqrt(detector.wave_scale)
    for mode in range(len(waves)):
        inside = waves[mode, : last - first, :length]
        there = outside[mode, :, first:last].T if detector.transposed else outside[mode, first:last, :length]
        if detector.rule == INJECT:
            _copy_lines(there, inside, upcoming[mode], first * length)
        for line in range(last - first):
            for k in range(0, length, LANES):
                store(inside, (line, k), load(inside, (line, k)) * factor)
        if detector.rule == EMIT:
            _copy_lines(inside, there, upcoming[mode], first * length)


@subroutine
def _copy_lines(source: np.ndarray, target: np.ndarray, upcoming: np.ndarray, start: int) -> None:
    """Meanwhile fetch as many pixels of another wave, from number `start` on."""
    for k in range(source.shape[1]):
        prefetch(upcoming, (0, start + k * len(source)))
        for line in range(len(source)):
            target[line, k] = source[line, k]


@subroutine
def _propagate(
    optics: Optics, function: np.ndarray, unshifts: bool | np.bool, scratch: Scratch, adjoint: np.bool
) -> None:
    """Finish one FFT, apply the transfer function, and begin the FFT back."""
    ramps, height = scratch.ramps, optics.height
    waves, down, transfers = (
        columns(scratch.strip, 0, height),
        columns(ramps, 0, height),
        columns(function, 0, height),
    )
    for left in range(0, optics.width, STRIP_ROWS):
        finish(optics.out, scratch.upright, left, waves)
        for mode in range(len(waves)):
            for line in range(left, minimum(left + STRIP_ROWS, optics.width)):
                across = ramps[1, line]
                for k in range(0, height, LANES):
                    pixel = (mode, line - left, k)
                    transfer, wave = load(transfers, (line, k)), load(waves, pixel)
                    if unshifts:  # the detector does not move with the probe: undo the shift
                        transfer = conj_times(across * load(down, (0, k)), transfer)
                    store(waves, pixel, conj_times(transfer, wave) if adjoint else transfer * wave)
        begin(optics.back, waves, scratch.transposed, left)


@subroutine
def _update_shifted_probe(shifted: np.ndarray, group_sum: np.ndarray, is_first: bool) -> None:
    """Add what has returned since the last time, so that a long group sees each batch's change."""
    for mode in range(len(shifted)):
        for row in range(shifted.shape[1]):
            for col in range(0, shifted.shape[2], LANES):
                pixel, taken = (mode, row, col), (len(shifted) + mode, row, col)
                change = so_far = load_whole(group_sum, pixel)
                if not is_first:
                    change = so_far - load_whole(group_sum, taken)
                store_whole(shifted, pixel, load_whole(shifted, pixel) + change)
                store_whole(group_sum, taken, so_far)


@subroutine
def _update_probe(probe: np.ndarray, probe_sum: np.ndarray, queue: FrameQueue) -> None:
    acquire(queue.locks, len(queue.locks) - 1, queue.yield_address)
    for mode in range(len(probe)):
        for row in range(probe.shape[1]):
            for col in range(0, probe.shape[2], LANES):
                pixel = (mode, row, col)
                change = load(probe_sum, pixel)
                store(probe, pixel, load(probe, pixel) + change)
                store(probe_sum, pixel, 0 * change)
    release(queue.locks, len(queue.locks) - 1)
