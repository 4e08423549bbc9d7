"""A few frames that judge how much of a correction to take: a strong object is not linear."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from ..kernels.phases import times_exp
from ..model.checks import check_array
from ..model.estimate import Estimate, Fit
from ..model.operator import Operator
from ..model.residuals import of_frames
from .flat import stacked_px

FRAMES, PIXELS = (8, 24), 2**19
"""The fewest and the most frames that judge, from all over the scan, and the readings to aim for."""
STRENGTHS = (0.0, 0.5, 1.0, 1.5, 2.25)
"""The factors tried on a correction. The last two are for a strong object, which linearity makes too weak."""
LEAST_PHASE_GAIN = 0.15
"""A phase that gains under this share of the amplitude's gain only makes up for what that has wrong."""
MOST_COUNTING = 1.5
"""Noise leaves up to so many times the counting misfit, in pixels with about one count."""
LOG_AMPLITUDE = (-4, 2)
"""The bounds on a correction, from opaque to a strong fringe. Beyond them a linear estimate means nothing."""


class LineSearch:
    def __init__(self, operator: Operator, rng: np.random.Generator) -> None:
        is_lit = operator.data.statistics.frame_totals > 0
        count = np.clip(PIXELS // np.prod(operator.scan.frame_shape), *FRAMES)
        chosen = np.argsort(np.where(is_lit, rng.random(len(is_lit)), 1))[:count]
        self._operator, self._comm = operator.subset(chosen), operator.comm
        self._chosen = chosen[: len(self._operator.scan)].copy()  # frees the rest

    def mendable_share(self, estimate: Estimate) -> float:
        """The share of the estimate's misfit that a correction could mend. Counting noise leaves the rest."""
        misfit = self._operator.sweep(of_frames(estimate, self._chosen)).best_misfit
        noise = MOST_COUNTING * self._operator.data.statistics.counting_misfit
        return self._comm.broadcast(max(1 - noise / (misfit or 1), 0))

    def correct(
        self, estimate: Estimate, logarithm: np.ndarray, is_linear: bool = False, least_gain: float = 0.0
    ) -> float:
        """object *= exp(logarithm), with the strengths of amplitude and of phase that fit best.

        The phase is taken only if it lowers the misfit by the share `least_gain`. Gives the share gained.
        """
        np.clip(logarithm.real, *LOG_AMPLITUDE, out=logarithm.real)
        check_array("logarithm", logarithm, estimate.object.shape, estimate.object.dtype)
        before, change = (self._windows(image, estimate) for image in (estimate.object, logarithm))
        positions_px = estimate.positions_px[self._chosen]
        windows_px = stacked_px(len(positions_px), estimate.probe.shape[1])
        windows_px += np.clip(positions_px - np.rint(positions_px), -0.499, 0.499)  # which round to the same

        obj = np.empty_like(before)

        @cache
        def fit(amplitude: float, phase: float) -> Fit:
            times_exp(before.ravel(), change.ravel(), amplitude, phase, obj.ravel())
            return self._operator.sweep(
                replace(of_frames(estimate, self._chosen), object=obj, positions_px=windows_px)
            )

        def misfit(amplitude: float, phase: float) -> float:
            return fit(amplitude, phase).best_misfit

        # A frame's own intensity, where that is fitted, must not be taken for absorption.
        phases = STRENGTHS[: None if is_linear else -2]
        amplitudes = phases[:1] if estimate.frame_scale.size else phases
        phase = 1.0
        for _ in range(2):  # each makes up for what the other lacks
            amplitude = min(amplitudes, key=partial(misfit, phase=phase))
            phase = min(phases, key=partial(misfit, amplitude))
        none, without, both = (misfit(*each) for each in ((0.0, 0.0), (amplitude, 0.0), (amplitude, phase)))
        phase *= without - both > max(LEAST_PHASE_GAIN * (none - without), least_gain * without)
        # Rounding must not break a tie two ways.
        amplitude, phase, factor = self._comm.broadcast((amplitude, phase, fit(amplitude, phase).best_factor))
        whole = estimate.object.reshape(-1, copy=False)
        times_exp(whole, logarithm.ravel(), amplitude, phase, whole)
        estimate.object *= factor
        return self._comm.broadcast(1 - fit(amplitude, phase).best_misfit / (none or 1))

    def _windows(self, image: np.ndarray, estimate: Estimate) -> np.ndarray:
        """The chosen frames' windows of an image like the object, one below the other."""
        height, width = estimate.probe.shape[1:]
        corners = np.rint(estimate.positions_px[self._chosen]).astype(int)
        return np.concatenate([image[row : row + height, col : col + width] for row, col in corners])
