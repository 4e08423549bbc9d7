"""The long step on the phases that near-field frames hardly show, and the doubt if they show too little."""

from dataclasses import replace

import kinds
import numpy as np
import pytest
from reference import assert_close, intensity, operator_of

from ptychonb import Geometry, Reconstruction, reconstruct
from ptychonb.model.fringes import Fringes
from ptychonb.run import refinement
from ptychonb.run.verdict import TOO_EVEN
from ptychonb.simulation.patterns import fermat


def hills(seed, reach_px2=12, diffuser_rad=0.4, height_rad=1.0, photons=1e4):
    """Several Fresnel zones wide, under a beam clear of the detector's edge, with photons for each pixel."""

    def body(rng, shape):
        return (kinds.tissue(rng, shape) * np.exp(0.5j * kinds.smooth_noise(rng, shape, 10))) ** height_rad

    rng = np.random.default_rng(seed)
    radius_px = np.hypot(*np.indices((64, 64)) - 32)
    probe = np.exp(diffuser_rad * (1j + 0.15) * kinds.smooth_noise(rng, (64, 64), 2) - (radius_px / 23) ** 8)
    geometry = Geometry(1e-10, reach_px2 / 100, 1e-6, "near")
    return kinds.measured(rng, probe, 7 * fermat(50), body, geometry=geometry, photons=photons * probe.size)


def true_frames(case, obj=1, probe=None):
    truth = case.truth
    probe = truth.probe if probe is None else probe
    return np.array(
        [intensity(case.scan.geometry, truth.object * obj, probe, at) for at in truth.positions_px]
    )


def curvature(case, size, **change):
    """The misfit that a change makes, over its mean square."""
    before, after = true_frames(case), true_frames(case, **change)
    return ((np.sqrt(after) - np.sqrt(before)) ** 2).sum() / before.sum() / size


@pytest.mark.parametrize("cycles", [2, 4, 8])
@pytest.mark.parametrize(("reach_px2", "diffuser_rad"), [(12, 0.05), (12, 0.8), (30, 0.4)])
def test_the_shares_against_the_forward_model(reach_px2, diffuser_rad, cycles):
    case = hills(0, reach_px2, diffuser_rad, photons=1e7)
    fringes, truth = Fringes.of(operator_of(case.scan)), case.truth

    def ripple(count):
        return np.exp(0.01j * np.sqrt(2) * np.cos(2 * np.pi * cycles / 128 * np.arange(count) + 1))

    shown = curvature(case, 0.01**2, obj=ripple(truth.object.shape[1]))
    assert 0.5 < fringes.object_share((128, 128), 1)[0, cycles] / shown < 2

    transfer = case.scan.geometry.transfer((64, 64))
    at_detector = np.fft.ifft2(np.fft.fft2(truth.probe) * transfer) * ripple(64)
    shown = curvature(case, 0.01**2, probe=np.fft.ifft2(np.fft.fft2(at_detector) / transfer))
    assert 0.5 < fringes.probe_share((64, 64))[0, cycles // 2] / shown < 2


@pytest.mark.parametrize(
    "options", [{}, {"modes": 2}, {"fix_probe": True}, {"engine": "gd"}, {"engine": "epie"}], ids=str
)
def test_large_features_arrive(options, monkeypatch):
    case = hills(1)
    options = {"probe": case.truth.probe if "fix_probe" in options else None, "threads": 1, **options}
    result = reconstruct(case.scan, **options)
    assert case.error(result) < 0.002 and result.verdict["image"] == "good"
    monkeypatch.setattr(refinement, "with_near_field_step", lambda engine, _, __, *rest: engine(*rest))
    assert case.error(reconstruct(case.scan, passes=len(result.misfit), **options)) > 5 * case.error(result)


@pytest.mark.parametrize(
    ("seed", "reach_px2", "diffuser_rad", "height_rad", "photons"),
    [(0, 50, 0.05, 0.3, 1e3), (4, 12, 0.1, 1, 1e4)],
)
def test_a_run_waits_for_them_under_a_nearly_even_beam(seed, reach_px2, diffuser_rad, height_rad, photons):
    """Only every other pass moves them, which must not pass for jitter."""
    case = hills(seed, reach_px2, diffuser_rad, height_rad, photons)
    assert case.error(reconstruct(case.scan, threads=1)) < 0.005


@pytest.mark.parametrize("photons", [1e4, 30])
def test_it_resumes(photons, tmp_path):
    scan = hills(2, photons=photons).scan
    run = Reconstruction(scan, threads=1)
    list(run)[-4].save(tmp_path / "r.h5")
    resumed = reconstruct(scan, output=tmp_path / "r.h5", resume=True, threads=1)
    assert_close(resumed.object, run.result().object, 1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_weak_object_is_regularised_and_gets_no_background(seed):
    """Its probe is still to be found when the regularised passes begin."""
    case = hills(seed, reach_px2=50, height_rad=0.15, photons=100)
    result = reconstruct(case.scan, threads=1)
    assert case.error(result) < 0.025 and result.background is None
    assert result.verdict["image"] == "good" and result.verdict["evidence"]["noise"] > 0


@pytest.mark.parametrize(("diffuser_rad", "is_fixed"), [(0, False), (1, True)])
def test_an_even_beam_is_doubted_and_a_diffuser_cures_it(diffuser_rad, is_fixed):
    case = hills(3, diffuser_rad=diffuser_rad, height_rad=0.3, photons=300)
    result = reconstruct(case.scan, threads=1)
    assert (case.error(result) < 0.03) == is_fixed == (TOO_EVEN not in result.verdict["reasons"])


def under_smooth_beam(seed, make_object, reach_px2, photons):
    """It is wider than the detector."""
    rng = np.random.default_rng(seed)
    probe = np.exp((0.8j + 0.1) * kinds.smooth_noise(rng, (96, 96), 3.5))
    geometry = Geometry(1e-10, reach_px2 / 100, 1e-6, "near")
    case = kinds.measured(rng, probe, 9 * fermat(40), make_object, geometry=geometry, photons=photons * 96**2)
    return case.without_rim(12)


def holes(rng, shape):
    return 0.05 + 0.95 / (1 + np.exp(8 - 6 * kinds.smooth_noise(rng, shape, 3))) + 0j


def ball(rng, shape):
    radius2 = ((np.indices(shape).T / shape - 0.5) ** 2).sum(axis=2).T / 0.45**2
    return kinds.tissue(rng, shape) ** 0.3 * np.exp(-(5j + 0.4) * np.sqrt(np.maximum(1 - radius2, 0)))


@pytest.mark.parametrize("seed", range(2))
def test_an_opaque_film_gets_no_domes_of_phase(seed):
    case = under_smooth_beam(seed, holes, 15, 1000)
    assert case.error(reconstruct(case.scan, threads=1, passes=20)) < 0.05


@pytest.mark.parametrize(("reach_px2", "is_right"), [(12, False), (30, True)])
def test_a_thick_body_that_is_missed_is_doubted_and_distance_cures_it(reach_px2, is_right):
    case = under_smooth_beam(1, ball, reach_px2, 1000)
    result = reconstruct(case.scan, threads=1)
    assert (case.error(result) < 0.03) == is_right == (result.verdict["image"] == "good")


def test_wrong_positions_are_not_blamed_on_the_beam():
    scan = hills(4, diffuser_rad=0.1).scan
    errors_m = np.random.default_rng(0).normal(0, 2e-6, scan.positions_m.shape)
    verdict = reconstruct(replace(scan, positions_m=scan.positions_m + errors_m), threads=1).verdict
    assert verdict["evidence"]["phase_noise"] > 0.01
    assert verdict["image"] != "good" and TOO_EVEN not in verdict["reasons"]
