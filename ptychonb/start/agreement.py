"""A quick score for a guess of the probe or of the scan's axes.

It is how much two halves of a few frames agree on the object, each by one gradient step from flat. A frame
can always explain its own noise, and would do so best with the smallest probe. What all frames have in common
is left out too: it is the probe's error, and says nothing of the object.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
from numpy.fft import fft2, fftshift, ifft2, ifftshift

from ..kernels.detector import BEAM_WEIGHTS, WEIGHTS
from ..kernels.windows import add_windows
from ..model.checks import check_windows_fit
from ..model.estimate import Estimate
from ..model.filters import QUICK_SIDES, inner
from ..model.operator import Operator
from ..model.preconditioners import object_preconditioner
from ..model.sweep import Accumulate, Rule, Sweep
from ..parallel.threads import Item
from ..scan.frames import ArrayFrames
from .flat import AS_GIVEN, bright_lines, flat_estimate, stacked_px, with_axes

MOST_OF_BEAM = 0.85
"""The share of the beam's width that the window must hold. The outermost pixels are not worth a wider one."""
DIM = 1e-3
"""Pixels with under this share of the mean frame's peak vary mostly by noise, and so count for less."""
PIXELS_AT_ONCE, FIELDS_IN_SCORE = 2**24, 8
"""The most complex numbers in all scores that are under way, and the object-sized arrays of each score."""


class Agreement:
    """Scores an (H, W) probe, with `axes` as a 2 x 2 matrix on the positions. Higher is better.

    It is made from an operator on a few frames, and the pattern of their beam. `more` frames are read in
    turn.
    """

    def __init__(self, few: Operator, pattern: np.ndarray, more: Iterable[Operator] = ()) -> None:
        is_far = few.scan.geometry.propagation == "far"
        self.beam = _beam_window(pattern) if is_far else np.s_[:, :]
        """The part of a frame that is used. Beyond it a flat object sends no light."""
        self._few, self._operator = few, _variations(few, more, self.beam)
        self._threads, self._operator = self._operator.side_by_side()
        self._rule = Rule(BEAM_WEIGHTS if is_far else WEIGHTS)
        self._halves = np.array_split(np.random.default_rng(0).permutation(len(self)), 2)

    def __len__(self) -> int:
        """How many frames it scores by."""
        return len(self._operator.scan)

    def __call__(self, probe: np.ndarray, axes: np.ndarray = AS_GIVEN, whole_pixels: bool = True) -> float:
        estimate = self._flat(self._cropped(probe), axes, whole_pixels)
        return self._in_common(self._steps(estimate), estimate)

    def map(self, score: Callable[[Item], float], guesses: Sequence[Item]) -> list[float]:
        """Each guess's score, one to a thread: a third of a score is steps too brief to share."""
        pixels = FIELDS_IN_SCORE * math.prod(self._operator.scan.layout()[1])
        return self._threads.at_most(PIXELS_AT_ONCE // pixels).map(score, guesses)

    def best_of(self, probes: Sequence[np.ndarray], axes: np.ndarray = AS_GIVEN) -> int:
        """The index of the probe with the highest score."""
        return int(np.argmax(self.map(lambda probe: self(probe, axes), probes)))

    def of_axes(self, probes: Sequence[np.ndarray], candidates: Sequence[np.ndarray]) -> np.ndarray:
        """(candidates, probes): the score of each probe under each candidate for the axes."""
        threads = self._threads.at_most(PIXELS_AT_ONCE // (2 * math.prod(self._operator.scan.frames.shape)))
        return np.array(threads.map(lambda probe: self._of_axes(probe, candidates), probes)).T

    def _of_axes(self, probe: np.ndarray, candidates: Sequence[np.ndarray]) -> list[float]:
        """A probe's score under each of the axes, from one sweep.

        At whole pixels, a frame's part of the step is the same wherever it lies.
        """
        probe, scores = self._cropped(probe), []
        count, height, width = self._operator.scan.frames.shape
        parts = self._step(self._flat(probe).probe, stacked_px(count, height), (count * height, width))
        for estimate in (self._flat(probe, axes) for axes in candidates):
            check_windows_fit(estimate.positions_px, (height, width), estimate.field_shape)
            steps = np.zeros((2, *estimate.field_shape), parts.dtype)
            for half, step in zip(self._halves, steps, strict=True):
                add_windows(parts.reshape(count, height, width), estimate.positions_px, half, step, 0)
            scores.append(self._in_common(steps, estimate))
        return scores

    def phase_skew(self, probe: np.ndarray, axes: np.ndarray) -> float:
        """Positive if the object's phase has more peaks than pits."""
        estimate = self._flat(self._cropped(probe), axes, whole_pixels=False)
        phase = self._steps(estimate).sum(axis=0).imag
        return (phase**3 * object_preconditioner(self._operator, estimate) ** 2).sum(dtype=float)

    def _cropped(self, probe: np.ndarray) -> np.ndarray:
        """The probe on the coarser pixels of the frames that are cut to `beam`."""
        if probe.shape == self._operator.scan.frame_shape:
            return probe
        return fftshift(ifft2(ifftshift(fftshift(fft2(ifftshift(probe)))[self.beam])))

    def _flat(self, probe: np.ndarray, axes: np.ndarray = AS_GIVEN, whole_pixels: bool = True) -> Estimate:
        estimate = flat_estimate(self._few, with_axes(self._operator.scan, axes), probe[None])
        return replace(estimate, positions_px=estimate.positions_px.round()) if whole_pixels else estimate

    def _steps(self, estimate: Estimate) -> np.ndarray:
        """(2, rows, cols): each half's step. One sweep gives both, on a field with one below the other."""
        (rows, cols), positions_px = estimate.field_shape, estimate.positions_px.copy()
        positions_px[self._halves[1], 0] += rows
        return self._step(estimate.probe, positions_px, (2 * rows, cols)).reshape(2, rows, cols)

    def _step(self, probe: np.ndarray, positions_px: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
        step = np.zeros(shape, probe.dtype)
        flat = Estimate(np.ones_like(step), probe, positions_px)
        self._operator.sweep(flat, Sweep(self._rule, Accumulate(step)))
        return step

    def _in_common(self, steps: np.ndarray, estimate: Estimate) -> float:
        common = inner((steps[0].conj() * steps[1]).real, object_preconditioner(self._operator, estimate))
        return common / self._few.data.statistics.total


def _beam_window(pattern: np.ndarray) -> tuple[slice, ...]:
    """The rows and columns of a far-field frame that hold the beam, in sizes that transform fast."""
    window = []
    for side, lines in zip(pattern.shape, bright_lines(pattern), strict=True):
        size = min(next((each for each in QUICK_SIDES if each > MOST_OF_BEAM * np.ptp(lines)), side), side)
        first = int(np.clip((lines[0] + lines[-1] + 1 - size) // 2, 0, side - size))
        window.append(slice(first, first + size))
    return tuple(window)


def _variations(few: Operator, more: Iterable[Operator], window: tuple[slice, ...]) -> Operator:
    """An operator on frames of each amplitude's departure from the pixel's mean, as a share of that mean."""
    parts = ((*each.data.readings(window), each.scan.positions_m) for each in itertools.chain([few], more))
    shares, known, positions_m = map(np.concatenate, zip(*parts, strict=True))
    np.sqrt(np.maximum(shares, 0, out=shares), out=shares)
    mean = shares.sum(axis=0) / np.maximum(known.sum(axis=0, dtype=np.float32), 1)
    shares -= mean
    shares *= known
    shares *= mean / (mean**2 + DIM * mean.max() ** 2)
    if few.scan.geometry.propagation == "far":
        _remove_moments(shares, mean)
    shares += 1e-9  # frames that are all alike would count as empty
    return few.on(
        replace(few.scan, frames=ArrayFrames(shares), positions_m=positions_m, mask=None, gain=None)
    )


def _remove_moments(shares_inout: np.ndarray, mean: np.ndarray) -> None:
    """Take out the whole pattern's brightening and moving.

    A flickering source or a thick body suits any probe.
    """
    mean = mean.astype(float) / mean.max()
    modes = np.array([mean, *np.gradient(mean)]) * mean / (mean**2 + DIM)
    weighted = modes * mean**2
    inverse = np.linalg.pinv(np.einsum("jrc,krc->jk", weighted, modes))
    for frame in shares_inout:
        frame -= np.einsum("j,jrc->rc", inverse @ np.einsum("krc,rc->k", weighted, frame), modes)
