"""Faults are found and set aside, and real features are not."""

from dataclasses import replace

import kinds
import numpy as np
import pytest
from reference import assert_close

from ptychonb import Result, Scan, reconstruct
from ptychonb.cli import main
from ptychonb.formats.cxi import write_cxi
from ptychonb.kernels import statistics as sums
from ptychonb.scan.exclusions import Exclusions
from ptychonb.scan.inspection import Inspection
from ptychonb.scan.measurements import Measurements
from ptychonb.scan.screening import screen
from ptychonb.scan.widening import padded
from ptychonb.simulation import NEAR_FIELD, simulate
from ptychonb.simulation.patterns import fermat, raster


@pytest.fixture(scope="module")
def case():
    return kinds.plain(np.random.default_rng(0))


@pytest.fixture
def frames(case):
    return case.scan.frames.read()


def screened(case, frames, **more):
    screen(data := Measurements(replace(case.scan, frames=frames), **more))
    return data


@pytest.mark.kernels
@pytest.mark.parametrize("dtype", ["u1", "i2", "u4", "f4"])
def test_the_statistics_are_numpy_s(case, dtype):
    frames = np.random.default_rng(0).integers(0, 90, (120, 11, 19)).astype(dtype)
    mask = np.random.default_rng(1).random((11, 19)) < 0.1
    found = Measurements(replace(case.scan, frames=frames[:, :, ::-1][:, :, ::-1], mask=mask)).statistics
    y = frames * ~mask * 1.0
    assert_close(
        found.centres_px, np.einsum("nrc,arc->na", y, np.indices(mask.shape)) / y.sum((1, 2))[:, None]
    )
    assert_close(found.pixels[-8:], -np.sort(-y, axis=0)[:8])
    assert found.one_count == 1 and found.threshold == 0


@pytest.mark.kernels
@pytest.mark.parametrize("lowest", [0.0, -3.0])
def test_dark_negative_and_invalid_readings_are_counted_as_by_numpy(case, lowest):
    rng = np.random.default_rng(0)
    frames = rng.choice([0, 1, 5, -2, -9, np.nan, np.inf], (120, 11, 19), p=[0.94, *[0.01] * 6]).astype("f4")
    frames[:, 3], frames[:, 4, 5] = rng.integers(2, 9, (120, 19)), 0
    mask, exclusions = rng.random((11, 19)) < 0.1, Exclusions(frames=np.array([7]), lowest=lowest)
    found = Measurements(replace(case.scan, frames=frames, mask=mask), exclusions=exclusions).statistics
    is_open = ~mask & (np.arange(120) != 7)[:, None, None]
    valid = is_open & (frames >= lowest) & np.isfinite(frames)
    y = np.where(valid, np.maximum(frames, 0), 0)
    assert found.invalid == (is_open & ~valid).sum()
    assert_close(found.frame_means, y.sum((1, 2)) / np.maximum(valid.sum((1, 2)), 1))
    for image, wanted in (
        (sums.COUNT, valid.sum(axis=0)),
        (sums.LIT, (y > 0).sum(axis=0)),
        (sums.LOWEST, frames.min(axis=0, where=valid, initial=sums.NONE_YET)),
        (sums.FAINTEST, y.min(axis=0, where=y > 0, initial=sums.NONE_YET)),
    ):
        np.testing.assert_allclose(found.pixels[image], wanted, rtol=1e-6)


@pytest.mark.parametrize("kind", kinds.ORDINARY[:4] + kinds.ORDINARY[6:], ids=lambda kind: kind.__name__)
def test_a_clean_scan_loses_nothing(kind):
    case = kind(np.random.default_rng(1))
    assert screened(case, case.scan.frames).exclusions.reasons == ()


@pytest.mark.parametrize("probe", ["zone-plate", "airy", "gaussian", "speckle"])
@pytest.mark.parametrize(
    "settings",
    [
        {"poisson": False},
        {"photons": 300},
        {"absorption": 1, "object": "siemens-star"},
        {"geometry": NEAR_FIELD},
    ],
    ids=str,
)
def test_nor_does_any_simulated_one(probe, settings):
    screen(data := Measurements(simulate(probe=probe, frame_shape=32, frames=60, **settings).scan))
    assert data.exclusions.reasons == ()


@pytest.mark.parametrize("photons", [1e4, 1e5, 1e6])
def test_the_zeros_between_a_pinholes_rings_are_not_dead_pixels(photons):
    pinhole = np.clip(11.5 - np.hypot(*np.indices((64, 64)) - 32), 0, 1) + 0j
    case = kinds.measured(np.random.default_rng(0), pinhole, 4 * fermat(150), kinds.weak, photons=photons)
    frames = case.scan.frames.read()
    frames[:, 34, 35] = 0
    assert np.argwhere(screened(case, frames).exclusions.pixels).tolist() == [[34, 35]]


def test_the_dark_around_a_beam_with_no_sample_is_no_gap_but_padding_is(case):
    disc = 100.0 * (np.hypot(*np.indices((32, 32)) - 16) < 8)
    frames = np.random.default_rng(0).poisson(disc, (len(case.scan), 32, 32))
    frames = padded(frames, margin_px := np.subtract(case.scan.frame_shape, 32) // 2)
    assert screened(case, frames).exclusions.reasons == ()
    frames += padded(np.random.default_rng(1).poisson(100, (len(case.scan), 32, 32)), margin_px)
    assert np.array_equal(screened(case, frames).exclusions.pixels, frames[0] == 0)


def test_a_sharp_direct_beam_and_bragg_spots_are_no_faults(case, frames):
    rng, (rows, cols) = np.random.default_rng(0), np.indices(frames.shape[1:])
    frames[:, 24, 24] += rng.poisson(1e6, 120)
    on_grain = np.exp(-((case.truth.positions_px - case.truth.positions_px[7]) ** 2).sum(axis=1) / 20)
    frames += rng.poisson(5e4 * on_grain[:, None, None] * np.exp(-((rows - 5) ** 2 + (cols - 40) ** 2)))
    frames[:, 42, 6] += rng.poisson(1e4 * rng.random(120))
    assert screened(case, frames).exclusions.reasons == ()


@pytest.mark.parametrize("value", [0, 2.0**32, 65534, 1])
def test_a_gap_is_found_whatever_it_holds(case, frames, value):
    gap = np.zeros((48, 48), bool)
    gap[27:30] = gap[:, 11:13] = True
    frames[:, gap] = value
    assert np.array_equal(screened(case, frames).exclusions.pixels, gap)


def test_a_short_scan_loses_only_the_pixel_that_is_stuck(case, frames):
    frames = np.random.default_rng(0).poisson(1.5, (16, 48, 48)) + frames[:16]
    frames[:, 0, 47] = 77
    screen(data := Measurements(replace(case.scan.select(slice(16)), frames=frames)))
    assert np.argwhere(data.exclusions.pixels).tolist() == [[0, 47]]


def test_hot_dead_and_stuck_pixels_and_cosmic_rays(case, frames):
    rng = np.random.default_rng(0)
    frames[:, 3, 5:7] += rng.poisson(2e4, (120, 2))
    frames[:, 20, 22], frames[:, 0, 47] = 0, 77
    rays = (rng.integers(0, 120, 30), *rng.integers(8, 40, (2, 30)))
    frames[rays] = 3e5
    data = screened(case, frames)
    assert np.argwhere(data.exclusions.pixels).tolist() == [[0, 47], [3, 5], [3, 6], [20, 22]]
    assert not data.is_valid(frames)[rays].any() and data.statistics.invalid <= 30


@pytest.mark.parametrize("dtype", ["u2", "i4", "u4"])
def test_saturated_readings_stay_out_beside_a_cosmic_ray(case, frames, dtype):
    frames = frames.astype(dtype)
    frames[7, 2, 3], frames[::3, 24, 5] = 60_000, np.iinfo(dtype).max
    data = screened(case, frames)
    assert np.array_equal(data.is_valid(frames), frames < 60_000) and not len(data.exclusions.frames)
    assert data.statistics.total == frames[frames < 60_000].sum()


def test_a_clipping_level_that_single_precision_cannot_hold(case, frames):
    level = 2**25 + 3
    frames = np.minimum((frames * (level / np.percentile(frames, 99))).astype("u4"), level)
    assert np.array_equal(screened(case, frames).is_valid(frames), frames < level)


def test_frames_that_are_left_out_do_not_lower_the_mean_counts(case, frames):
    usual = np.delete(frames, lost := [10, 20, 30, 60, 61], axis=0).mean(dtype=float)
    frames[lost] = 0
    inspection = Inspection.of(replace(case.scan, frames=frames))
    assert inspection.statistics.mean_reading == pytest.approx(usual)
    assert dict(inspection.facts())["counts"] == f"{usual * 48**2:.3g} a frame, {usual:.3g} a pixel"


@pytest.mark.parametrize("dark", [0, 30])
def test_clipped_readings(case, frames, dark):
    level = np.percentile(frames, 99).round()
    is_clipped, darks = frames >= level, np.random.default_rng(0).integers(0, dark + 1, (48, 48))
    frames = np.maximum(np.minimum(frames, level) - darks, 0).astype("f4")
    valid = screened(case, frames).is_valid(frames)
    assert valid[is_clipped].mean() < 0.02 and valid[~is_clipped].mean() > 0.995


@pytest.mark.parametrize("memory_bytes", [1e8, 2e5])
@pytest.mark.parametrize("offset", [0, 200])
def test_frames_with_no_beam_or_with_garbage(case, frames, offset, memory_bytes):
    rng = np.random.default_rng(0)
    frames[40:46], frames[90] = (
        rng.poisson(0.01, (6, 48, 48)),
        rng.permutation(frames[90].ravel()).reshape(48, 48),
    )
    frames[3] = rng.integers(0, 60000, (48, 48))
    data = screened(case, (frames + offset).astype("f8"), memory_bytes=memory_bytes)
    assert data.exclusions.frames.tolist() == [3, 40, 41, 42, 43, 44, 45, 90]
    assert len(data.exclusions.reasons) == 1


def test_a_few_wrong_exposures_do_not_spoil_a_weak_object():
    case = kinds.plain(np.random.default_rng(0), make_object=kinds.weak)
    frames = case.scan.frames.read().astype(float)
    frames[[5, 30, 31, 70]] *= np.reshape([0.3, 2, 0.7, 1.2], (4, 1, 1))
    result = reconstruct(case.with_frames(frames).scan, threads=1)
    assert result.left_out_frames.tolist() == [5, 30, 31, 70]
    assert case.error(result) < 0.02 and result.verdict["image"] == "good"
    assert reconstruct(case.with_frames(frames).scan, frame_scale=True, passes=1).left_out_frames is None


def test_a_wrong_exposure_is_found_beside_a_dark_part_but_a_frame_beside_the_scan_is_none():
    def film(rng, shape):
        return np.interp(np.indices(shape)[1], (40, 60, 90, 100), (0.8, 0.3, 0.3, 1)) + 0j

    path_px = np.vstack([3 * raster(20, 20) - 3 * raster(20, 20).min(axis=0), (30, 120)])
    case = kinds.measured(np.random.default_rng(0), kinds.focused((32, 32), 0.2, (12, 12)), path_px, film)
    frames = case.scan.frames.read().astype(float)
    frames[102] *= 0.6
    assert screened(case, frames).exclusions.frames.tolist() == [102]


def test_a_speck_that_dims_one_frame_is_no_wrong_exposure_and_nor_is_a_flicker(case, frames):
    def speck(rng, shape):
        return 0.05 + (np.hypot(*(np.indices(shape) - np.array(shape)[:, None, None] // 2)) > 2) + 0j

    rng = np.random.default_rng(0)
    dimmed = kinds.measured(rng, kinds.focused((48, 48), width_px=(8, 8)), 9 * raster(9, 9), speck)
    totals = np.sort((readings := dimmed.scan.frames.read()).sum(axis=(1, 2)))
    assert totals[0] < 0.9 * totals[1] and not screened(dimmed, readings).exclusions.reasons
    assert not screened(case, frames * rng.uniform(0.7, 1.3, (len(frames), 1, 1))).exclusions.reasons


def test_read_noise_about_zero_is_data_but_a_flag_is_not(case, frames):
    noisy = frames + np.random.default_rng(0).normal(0, 3, frames.shape).astype("f4")
    noisy[5, 6, 7] = -9999
    assert screened(case, noisy).statistics.invalid == 1
    frames[np.random.default_rng(0).random(frames.shape) < 0.01] = -1
    assert screened(case, frames).statistics.invalid == (frames < 0).sum()


def test_a_run_says_and_stores_what_it_set_aside_and_its_image_is_right(case, frames, tmp_path, capsys):
    frames[:, 4, 4], frames[17], frames[30, 9, 9] = 6e4, 0, 1e6
    faulty = case.with_frames(frames)
    write_cxi(path := tmp_path / "scan.cxi", faulty.scan)
    for command in (["info"], ["reconstruct", "-o", str(tmp_path / "r.h5"), "--threads=1", "--frame-scale"]):
        assert main([*command, str(path)]) == 0
        said = capsys.readouterr().err
        assert all(words in said for words in ("1 pixel stuck", "1 frame with no beam", "(17)", "cosmic"))
    result = Result.load(tmp_path / "r.h5")
    assert np.argwhere(result.mask).tolist() == [[4, 4]] and result.left_out_frames.tolist() == [17]
    assert len(result.positions_px) == 120 and case.error(result) < 0.01
    unscreened = reconstruct(faulty.scan, screen=False, passes=12, threads=1)
    assert unscreened.mask is None and case.error(unscreened) > 0.05


def test_sixteen_bright_frames_show_a_dead_pixel(case, frames):
    frames[:, 20, 22] = 0
    screen(data := Measurements(replace(case.scan.select(slice(16)), frames=frames[:16])))
    assert np.argwhere(data.exclusions.pixels).tolist() == [[20, 22]]


def test_a_hot_pixel_s_noise_does_not_hide_it_in_a_very_long_scan(case):
    rng, count = np.random.default_rng(0), 400_000
    frames = (rng.integers(0, 100, (count, 12, 12), np.uint8) == 0).astype(np.uint8)
    frames[:, 2, 3] = rng.poisson(100, count)
    screen(data := Measurements(Scan(frames, rng.random((count, 2)) * 1e-6, case.scan.geometry)))
    assert np.argwhere(data.exclusions.pixels).tolist() == [[2, 3]]
