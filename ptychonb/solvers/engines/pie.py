"""The ptychographical iterative engines, which take a step for each frame."""

from functools import partial

import numpy as np

from ...kernels.sample import Weight
from ...model.estimate import Estimate, Fit
from ...model.operator import Operator
from ...model.sweep import InPlace
from ..problem import Problem

PROBE_STEP = 0.75
"""The probe's step over the object's. A whole step for both would correct each residual twice."""
FRAMES_AT_FULL_STEP = 100
"""Every frame moves the probe, so rPIE shrinks its steps as the root of any more frames."""
SAVED_STEP = 1.0
"""The most that the probe's saved-up steps may add up to, on all threads together."""
MOST_SAVED_UPDATES = 8
"""The most probe updates that one thread saves up. With so many, handing them on costs nothing that shows."""
FEWEST_UPDATES_PER_PASS = 64
"""Saved updates of all threads together are at most this small a part of a pass, so none is stale."""
PUPIL_ALPHA = 1e-3
"""The alpha of a pupil's update in Fourier ptychography.

A spectrum's peak alone would leave only zero frequency a say, and a dark window's own peak too much.
"""
THICK_STEPS = (1.5, 2.5)
"""The step of all slices together, with absorption and without it. Each could explain the whole residual."""
THICK_ALPHA = 0.1
"""A thick object's alpha. Depth shows in faint rays that cross the beam, so they get nearly a whole step."""


def pie(
    problem: Problem,
    estimate: Estimate,
    step: float,
    alpha: float,
    tapered: bool = False,
    steady_probe: bool = False,
) -> Fit:
    """For each frame in random order (Maiden, Johnson and Li, Optica 4, 736, 2017):

    object -= step conj(probe) chi / ((1 - alpha) |probe|^2 + alpha max |probe|^2)
    probe  -= step conj(object) chi / max |object|^2

    That is rPIE. ePIE has alpha = 1; the original PIE has a tiny alpha, and tapers by |probe| / max |probe|.
    """
    operator, peak = problem.operator, estimate.probe_peak
    # Threads that work on the same pixels at once would each correct the same error.
    crowd = 1 + (operator.threads.count - 1) * estimate.probe[0].size / estimate.slices[0].size
    share, peak_shares = min(1, 2 / crowd), None
    if operator.slab and (slices := len(estimate.slices)) > 1:
        alpha, share = THICK_ALPHA, share * min(THICK_STEPS[problem.pure_phase] / slices, 1)
        peak_shares = operator.slab.peak_shares(operator.scan, estimate.probe, slices)
    weight = Weight(-step * share, alpha, peak, taper=tapered / np.sqrt(peak))
    to_object = InPlace(weight, peak_shares=peak_shares, pure_phase=problem.pure_phase)
    to_probe = None if problem.fix_probe else _probe_update(operator, estimate, step, steady_probe)
    return problem.sweep(estimate, to_object, to_probe, problem.rng.permutation(len(operator.scan)))


def _probe_update(operator: Operator, estimate: Estimate, step: float, steady: bool) -> InPlace:
    """How a pass of PIE updates the probe.

    A steady probe takes the mean of two frames' updates, and smaller ones in a long scan.
    """
    threads, count, averaged, saved = operator.threads.count, len(operator.scan), 1 + steady, 1
    probe_step = PROBE_STEP * step * min(1, averaged / threads)
    if operator.pupil is not None:
        peak = np.abs(estimate.object).max() ** 2
        return InPlace(Weight(-probe_step / averaged, PUPIL_ALPHA, peak), averaged)
    if steady:
        damping = min(1, np.sqrt(FRAMES_AT_FULL_STEP) / np.sqrt(count))
        probe_step *= damping
        most = min(count / (FEWEST_UPDATES_PER_PASS * averaged * threads), MOST_SAVED_UPDATES)
        saved = max(int(min(SAVED_STEP / (probe_step * threads), most)), 1)  # small steps can wait
    return InPlace(Weight(-probe_step / averaged, alpha=1, peak=0), averaged * saved)


rpie = partial(pie, alpha=0.4, steady_probe=True)
epie = partial(pie, alpha=1)
original_pie = partial(pie, alpha=1e-3, tapered=True)
