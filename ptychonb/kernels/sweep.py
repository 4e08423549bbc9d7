"""The sweep: for each frame, out to the detector and back. Every solver is this loop with other settings.

Each thread runs it on the same object and probe. Adding to the object takes a lock on the rows concerned, so
a thread needs only frame-sized scratch.
"""

from typing import NamedTuple

import numpy as np

from .detector import EMIT, INJECT, Detector, detect
from .fftw import STRIP_COLS, STRIP_ROWS, Transform, transform_cols, transform_rows
from .jit import kernel, part
from .machine import CACHE_LINE_BYTES, NO_DENORMALS, acquire, address, fetch_add, prefetch, release, swap_float_mode
from .sample import Weight, illuminate, return_to_object, return_to_position, return_to_probe, window_peak
from .simd import LANES, conj_times, load, store

LOCK_ROWS = 32


class Optics(NamedTuple):
    height: int
    width: int
    out: Transform
    back: Transform
    transfer: np.ndarray
    """Empty in the far field."""
    open_cols: np.ndarray
    """Per strip of columns, whether the transfer function lets anything through."""
    fractional: bool
    frequencies: np.ndarray
    """(2, longer side) cycles per pixel of each row and column after `out`."""


class Model(NamedTuple):
    obj: np.ndarray
    probe: np.ndarray
    """(modes, H, W); its transform if positions are fractional."""
    positions_px: np.ndarray


class Updates(NamedTuple):
    """What the returning wave is used for. A step of zero leaves a part out."""

    target: np.ndarray
    """Where the object's share is added: the object itself in PIE."""
    object_weight: Weight
    probe_weight: Weight
    """A peak of zero stands for each window's own."""
    probe_batch: int
    """Add a thread's sum to the probe after this many frames; never if zero."""
    positions: bool


class Work(NamedTuple):
    order: np.ndarray
    """Frame indices."""
    slots: np.ndarray
    """Where each of them is in `frames`, or in `waves` if those are copied out or in."""
    frames: np.ndarray
    waves: np.ndarray
    tally: np.ndarray
    cursors: np.ndarray
    """Per thread, how much of its share of `order` is taken."""
    locks: np.ndarray
    """One per band of object rows, and a last one for the probe."""
    yield_address: int


class Scratch(NamedTuple):
    waves: np.ndarray
    shifted: np.ndarray
    ramps: np.ndarray
    probe_sum: np.ndarray


@kernel
def sweep(thread: int, optics: Optics, model: Model, detector: Detector, updates: Updates, work: Work, scratch: Scratch) -> None:
    """Visit this thread's share of the frames, then help the others with theirs."""
    float_mode = swap_float_mode(NO_DENORMALS)
    threads, pending = len(work.cursors), 0
    for turn in range(threads):
        share = (thread + turn) % threads
        start, stop = len(work.order) * share // threads, len(work.order) * (share + 1) // threads
        while True:
            k = start + fetch_add(work.cursors, (share, 0), 1)
            if k >= stop:
                break
            _visit(work.order[k], work.slots[k], optics, model, detector, updates, work, scratch)
            pending += 1
            if pending == updates.probe_batch:
                _update_probe(model.probe, scratch.probe_sum, work)
                pending = 0
    if pending and updates.probe_batch:
        _update_probe(model.probe, scratch.probe_sum, work)
    swap_float_mode(float_mode)


@part
def _visit(frame: int, slot: int, optics: Optics, model: Model, detector: Detector, updates: Updates, work: Work, scratch: Scratch) -> None:
    height, width, out, back = optics.height, optics.width, optics.out, optics.back
    obj, waves, ramps, near = model.obj, scratch.waves, scratch.ramps, optics.transfer.size > 0
    position = model.positions_px[frame]
    corner = (int(np.rint(position[0])), int(np.rint(position[1])))
    probe = scratch.shifted if optics.fractional else model.probe
    to_object, to_probe = updates.object_weight.step != 0, updates.probe_weight.step != 0
    returns = to_object or to_probe or updates.positions
    leaves = detector.rule != INJECT
    peak = updates.probe_weight.peak

    # From the sample to the detector. A fractional position is a Fourier shift of the probe.
    if optics.fractional:
        _ramp(optics.frequencies[0], position[0] - corner[0], ramps[0])
        _ramp(optics.frequencies[1], position[1] - corner[1], ramps[1])
        _start_shift(optics, model.probe, ramps, probe)
    for top in range(0, height, STRIP_ROWS):
        strip = (top, min(top + STRIP_ROWS, height), width)
        if optics.fractional:
            transform_rows(back, probe, top)
        if to_probe and updates.probe_weight.peak == 0:
            peak = max(peak, window_peak(obj, corner, strip), 1e-30)
        if leaves:
            illuminate(obj, corner, probe, strip, waves)
            _prefetch_rows(work.frames, slot, strip)
            transform_rows(out, waves, top)

    if near:
        if leaves:
            _propagate_cols(optics, ramps, waves, False)
        for top in range(0, height, STRIP_ROWS):
            if leaves:
                transform_rows(back, waves, top)
            _meet(frame, slot, (top, min(top + STRIP_ROWS, height), 0, width), detector, work, scratch)
            if returns:
                transform_rows(out, waves, top)
        if returns:
            _propagate_cols(optics, ramps, waves, True)
    else:
        for left in range(0, width, STRIP_COLS):
            if leaves:
                transform_cols(out, waves, left)
            _meet(frame, slot, (0, height, left, min(left + STRIP_COLS, width)), detector, work, scratch)
            if returns:
                transform_cols(back, waves, left)
    if not returns:
        return

    # Back at the sample.
    probe_weight = Weight(updates.probe_weight.step, updates.probe_weight.alpha, peak)
    for top in range(0, height, STRIP_ROWS):
        strip = (top, min(top + STRIP_ROWS, height), width)
        transform_rows(back, waves, top)
        if updates.positions:
            return_to_position(obj, corner, probe, strip, waves, work.tally[frame])
        if to_object:
            bands = range((corner[0] + top) // LOCK_ROWS, (corner[0] + strip[1] - 1) // LOCK_ROWS + 1)
            for band in bands:
                acquire(work.locks, band, work.yield_address)
            return_to_object(updates.target, corner, probe, strip, waves, updates.object_weight)
            for band in range(bands.start, bands.stop):
                release(work.locks, band)
        if to_probe:
            target = waves if optics.fractional else scratch.probe_sum
            return_to_probe(obj, corner, strip, waves, probe_weight, target, not optics.fractional)
            if optics.fractional:
                transform_rows(out, waves, top)
    if to_probe and optics.fractional:
        _finish_unshift(optics, waves, ramps, scratch.probe_sum)


@part
def _meet(frame: int, slot: int, tile: tuple[int, int, int, int], detector: Detector, work: Work, scratch: Scratch) -> None:
    if detector.rule == EMIT:
        _copy(scratch.waves, np.sqrt(detector.wave_scale), tile, work.waves[slot])
    elif detector.rule == INJECT:
        _copy(work.waves[slot], np.sqrt(detector.wave_scale), tile, scratch.waves)
    else:
        detect(detector, work.frames, slot, frame, tile, scratch.waves, work.tally)


@part
def _ramp(frequencies: np.ndarray, shift_px: float, ramp: np.ndarray) -> None:
    for k in range(len(frequencies)):
        angle = -2 * np.pi * frequencies[k] * shift_px
        ramp[k] = complex(np.cos(angle), np.sin(angle))


@part
def _start_shift(optics: Optics, spectrum: np.ndarray, ramps: np.ndarray, shifted: np.ndarray) -> None:
    """All but the FFT of the rows, which waits until each strip is needed."""
    for left in range(0, optics.width, STRIP_COLS):
        for mode in range(len(shifted)):
            for col in range(left, min(left + STRIP_COLS, optics.width), LANES):
                across = load(ramps, (1, col))
                for row in range(optics.height):
                    store(shifted, (mode, row, col), across * ramps[0, row] * load(spectrum, (mode, row, col)))
        transform_cols(optics.back, shifted, left)


@part
def _finish_unshift(optics: Optics, waves: np.ndarray, ramps: np.ndarray, spectrum: np.ndarray) -> None:
    for left in range(0, optics.width, STRIP_COLS):
        transform_cols(optics.out, waves, left)
        for mode in range(len(waves)):
            for col in range(left, min(left + STRIP_COLS, optics.width), LANES):
                across = load(ramps, (1, col)) * (1 / (optics.height * optics.width))
                for row in range(optics.height):
                    pixel = (mode, row, col)
                    store(spectrum, pixel, load(spectrum, pixel) + conj_times(across * ramps[0, row], load(waves, pixel)))


@part
def _propagate_cols(optics: Optics, ramps: np.ndarray, waves: np.ndarray, adjoint: bool) -> None:
    """The middle of the angular-spectrum method. The detector does not move with the probe: undo its shift."""
    for left in range(0, optics.width, STRIP_COLS):
        right = min(left + STRIP_COLS, optics.width)
        if not optics.open_cols[left // STRIP_COLS]:
            _clear(waves, (0, optics.height, left, right))
            continue
        transform_cols(optics.out, waves, left)
        for mode in range(len(waves)):
            for col in range(left, right, LANES):
                across = load(ramps, (1, col))
                for row in range(optics.height):
                    transfer, wave = load(optics.transfer, (row, col)), load(waves, (mode, row, col))
                    if optics.fractional:
                        transfer = conj_times(across * ramps[0, row], transfer)
                    store(waves, (mode, row, col), conj_times(transfer, wave) if adjoint else transfer * wave)
        transform_cols(optics.back, waves, left)


@part
def _update_probe(probe: np.ndarray, probe_sum: np.ndarray, work: Work) -> None:
    acquire(work.locks, len(work.locks) - 1, work.yield_address)
    for mode in range(len(probe)):
        for row in range(probe.shape[1]):
            for col in range(0, probe.shape[2], LANES):
                pixel = (mode, row, col)
                store(probe, pixel, load(probe, pixel) + load(probe_sum, pixel))
    release(work.locks, len(work.locks) - 1)
    _clear(probe_sum, (0, probe.shape[1], 0, probe.shape[2]))


@part
def _copy(source: np.ndarray, factor: float, tile: tuple[int, int, int, int], target: np.ndarray) -> None:
    top, bottom, left, right = tile
    for mode in range(len(source)):
        for row in range(top, bottom):
            for col in range(left, right, LANES):
                store(target, (mode, row, col), load(source, (mode, row, col)) * factor)


@part
def _clear(waves: np.ndarray, tile: tuple[int, int, int, int]) -> None:
    top, bottom, left, right = tile
    for mode in range(len(waves)):
        for row in range(top, bottom):
            for col in range(left, right):
                waves[mode, row, col] = 0


@part
def _prefetch_rows(frames: np.ndarray, slot: int, strip: tuple[int, int, int]) -> None:
    """The detector reads by columns, which the hardware would not foresee."""
    if frames.size:
        start = address(frames, (slot, strip[0], 0))
        for offset in range(0, (strip[1] - strip[0]) * frames.shape[2], CACHE_LINE_BYTES):
            prefetch(start + offset)
