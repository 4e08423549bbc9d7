"""What is judged by a few of a scan's frames, when the scan is a raster or a subset holds but nine."""

import flaws
import kinds
import numpy as np
import pytest
from reference import operator_of

from ptychonb import reconstruct
from ptychonb.model.estimate import Estimate
from ptychonb.run.remedies import Patch
from ptychonb.scan import measurements
from ptychonb.simulation.patterns import raster
from ptychonb.solvers.contrast import contrast
from ptychonb.solvers.problem import Problem
from ptychonb.solvers.state import Schedule, State
from ptychonb.solvers.unknowns.positions import PASSES_PER_JUMP, jump_strays
from ptychonb.start.middle import central_frames


@pytest.mark.parametrize("side", [16, 32, 64, 50])
def test_contrast_is_of_the_whole_raster(side):
    """Its left half is vacuum."""
    positions_px = 8.0 * np.indices((side, side)).reshape(2, -1).T
    obj = np.exp(0.2j * np.random.default_rng(0).normal(size=(8 * side, 8 * side)), dtype=np.complex64)
    obj[:, : 4 * side] = 1
    estimate = Estimate(obj, np.ones((1, 8, 8), np.complex64), positions_px)
    assert contrast(estimate) == pytest.approx(0.2**2 / 2, rel=0.3)  # two windows of sixteen


def true_estimate(case):
    truth, room = case.truth, ((10, 10), (10, 10))
    obj = np.pad(truth.object, room, constant_values=1).astype(np.complex64)
    return Estimate(obj, truth.probe.astype(np.complex64), truth.positions_px + 10)


def test_a_patch_of_nine_is_three_by_three(monkeypatch):
    monkeypatch.setattr(measurements, "SUBSET_PIXELS", 1)
    case = kinds.measured(np.random.default_rng(0), kinds.focused((48, 48)), 5 * raster(11, 11))
    operator = operator_of(case.scan)
    patch = Patch(operator, true_estimate(case), central_frames(operator.data))
    assert np.ptp(patch.start.positions_px, axis=0) == pytest.approx((10, 10))


def test_more_strays_jump_than_a_subset_holds(monkeypatch):
    monkeypatch.setattr(measurements, "SUBSET_PIXELS", 1)
    case = kinds.plain(np.random.default_rng(0), count=600)
    estimate, problem = true_estimate(case), Problem(operator_of(case.scan), np.random.default_rng(0))
    true_px = estimate.positions_px.copy()
    estimate.positions_px[::30] += (6, -4)
    jump_strays(problem, State(estimate, Schedule(passes=PASSES_PER_JUMP - 1)), problem.measure(estimate), 1)
    assert np.allclose(estimate.positions_px, true_px)


def test_the_verdict_s_trials_are_shorter_than_a_long_start():
    scan = flaws.flawed(np.random.default_rng(0), count=100, flicker=0.3).scan
    assert "--frame-scale" in " ".join(reconstruct(scan, power_iterations=7, threads=1).verdict["reasons"])
