"""The long step on the smooth phase, and the fewer passes of a large scan."""

from dataclasses import replace

import kinds
import numpy as np
import pytest
from reference import assert_close, intensity
from scipy import fft, ndimage

from ptychonb import Reconstruction, reconstruct
from ptychonb.model.blocks import block_sums, enlarged_rows
from ptychonb.model.filters import quick_length
from ptychonb.model.roughness import roughness_of, sampled_amplitudes
from ptychonb.run import refinement
from ptychonb.scan.measurements import Measurements
from ptychonb.simulation.patterns import fermat
from ptychonb.solvers import state


@pytest.mark.parametrize("pitch", [1, 2, 5, 16])
@pytest.mark.parametrize("shape", [(37, 50), (32, 16)])
def test_blocks_against_scipy(shape, pitch, monkeypatch):
    monkeypatch.setattr("ptychonb.model.blocks.PIXELS_AT_ONCE", 160)
    image, grid = np.random.default_rng(0).random(shape), tuple(side // pitch + 2 for side in shape)
    blocks, enlarged = block_sums(image, pitch, grid), np.full(shape, np.nan)
    for row, col in np.ndindex(grid[0] - 2, grid[1] - 2):
        assert blocks[row, col] == pytest.approx(image[row * pitch :, col * pitch :][:pitch, :pitch].sum())
    for rows, values in enlarged_rows(blocks := blocks + 1, pitch, shape):
        enlarged[rows] = values
    places = (np.indices(shape) - (pitch - 1) / 2) / pitch
    assert_close(enlarged, ndimage.map_coordinates(blocks, places, order=1, mode="grid-wrap"), 1e-5)


def test_quick_lengths_are_scipys():
    assert all(quick_length(n) == fft.next_fast_len(n, real=True) for n in range(1, 1100))


@pytest.fixture(scope="module")
def rolling():
    """Hills of phase that are several probes wide."""

    def hills(rng, shape):
        return kinds.tissue(rng, shape) * np.exp(0.5j * kinds.smooth_noise(rng, shape, 16))

    return kinds.measured(
        np.random.default_rng(0), kinds.focused((48, 48)), 6 * fermat(400), hills, photons=1e7
    )


def test_the_smooth_phase_arrives_sooner(rolling, monkeypatch):
    options = {"probe": rolling.truth.probe, "init": "flat", "passes": 4, "threads": 1}
    with_step = rolling.error(reconstruct(rolling.scan, **options))
    monkeypatch.setattr(refinement, "with_smooth_step", lambda engine, _, __, *rest: engine(*rest))
    assert with_step < rolling.error(reconstruct(rolling.scan, **options)) / 4


def test_it_does_not_swing_up_with_the_momentum():
    """A beam in focus makes the frames most sensitive to a deflection."""
    probe = kinds.focused((48, 48), 0.06, (0, 0))
    case = kinds.measured(np.random.default_rng(0), probe, 2.5 * fermat(400), photons=1e7)
    run = Reconstruction(case.scan, probe=case.truth.probe, passes=1000, threads=1)
    errors = [case.error(result) for result, _ in zip(run, range(16), strict=False)]
    assert max(errors[8:]) < 1.3 * min(errors[:8])


def test_a_large_scan_takes_fewer_passes_to_nearly_the_same_image_and_resumes(rolling, monkeypatch, tmp_path):
    cases = (kinds.plain(np.random.default_rng(0), count=300), rolling)
    thorough = [reconstruct(case.scan, threads=1) for case in cases]
    monkeypatch.setattr(state, "LARGE_SCAN", 0)
    for case, slow, most in zip(cases, thorough, (1.15, 1.4), strict=True):  # the second's probe is slow
        run = Reconstruction(case.scan, threads=1)
        states, hurried = list(run), run.result()
        assert len(hurried.misfit) < len(slow.misfit) and case.error(hurried) < most * case.error(slow)
    for stopped in (states[2], states[-3]):
        stopped.save(tmp_path / "r.h5")
        assert_close(
            reconstruct(rolling.scan, output=tmp_path / "r.h5", resume=True, threads=1).object,
            hurried.object,
            1e-4,
        )


@pytest.mark.parametrize("options", [{"engine": "epie"}, {"frame_scale": True}], ids=str)
def test_a_run_without_the_smooth_step_is_not_hurried(options, monkeypatch):
    scan = kinds.plain(np.random.default_rng(0), count=300).scan
    small = reconstruct(scan, threads=1, regularise=0, **options)
    monkeypatch.setattr(state, "LARGE_SCAN", 0)
    large = reconstruct(scan, threads=1, regularise=0, **options)
    assert large.progress["schedule"]["last_step"] == small.progress["schedule"]["last_step"]
    assert abs(len(large.misfit) - len(small.misfit)) <= 2


@pytest.mark.parametrize(("photons", "unit"), [(1e3, 1), (1e5, 1), (1e7, 1), (1e5, 1e-4)])
def test_the_misfit_that_counting_leaves(photons, unit):
    """A run must not hurry because its frames are dark, or in another unit."""
    probe = kinds.focused((64, 64), 0.08)
    case = kinds.measured(np.random.default_rng(0), probe, 4 * fermat(60), photons=photons)
    truth, counts = case.truth, case.scan.frames.read()
    expected = [intensity(case.scan.geometry, truth.object, truth.probe, at) for at in truth.positions_px]
    misfit = ((np.sqrt(expected) - np.sqrt(counts)) ** 2).sum() / counts.sum()
    found = Measurements(case.with_frames(unit * counts).scan).statistics.counting_misfit
    assert 0.4 * misfit < found < 1.2 * misfit


def test_a_mask_does_not_make_the_frames_look_smooth(rolling):
    def roughness(mask):
        run = Reconstruction(replace(rolling.scan, mask=mask), probe=rolling.truth.probe, threads=1)._run
        return roughness_of(sampled_amplitudes(run.operator))

    whole, rows = roughness(None), np.indices((48, 48))[0]
    assert roughness(np.random.default_rng(0).random((48, 48)) < 0.5) == pytest.approx(whole, rel=0.3)
    assert roughness(rows % 2 == 0) == pytest.approx((1, whole[1]), rel=0.3)
