"""A large scan with a small probe and dark frames, which is refined on cropped and binned ones."""

import logging
from dataclasses import replace
from itertools import islice

import kinds
import numpy as np
import pytest
from reference import assert_close, operator_of

from ptychonb import Reconstruction, reconstruct
from ptychonb.model.coarse import Grids
from ptychonb.model.estimate import Estimate
from ptychonb.run import coarse_to_fine
from ptychonb.scan import measurements
from ptychonb.scan.coarsening import Coarsening
from ptychonb.scan.measurements import Measurements
from ptychonb.simulation.patterns import fermat
from ptychonb.solvers import binning


@pytest.fixture(autouse=True)
def _small_scans_too(monkeypatch, caplog):
    monkeypatch.setattr(coarse_to_fine, "FEWEST_PIXELS", 0)
    caplog.set_level(logging.INFO, "ptychonb")


def smooth(rng, shape):
    return np.exp(0.4j * kinds.smooth_noise(rng, shape, 4))


def dark(shape=(128, 128), centre_px=(9, -14), photons=4e3, count=150):
    rng = np.random.default_rng(0)
    probe = kinds.focused(shape, 0.12, (26, 26), centre_px)
    case = kinds.measured(rng, probe, 5 * fermat(count), smooth, photons=photons)
    return case.with_frames(case.scan.frames.read().astype(np.uint16))


def test_a_bin_with_a_bad_reading_does_not_count():
    scan = dark(count=4).scan
    frames, mask = scan.frames.read(), np.zeros(scan.frame_shape, bool)
    mask[70, 50], frames[:, 70, 50], frames[1, 61, 41] = True, 60_000, 65_535
    for readings in (frames, frames[[0, 0, 2, 3]]):
        data = Measurements(replace(scan, frames=readings, mask=mask))
        coarse = Coarsening((11, 20), (2, 4), (40, 16)).of(data, 1e8)
        found, valid = coarse.scan.frames.read(), coarse.is_valid(coarse.scan.frames.read())
        expected = np.where(mask | (readings == 65_535), np.nan, readings)[:, 11:91, 20:84]
        expected = expected.reshape(4, 40, 2, 16, 4).sum(axis=(2, 4))
        np.testing.assert_array_equal(np.where(valid, found, np.nan), expected)


@pytest.mark.parametrize(
    ("shape", "coarsening"),
    [
        ((128, 128), Coarsening((41, 18), (1, 1), (64, 64))),
        ((129, 150), Coarsening((33, 21), (2, 1), (40, 80))),
    ],
)
def test_both_grids_predict_the_same_frames(shape, coarsening):
    case = dark(shape, count=6)
    positions_px, field_shape = case.scan.layout(10)
    full = Estimate(np.ones(field_shape, np.complex64), case.truth.probe.astype(np.complex64), positions_px)
    grids = Grids(coarsening, shape, field_shape, positions_px)
    coarse = grids.flat(full)
    coarse.object *= np.exp(0.3j * kinds.smooth_noise(np.random.default_rng(1), coarse.field_shape, 2))
    lifted, operator = grids.lifted(coarse), operator_of(case.scan)
    assert_close(lifted.positions_px, positions_px)
    assert np.vdot(full.probe, lifted.probe).real > 0.99 * full.probe_norm**2  # the window cuts its tails
    small = abs(operator.on(coarsening.of(operator.data, 1e8)).forward(coarse)) ** 2
    assert_close(small, coarsening.summed(abs(operator.forward(lifted)) ** 2), 0.03)


def test_a_noisy_scan_ends_on_coarse_frames_with_the_shapes_and_the_misfit_of_full_ones(caplog):
    case = dark()
    result = reconstruct(case.scan, threads=1)
    assert "refining on frames of" in caplog.text and "going on" not in caplog.text
    full = reconstruct(case.scan, threads=1, passes=30)
    assert (result.object.shape, result.probe.shape) == (full.object.shape, full.probe.shape)
    np.testing.assert_array_equal(result.positions_px, full.positions_px)
    assert case.error(result) < 1.5 * case.error(full) < 0.05 and result.verdict["image"] == "good"
    estimate = Estimate(result.object, result.probe, result.positions_px)
    assert result.misfit[-1] == pytest.approx(operator_of(case.scan).sweep(estimate).misfit, 1e-4)


def test_binned_frames_give_large_features_their_whole_contrast(monkeypatch):
    rng, probe = np.random.default_rng(0), kinds.focused((128, 128), 0.2, (26, 26))
    case = kinds.measured(rng, probe, 5 * fermat(400), smooth, photons=1e4)
    result = reconstruct(case.scan, threads=1)
    assert tuple(result.progress["coarse_frames"]["binning"]) == (2, 2)
    monkeypatch.setattr(binning, "MOST_LOST", 0)
    assert case.error(result) < 0.7 * case.error(reconstruct(case.scan, threads=1))


def test_a_bright_scan_is_left_whole_and_would_else_go_on_to_its_full_frames(caplog, monkeypatch):
    case = dark(photons=3e5)
    whole = case.error(reconstruct(case.scan, threads=1))
    assert "refining on frames of" not in caplog.text
    monkeypatch.setattr(coarse_to_fine, "MOST_SIGNAL", 2)
    monkeypatch.setattr(coarse_to_fine, "UNSEEN", 0.01)
    assert case.error(reconstruct(case.scan, threads=1)) < 1.5 * whole < 0.005
    assert "going on to the full frames" in caplog.text


def test_a_weak_objects_detail_is_not_lost_with_the_crop(caplog):
    def weak(rng, shape):
        return np.exp(0.12j * kinds.smooth_noise(rng, shape, 2))

    probe = kinds.focused((128, 128), 0.12, (28, 28))
    case = kinds.measured(np.random.default_rng(1), probe, 2 * fermat(500), weak, photons=4e4)
    assert case.error(reconstruct(case.scan, threads=1)) < 0.012  # 0.035 on the cropped frames
    assert "refining on frames of" in caplog.text and "going on to the full frames" in caplog.text


def test_a_pinholes_frames_stay_whole(caplog):
    hole = np.clip(16 - np.hypot(*np.indices((96, 96)) - 48), 0, 1) + 0j
    case = kinds.measured(np.random.default_rng(0), hole, 4 * fermat(300), kinds.weak, photons=3e4)
    assert case.error(reconstruct(case.scan, threads=1)) < 0.06
    assert "refining on frames of" not in caplog.text


def test_the_full_frames_misfit_from_a_sample_is_that_of_all(monkeypatch):
    monkeypatch.setattr(measurements, "SUBSET_PIXELS", 40 * 128**2)
    monkeypatch.setattr(coarse_to_fine, "MOST_SAMPLED", 0.9)
    result = reconstruct((case := dark(count=400)).scan, threads=1)
    exact = operator_of(case.scan).sweep(Estimate(result.object, result.probe, result.positions_px)).misfit
    assert 0 < abs(result.misfit[-1] / exact - 1) < 3 * coarse_to_fine.MISFIT_ERROR


@pytest.mark.parametrize("options", [{}, {"refine_positions": True, "frame_scale": True, "background": True}])
def test_stopping_does_not_change_the_answer(options, tmp_path):
    scan, path = (case := dark(count=60)).scan, tmp_path / "r.h5"
    run = Reconstruction(scan, threads=1, **options)
    states, unbroken = list(run), run.result()
    for state in (*islice(states, 0, 12, 5), unbroken):
        state.save(path)
        resumed = reconstruct(scan, output=path, resume=True, threads=1, **options)
        assert len(resumed.misfit) == len(unbroken.misfit)
        assert_close(resumed.object, unbroken.object, 1e-4)
    states[3].save(path)
    counted = reconstruct(scan, output=path, resume=True, threads=1, passes=12, **options)
    assert len(counted.misfit) == 12 and case.error(counted) < case.error(states[3])


def test_an_unknown_that_is_added_just_after_the_start_is_fitted(tmp_path):
    scan = dark(count=60).scan
    next(iter(Reconstruction(scan, threads=1))).save(tmp_path / "r.h5")
    result = reconstruct(scan, output=tmp_path / "r.h5", resume=True, threads=1, frame_scale=True)
    assert result.frame_scale.std() > 0
