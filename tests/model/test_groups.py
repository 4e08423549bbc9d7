"""Frames that share one shift of the probe."""

from dataclasses import replace

import kinds
import numpy as np
import pytest
from reference import GEOMETRIES, assert_close, dense_s, operator_of, problem

from ptychonb import reconstruct
from ptychonb.kernels.sample import Weight
from ptychonb.model.groups import grouped
from ptychonb.model.slab import Slab
from ptychonb.model.sweep import Accumulate, InPlace, Leeway, Sweep
from ptychonb.simulation.patterns import fermat
from ptychonb.solvers import leeway

pytestmark = pytest.mark.kernels


def crowded(geometry, shape, modes):
    """The scan and estimate of 40 frames, and that estimate with its positions in thirds of a pixel."""
    scan, estimate = problem(geometry, shape, modes, fractional=True)
    rng = np.random.default_rng(0)
    scan = scan.select(np.arange(40) % len(scan))
    estimate.positions_px = rng.uniform(0, 1, (40, 2)) * np.subtract(estimate.object.shape, shape)
    return scan, estimate, replace(estimate, positions_px=np.rint(3 * estimate.positions_px) / 3)


def gradients(operator, estimate, **task):
    obj, probe = np.zeros_like(estimate.object), np.zeros_like(estimate.probe)
    fit = operator.sweep(estimate, Sweep(object=Accumulate(obj), probe=Accumulate(probe), **task))
    return obj, probe, fit.frame_sums


@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize(("shape", "modes", "threads"), [((7, 10), 1, 1), ((19, 8), 2, 2)], ids=str)
def test_groups_give_what_single_frames_give_at_the_rounded_positions(geometry, shape, modes, threads):
    scan, estimate, rounded = crowded(geometry, shape, modes)
    operator = operator_of(scan, modes, threads=threads)
    found = gradients(operator, estimate, leeway=Leeway(3))
    for actual, expected in zip(found, gradients(operator, rounded), strict=True):
        assert_close(actual, expected)
    s, root = dense_s(scan, rounded), np.sqrt(scan.frames.read().astype(float))[:, None]
    waves = (s @ estimate.object.ravel()).reshape(40, modes, *shape)
    assert_close(
        found[0], s.conj().T @ (waves - root * waves / np.linalg.norm(waves, axis=1)[:, None]).ravel()
    )


def test_groups_through_slices():
    scan, *estimates = crowded("far", (9, 12), 2)
    estimate, rounded = (
        replace(each, object=np.array([each.object, each.object.conj()])) for each in estimates
    )
    operator = operator_of(scan, 2).through(Slab(1e-4))
    for actual, expected in zip(
        gradients(operator, estimate, leeway=Leeway(3)), gradients(operator, rounded), strict=True
    ):
        assert_close(actual, expected)


def test_a_probe_that_moves_in_place_gets_every_frames_share():
    scan, estimate, rounded = crowded("far", (9, 12), 1)
    operator, before = operator_of(scan, 1), estimate.probe.copy()
    expected = gradients(operator, rounded)[1]
    operator.sweep(estimate, Sweep(probe=InPlace(Weight(1e-5), batch=3), leeway=Leeway(3)))
    assert_close((estimate.probe - before) / 1e-5, expected, 0.01)


@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize(("shape", "modes", "batch"), [((7, 10), 1, 1), ((19, 8), 2, 4)], ids=str)
def test_on_one_thread_the_probe_moves_within_a_group_as_it_does_without(geometry, shape, modes, batch):
    scan, estimate, _ = crowded(geometry, shape, modes)
    estimate.positions_px = np.floor(estimate.positions_px) + 1 / 3  # so two groups, in the given order
    estimate.probe *= 3  # far from a fit, so that it moves much
    operator, weight = operator_of(scan, modes, threads=1), Weight(-0.1, peak=0)
    together, singly, late = (estimate.copy(False) for _ in range(3))
    operator.sweep(together, Sweep(probe=InPlace(weight, batch), leeway=Leeway(3)))
    operator.sweep(singly, Sweep(probe=InPlace(weight, batch)))
    operator.sweep(late, Sweep(probe=InPlace(weight, 20)))
    assert np.linalg.norm(together.probe - singly.probe) < 0.001 * np.linalg.norm(late.probe - singly.probe)


@pytest.mark.parametrize("regions", [1, 3])
def test_groups_hold_every_frame_once_and_only_like_ones(regions):
    positions_px = np.random.default_rng(0).uniform(0, 90, (500, 2))
    order, starts = grouped(positions_px, regions, subpixels=5, largest=6)
    assert sorted(order) == list(range(500)) and (starts[0], starts[-1]) == (0, 500)
    assert np.diff(starts).max() == 6 and np.diff(starts).mean() > 4
    for group in np.split(order, starts[1:-1]):
        assert not np.ptp(np.rint(5 * positions_px[group]) % 5, axis=0).any()


@pytest.mark.parametrize(("photons", "is_rounded"), [(1e5, True), (1e9, False)])
def test_a_run_rounds_only_as_far_as_the_noise_hides(photons, is_rounded, monkeypatch):
    case = kinds.measured(
        np.random.default_rng(0), kinds.focused((32, 32), 0.2, (14, 14)), 2.5 * fermat(600), photons=photons
    )
    chosen, choose = [], leeway.subpixels_for
    monkeypatch.setattr(leeway, "subpixels_for", lambda *given: chosen.append(choose(*given)) or chosen[-1])
    error = case.error(reconstruct(case.scan, threads=1))
    assert bool(chosen[-1]) == is_rounded
    monkeypatch.setattr(leeway, "subpixels_for", lambda *given: 0)
    assert error < 1.1 * case.error(reconstruct(case.scan, threads=1)) + 1e-6
