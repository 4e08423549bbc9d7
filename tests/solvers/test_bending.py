"""A beam that turns, whose tilts look like slopes of the object's phase."""

from dataclasses import replace

import flaws
import kinds
import numpy as np
import pytest
from reference import assert_close, intensity, operator_of, problem, random_complex
from scipy import ndimage

from ptychonb import reconstruct
from ptychonb.model.estimate import Estimate
from ptychonb.model.moments import orthogonalised
from ptychonb.model.residuals import Residuals
from ptychonb.simulation.patterns import fermat, raster
from ptychonb.solvers.problem import Problem
from ptychonb.solvers.state import State
from ptychonb.solvers.unknowns import bending
from ptychonb.solvers.unknowns.curvature import curvature_variance, likeliest_curvature


def turning(path_px, make_object=kinds.tissue, photons=1e6):
    """By about a detector pixel, within a dozen frames."""
    rng = np.random.default_rng(0)
    case = kinds.measured(rng, kinds.focused((48, 48)), path_px, make_object, photons=photons)
    truth, beam = case.truth, flaws.wandering(np.random.default_rng(1), len(path_px))
    frames = [
        intensity(case.scan.geometry, truth.object, beam(k)[None] / np.linalg.norm(beam(k)), position_px)
        for k, position_px in enumerate(truth.positions_px)
    ]
    return case.with_frames(rng.poisson(photons * np.array(frames)))


def flakes(rng, shape):
    """On a level support."""
    return np.exp((1.2j - 0.2) * np.clip(2 * kinds.smooth_noise(rng, shape, 2.5) - 1, 0, 1))


def faint(rng, shape):
    return kinds.tissue(rng, shape) ** 0.3


def test_a_raster_gets_no_hills():
    case = turning(4.5 * raster(24, 24), flakes)
    result = reconstruct(case.scan, vary_probe=True, threads=1)
    assert case.error(result) < 0.005 and result.verdict["image"] == "good"


def test_regularised_passes_keep_the_probe():
    case = turning(4.5 * fermat(250), faint, 2e4)
    result = reconstruct(case.scan, vary_probe=True, threads=1)
    assert result.progress["schedule"]["regularised"]
    assert (result.misfit < 1.1 * np.minimum.accumulate(result.misfit)).all()
    assert case.error(result) < 0.05 and result.verdict["image"] == "good"


def test_a_fixed_probe_decides_the_curvature_and_stays_as_it_is():
    case = turning(4.5 * raster(16, 18))
    result = reconstruct(case.scan, vary_probe=True, probe=case.truth.probe, fix_probe=True, threads=1)
    assert case.error(result) < 0.01 and "curvature" not in result.verdict["evidence"]
    assert_close(*(each / each[0, 24, 24] for each in (result.probe, case.truth.probe)), 1e-4)


def test_a_beam_in_focus_is_not_overshot():
    probe = kinds.focused((48, 48), 0.08, (1, 1))
    case = kinds.measured(np.random.default_rng(0), probe, 2.2 * fermat(400))
    assert case.error(reconstruct(case.scan, vary_probe=True, threads=1)) < 0.005


def test_a_dome_is_doubted_on_a_raster_and_found_on_a_spiral():
    def dome(rng, shape):
        radii = np.hypot(*(np.indices(shape) - np.array(shape)[:, None, None] / 2))
        return kinds.tissue(rng, shape) * np.exp(8j * np.sqrt(np.maximum(1 - (radii / 55) ** 2, 0)))

    verdict = reconstruct(turning(4.5 * raster(15, 17), dome).scan, vary_probe=True, threads=1).verdict
    assert verdict["image"] == "doubtful" and "curvature of the phase" in verdict["reasons"][-1]
    result = reconstruct((case := turning(4.5 * fermat(255), dome)).scan, vary_probe=True, threads=1)
    assert case.error(result) < 0.01 and result.verdict["image"] == "good"


@pytest.mark.parametrize("geometry", ["far", "near"])
def test_no_frame_tells_an_even_curvature(geometry, monkeypatch):
    scan, estimate = problem(geometry, (8, 10), 2, False, count=5)
    rng, operator = np.random.default_rng(0), operator_of(scan, 2)
    estimate.probe_components = random_complex(rng, 3, 8, 10).astype(np.complex64)
    estimate.probe_weights, estimate.probe_tilts_px = rng.normal(size=(5, 3)), rng.normal(size=(5, 2))
    before, state = estimate.copy(False), State(estimate, previous=estimate.copy(False))
    monkeypatch.setattr(bending, "likeliest_curvature", lambda _: (np.array([0.05, -0.02, 0.03]), None))
    bending.settle_curvature(Problem(operator, rng), state)
    assert_close(abs(operator.forward(estimate)), abs(operator.forward(before)), 1e-4)
    factor = (estimate.object / before.object)[:3, 0]
    assert np.angle(factor[0] * factor[2] / factor[1] ** 2) == pytest.approx(0.05, abs=1e-4)
    assert np.array_equal(state.previous.object, estimate.object)


def bent(path_px, phase, tilts_px):
    """A state that has the opposite of a known curvature, and that curvature."""
    curvature = np.array([[4e-4, 1e-4], [1e-4, -2e-4]])
    pixels, positions_px = np.indices(phase.shape) - 60, path_px - path_px.min(axis=0) + 10
    obj = np.exp(1j * (phase - np.einsum("arc,ab,brc->rc", pixels, curvature, pixels) / 2))
    estimate = Estimate(obj, kinds.focused((48, 48))[None], positions_px)
    estimate.probe_tilts_px = tilts_px + (positions_px - 36) @ curvature * 48 / (2 * np.pi)
    return State(estimate), curvature.ravel()[[0, 1, 3]]


def test_smooth_turns_tell_the_curvature_of_rolling_hills():
    rng = np.random.default_rng(0)
    hills, turns_px = 3 * kinds.smooth_noise(rng, (160, 160), 20), kinds.smooth_noise(rng, (300, 2), (6, 0))
    state, curvature = bent(4.5 * fermat(300), hills, turns_px)
    assert_close(likeliest_curvature(state)[0], curvature, 0.01)


def test_a_level_ground_tells_it_under_a_beam_that_drifts_along_a_raster():
    rng = np.random.default_rng(0)
    spots = ndimage.binary_dilation(rng.random((160, 160)) < 0.003, iterations=3) * 1.0
    turns_px = np.linspace(-2, 2, 324)[:, None] + rng.normal(0, 0.1, (324, 2))
    state, curvature = bent(4.5 * raster(18, 18), spots, turns_px)
    assert_close(likeliest_curvature(state)[0], curvature, 0.02)


def test_errors_that_refined_positions_share_with_the_tilts_are_not_taken_for_it():
    rng = np.random.default_rng(0)
    state, curvature = bent(4.5 * raster(18, 18), 0.02 * rng.random((160, 160)), np.zeros((324, 2)))
    state.initial_positions_px, errors_px = state.estimate.positions_px.copy(), rng.normal(0, 0.1, (324, 2))
    state.estimate.positions_px += errors_px
    state.estimate.probe_tilts_px += 0.1 * errors_px
    assert_close(likeliest_curvature(state)[0], curvature, 0.2)


@pytest.mark.parametrize("path_px", [raster(1, 1), raster(1, 3), raster(1, 40), 0 * raster(5, 5)], ids=len)
def test_a_scan_without_an_area_is_not_made_worse(path_px):
    rng = np.random.default_rng(0)
    state, curvature = bent(2 * path_px, 1e-4 * rng.random((160, 160)), rng.normal(size=path_px.shape))
    assert np.linalg.norm(likeliest_curvature(state)[0] - curvature) <= np.linalg.norm(curvature)
    assert np.isfinite(curvature_variance(state))


def test_a_curvature_of_which_nothing_is_known_is_uncertain():
    state, _ = bent(9 * raster(1, 3), np.zeros((160, 160)), np.zeros((3, 2)))
    assert curvature_variance(state) > 1


@pytest.mark.parametrize("seed", range(4))
def test_a_blank_at_one_place_is_called_poor(seed):
    probe = kinds.focused((32, 32), 0.25, (32 / 3, 32 / 3))
    rng = np.random.default_rng(seed)
    case = kinds.measured(rng, probe, 0 * raster(4, 4), lambda _, shape: np.ones(shape))
    verdict = reconstruct(case.scan, vary_probe=True, threads=1, passes=14).verdict
    assert verdict["image"] == "poor" and "of one place" in " ".join(verdict["reasons"])


def test_the_turns_are_no_part_of_the_signal():
    """Or they would hide that a weak object is missed."""
    truth = (case := turning(4.5 * fermat(60), faint, 1e8)).truth
    blank = np.full(truth.object.shape, abs(truth.object).mean(), np.complex64)
    estimate = Estimate(blank, truth.probe.astype(np.complex64), truth.positions_px)
    estimate = replace(estimate, probe_components=0 * estimate.probe, probe_weights=np.zeros((60, 1)))
    estimate.probe_tilts_px = 0.8 * kinds.smooth_noise(np.random.default_rng(1), (60, 2), (7, 0))
    assert Residuals.of(operator_of(case.scan), estimate).unexplained == pytest.approx(1, abs=0.2)


def test_orthogonalised_terms_are_what_least_squares_leaves():
    rng = np.random.default_rng(0)
    terms, others, weights = rng.normal(size=(2, 30)), rng.normal(size=(3, 30)), rng.random(30)
    fitted = np.linalg.lstsq((others * weights**0.5).T, (terms * weights**0.5).T)[0].T @ others
    assert_close(orthogonalised(terms, others, weights), terms - fitted)
