"""Corrections as frames stream, against plain NumPy."""

import numpy as np
import pytest
import tifffile
from format_files import OPTICS, write_hdf5
from numpy.testing import assert_allclose, assert_array_equal

from ptychonb.formats import load
from ptychonb.scan.frames import is_valid

COUNTS = np.random.default_rng(0).integers(0, 50, (25, 20, 30)).astype("u2")


@pytest.fixture
def scan_of(tmp_path):
    def open_frames(stack=COUNTS, **options):
        np.save(tmp_path / "frames.npy", stack)
        return load(tmp_path / "frames.npy", **OPTICS | {"scan_shape": 5, "step": "50nm"} | options)

    return open_frames


def test_a_dark_level_above_unsigned_counts_does_not_wrap(scan_of, tmp_path):
    tifffile.imwrite(tmp_path / "dark.tif", np.full((2, 20, 30), [[[10]], [[30]]], "u2"))
    expected = np.where(COUNTS >= 23, COUNTS - 20.0, 0)
    for dark in (20, "20", tmp_path / "dark.tif"):
        assert_array_equal(scan_of(dark=dark, dark_threshold=3).frames.read(), expected)


@pytest.mark.parametrize(
    "options", [{"dark": 5}, {"amplitudes": True}, {"bin": 2}, {"saturation": 99}, {"orientation": 7}]
)
@pytest.mark.parametrize(("dtype", "bad"), [("u2", 65535), ("i4", -1), ("f4", np.nan), ("f8", np.inf)])
def test_invalid_readings_stay_invalid(scan_of, options, dtype, bad):
    frames = COUNTS.astype(dtype)
    frames[3, 4, 5] = bad
    assert (~is_valid(scan_of(frames, **options).frames.read())).sum() == 1


def test_saturation_level(scan_of):
    assert_array_equal(is_valid(scan_of(saturation=40).frames.read()), COUNTS < 40)


def test_gain_is_kept_apart_from_the_counts(scan_of, tmp_path):
    gain = np.linspace(0.8, 1.2, 600).reshape(20, 30)
    path = write_hdf5(tmp_path / "maps.h5", {"gain": gain, "bad": gain > 1.1})
    scan = scan_of(gain=f"{path}:gain", mask=f"{path}:bad")
    assert_array_equal(scan.frames.read(), COUNTS)
    assert_allclose(scan.gain, gain, rtol=1e-6)
    assert_array_equal(scan.mask, gain > 1.1)


@pytest.mark.parametrize(("crop", "binning"), [(8, 1), (7, 1), (None, 1), (9, 3)])
def test_cropping_puts_the_beam_in_the_middle(scan_of, crop, binning):
    frames = np.ones_like(COUNTS)
    frames[:, 6, 21], frames[:, 15, 2] = 1000, 60000
    options = {"crop": crop, "center": None if crop else "6,21", "bin": binning}
    frame = scan_of(frames, mask=frames[0] == 60000, **options).frames.read()[0]
    assert frame.shape == ((crop // binning,) * 2 if crop else (12, 18))
    assert frame[frame.shape[0] // 2, frame.shape[1] // 2] == 999 + binning**2


def test_the_dark_frame_is_cropped_with_the_frames(scan_of):
    scan = scan_of(dark=COUNTS[0], crop="4,6", center="5,20")
    assert_array_equal(scan.frames.read(), np.maximum(COUNTS - 1.0 * COUNTS[0], 0)[:, 3:7, 17:23])


def test_binning_sums_counts_and_keeps_the_pixel_size(scan_of):
    mask = np.zeros((20, 30), bool)
    mask[3, 5] = True
    scan = scan_of(bin=2, mask=mask, gain=np.full((20, 30), 0.5))
    assert_array_equal(scan.frames.read(), COUNTS.reshape(25, 10, 2, 15, 2).sum(axis=(2, 4)))
    assert np.argwhere(scan.mask).tolist() == [[1, 2]]
    assert_allclose(scan.gain, 0.5)
    assert_allclose(scan.pixel_size_m, scan_of().pixel_size_m)


def test_transposing_takes_the_mask_and_the_pitch_along(scan_of):
    scan = scan_of(orientation=6, mask=COUNTS[0] > 40, detector_pixel=(1e-4, 2e-4))
    assert_array_equal(scan.frames.read(), COUNTS.swapaxes(1, 2)[:, ::-1])
    assert_array_equal(scan.mask, scan.frames.read()[0] > 40)
    assert scan.geometry.detector_pixel_m == (2e-4, 1e-4)


def test_selected_frames_keep_their_positions(scan_of):
    kept = np.delete(np.arange(25), [3, 4, 20])
    for frames in (":3,5:20,-4:", kept, np.isin(np.arange(25), kept)):
        scan = scan_of(frames=frames)
        assert_array_equal(scan.frames.read(), COUNTS[kept])
        assert_array_equal(scan.positions_m, scan_of().positions_m[kept])


@pytest.mark.parametrize("hot", [np.s_[2, 3], np.s_[16:18, 1:3], np.s_[:, 2]])
def test_hot_pixels_do_not_move_the_crop(scan_of, hot):
    rows, cols = np.indices(COUNTS.shape[1:])
    beam = 100 * np.exp(-((rows - 11) ** 2 + (cols - 20) ** 2) / 6)
    frames = np.random.default_rng(0).poisson(beam + 0.3, COUNTS.shape).astype(np.uint16)
    frames[:, *hot] = 5000
    assert_array_equal(scan_of(frames, crop=8).frames.read(), frames[:, 7:15, 16:24])


def test_a_beam_of_one_pixel_amid_noise_is_not_taken_for_a_hot_one(scan_of):
    frames = np.random.default_rng(0).poisson(20, COUNTS.shape).astype(np.uint16)
    frames[:, 6, 21] = 20000
    assert_array_equal(scan_of(frames, crop=8).frames.read(), frames[:, 2:10, 17:25])
