"""Quick trials on a few frames, which judge a guess of the probe or of the scan's axes."""

from dataclasses import replace

import numpy as np

from .frames import ArrayFrames
from .operator import Estimate, Operator
from .scan import Scan
from .solvers.engines import Engine, Problem
from .solvers.refinement import Schedule, refine

AS_GIVEN = np.eye(2)


def flat_estimate(operator: Operator, scan: Scan, probe: np.ndarray, margin_px: int = 0) -> Estimate:
    """An object of ones, under a probe with the mean frame's power."""
    positions_px, shape = scan.layout(margin_px)
    whole_px = positions_px.round()
    if np.abs(positions_px - whole_px).max() < 1e-3:  # rounding in the file must not cost the fast path
        positions_px = whole_px
    probe = probe * np.sqrt(operator.survey.mean_frame.sum() / (np.abs(probe) ** 2).sum())
    return Estimate(np.ones(shape, operator.dtype), np.ascontiguousarray(probe, operator.dtype), positions_px)


def with_axes(scan: Scan, axes: np.ndarray) -> Scan:
    return replace(scan, positions_m=scan.positions_m @ axes.T)


class Trials:
    """Holds the frames nearest the middle of the scan. `axes` is a 2 x 2 matrix on the positions."""

    def __init__(self, operator: Operator, engine: Engine) -> None:
        scan, cache = operator.scan, operator.cache
        distances_m = np.linalg.norm(scan.positions_m - np.median(scan.positions_m, axis=0), axis=1)
        distances_m[operator.survey.frame_means == 0] = np.inf
        nearest = np.argsort(distances_m)[: np.clip(2**24 // scan.frames.frame_bytes, 9, 64)]
        groups = [(indices, cache.pool[slots]) for indices, slots in cache.groups(nearest)]
        indices, frames = map(np.concatenate, zip(*groups, strict=True))
        part = replace(scan, frames=ArrayFrames(frames), positions_m=scan.positions_m[indices])
        self._operator, self._engine = (
            Operator(part, threads=operator.threads, dtype=operator.dtype.type),
            engine,
        )

    def agreement(self, probe: np.ndarray, axes: np.ndarray = AS_GIVEN) -> float:
        """How much of a flat object's misfit half of the frames explain for the other half.

        A frame can always explain its own noise, and would do so best with the smallest probe.
        """
        operator, estimate = self._operator, self._flat(probe, axes)
        estimate.positions_px = estimate.positions_px.round()
        gradients, misfit = np.zeros((2, *estimate.object.shape), operator.dtype), 1e-6
        halves = np.array_split(np.random.default_rng(0).permutation(len(operator.scan)), 2)
        for half, gradient in zip(halves, gradients, strict=True):
            misfit += operator.sweep(estimate, order=half, into_object=gradient).misfit if len(half) else 0
        shared = (gradients[0].conj() * gradients[1]).real * operator.preconditioner(estimate)
        return shared.sum(dtype=float) / (operator.survey.total * misfit)

    def misfit(self, probe: np.ndarray, axes: np.ndarray = AS_GIVEN, passes: int = 10) -> float:
        """After a short reconstruction: slower than `agreement`, but it forgives a rough probe."""
        problem = Problem(self._operator, np.random.default_rng(0))
        *_, last = refine(self._engine, problem, self._flat(probe, axes), Schedule(), 0, passes)
        return last.misfit

    def _flat(self, probe: np.ndarray, axes: np.ndarray) -> Estimate:
        return flat_estimate(self._operator, with_axes(self._operator.scan, axes), probe[None])
