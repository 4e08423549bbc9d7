"""Files that the field's programs and detectors wrote, against what those programs read from them."""

import runpy
import shutil

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ptychonb import load, reconstruct
from ptychonb.cli import main
from ptychonb.metrics import error_against_truth

ELECTRONS = {"voltage": "300kV"}
LENS = ELECTRONS | {"angular_pixel": "1mrad"}
WAVELENGTH_300KV_M = 1.96875e-12
CUBE = "datacube_root/datacube/data"


@pytest.fixture(scope="module")
def real(data):
    if not (folder := data / "formats" / "real").is_dir():
        pytest.skip(f"there is no {folder}")
    return folder


@pytest.fixture(scope="module")
def make_truth(real):
    return runpy.run_path(real / "truth.py")["make"]


def assert_raster(scan, shape, step_m):
    assert_allclose(scan.positions_m, np.argwhere(np.ones(shape)) * step_m, rtol=1e-4)


def second_sum(scan):
    return scan.frames.read(1, 2).sum(dtype=float)


@pytest.mark.parametrize(
    ("name", "raw", "shape", "step_m", "rows"),
    [
        ("EMPAD_v1.2.2_x32_y64_size0.8", "scan_x32_y64", (64, 32), 27.613e-9, 130),
        ("map4x4", "scan_x4_y4", (4, 4), 1.1415857e-6, 130),
        ("map128x128_version1.2.0", "scan_x128_y128", (128, 128), 0.1005495e-9, 130),
        ("search_mode_edited", "scan_x64_y64", (64, 64), 2 * 0.1005495e-9, 130),
        ("map4x4", "scan_x4_y4", (4, 4), 1.1415857e-6, 128),
    ],
)
def test_empad(real, tmp_path, caplog, name, raw, shape, step_m, rows):
    xml, raw = shutil.copy(real / "empad" / f"{name}.xml", tmp_path), tmp_path / f"{raw}.raw"
    with raw.open("wb") as stream:
        stream.truncate(np.prod(shape) * rows * 128 * 4)
    for path in (xml, raw):
        scan = load(path, angular_pixel="10urad")
        assert_raster(scan, shape, step_m)
        assert_allclose(scan.geometry.wavelength_m, WAVELENGTH_300KV_M, rtol=1e-5)
    assert ("scan_rotation of -0.0996583 is not applied" in caplog.text) == (shape[0] == shape[1] > 4)
    raw.unlink()


@pytest.mark.parametrize("name", ["test_00_master.h5", "test_00.h5"])
def test_arina(real, name):
    scan = load(real / "arina" / name)
    assert_raster(scan, (4, 4), 0.13915e-9)
    assert_allclose([scan.geometry.wavelength_m, scan.geometry.distance_m], [WAVELENGTH_300KV_M, 0.115], 1e-5)


def test_ptylab_from_matlab_has_its_frames_along_its_probe_and_positions(real):
    scan = load(path := real / "ptylab_matlab/with_encoder.mat")
    with h5py.File(path) as file:
        assert_array_equal(scan.frames.read(), file["ptychogram"][()].swapaxes(1, 2))
        assert_array_equal(scan.positions_m, file["encoder"][()].T)
    assert reconstruct(scan, probe=path, passes=300, threads=1).misfit[-1] < 1e-10


@pytest.mark.parametrize("own_positions", [False, True])
def test_ptychodus(real, own_positions):
    def opened(name):
        positions_m = np.load(real / "ptychodus" / name / "own_positions_m.npy")
        scan = load(
            real / "ptychodus" / name / "diffraction.h5", positions=positions_m if own_positions else None
        )
        assert_allclose(scan.positions_m, positions_m, atol=1e-15)
        assert_allclose(scan.geometry.wavelength_m, 1.239842e-10, rtol=1e-6)
        return scan

    far, near = opened("far"), opened("near").geometry
    assert (far.geometry.propagation, far.geometry.distance_m, second_sum(far)) == ("far", 2, 199636)
    assert_allclose(far.pixel_size_m, 50e-9)
    assert (near.propagation, near.distance_m, near.focus_distance_m) == ("near", 1, 0.002)
    assert_allclose(near.detector_pixel_m, 50.1e-6)


def test_fold_slice(real):
    scan = load(real / "fold_slice/data_roi0_dp.hdf5")
    assert_allclose([scan.geometry.wavelength_m, *scan.pixel_size_m], [1.23984e-10, 51.66e-9, 51.66e-9])
    assert second_sum(scan) == 198434


@pytest.mark.parametrize(
    ("invert", "bad"), [(None, 198_990), (True, 198_990), (False, 1679 * 1475 - 198_990)]
)
def test_fold_slice_marks_the_good_pixels(real, tmp_path, caplog, invert, bad):
    np.save(tmp_path / "a.npy", np.ones((1, 1679, 1475), "u1"))
    mask = real / "fold_slice/binary_mask_6.2keV.mat"
    assert (
        load(tmp_path / "a.npy", **LENS, positions=[[0, 0]], mask=mask, invert_mask=invert).mask.sum() == bad
    )
    assert ("92%" in caplog.text) == (invert is None)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("emd/hyperspy.emd", ELECTRONS),
        ("emd/p4_two.h5", ELECTRONS | {"dataset": CUBE}),
        ("emd/p4_flip.h5", ELECTRONS),
        ("hyperspy/hs.hspy", {}),
        ("hyperspy/hs.zspy", {}),
    ],
)
def test_calibrated_cubes(real, make_truth, name, options):
    scan = load(real / name, **options)
    assert_array_equal(scan.frames.read(), make_truth()["frames"])
    assert_raster(scan, (9, 13), 0.2e-9)
    assert_allclose(
        [*scan.pixel_size_m, scan.geometry.wavelength_m], [4e-11, 4e-11, WAVELENGTH_300KV_M], 1e-5
    )


def test_a_binned_cube_has_its_own_calibration(real):
    scan = load(real / "emd/p4_two.h5", dataset="datacube_root/datacube/binned", **ELECTRONS)
    assert scan.frame_shape == (32, 32)
    assert_allclose(scan.pixel_size_m, 4e-11)


@pytest.mark.parametrize(
    ("name", "options", "jitter"),
    [
        ("emd/hyperspy.emd", ELECTRONS, 0),
        ("emd/p4_two.h5", ELECTRONS | {"dataset": CUBE}, 0),
        ("emd/p4_flip.h5", ELECTRONS, 0),
        ("hyperspy/hs.hspy", {}, 0),
        ("hyperspy/hs.zspy", {}, 0),
        ("fold_slice/data_roi0_dp.hdf5", {}, 1),
        ("other/pynx.cxi", {}, 1),
        ("ptychodus/far/diffraction.h5", {}, 1),
        ("ptychodus/near/diffraction.h5", {}, 1),
    ],
)
def test_scans_of_a_known_object_reconstruct_to_it(real, make_truth, name, options, jitter):
    truth = make_truth(jitter=jitter)
    probe = (real / name).with_name("product.h5") if "near" in name else None  # or it takes 300 passes
    result = reconstruct(load(real / name, **options), probe=probe, threads=1)
    assert error_against_truth(result, truth["obj"], truth["pos"]) < 1e-3


def test_prismatic(real):
    scan = load(real / "emd/Si100_4D.emd")
    assert_raster(scan, (11, 11), 0.5e-9)
    assert_allclose(1 / (scan.pixel_size_m * (8, 8)), 0.184162e9, rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "shape", "dtype", "total", "step_m"),
    [
        ("merlin/001*.mib", (2, 4, 256, 256), "uint8", 449671, None),
        ("merlin/003*.hdr", (2, 4, 64, 256), "uint16", 10, None),
        ("other/test1.blo", (3, 2, 144, 144), "uint8", 867000, 12.8e-9),
        ("other/*_movie.mrc", (4, 8, 4, 8), "uint16", 32, (0.2e-9, 0.1e-9)),
    ],
)
def test_rasters_of_detectors(real, name, shape, dtype, total, step_m):
    scan = load(next(real.glob(name)), **{} if step_m else LENS | {"step": "1nm"})
    assert (scan.frame_shape, scan.frames.dtype, second_sum(scan)) == (shape[2:], dtype, total)
    assert_raster(scan, shape[:2], step_m or 1e-9)


def test_merlin_counts_its_rows_from_the_bottom(real):
    frames = load(next(real.glob("merlin/003*.mib")), **LENS, step="1nm").frames.read()
    assert np.unravel_index(frames.sum(axis=0).argmax(), frames.shape[1:]) == (63 - 39, 52)  # the hot pixel


@pytest.mark.parametrize(
    ("name", "shape", "dtype", "total"),
    [("dm/*.dm4", (66, 65, 64), "int16", 131040), ("dm/*.dm3", (3, 2, 16), "uint32", 19603178)],
)
def test_digital_micrograph(real, name, shape, dtype, total):
    scan = load(next(real.glob(name)), **LENS, scan_shape=(1, shape[0]), step="1nm")
    assert (scan.frames.shape, scan.frames.dtype, second_sum(scan)) == (shape, dtype, total)


@pytest.mark.parametrize("kind", ["edf", "png", "bmp"])
def test_folders(real, make_truth, kind):
    frames = make_truth()["frames"][:6]
    scan = load(real / "folders" / kind, **LENS, scan_shape=(2, 3), step="1nm")
    assert_array_equal(scan.frames.read(), np.minimum(frames // 4, 255) if kind == "bmp" else frames)


def test_our_ptyd_is_laid_out_like_ptypy_s_own(data, tmp_path):
    theirs = data / "formats/siemens_star_centre.ptyd"
    assert main(["convert", str(theirs), "--frames", ":10", "-o", str(tmp_path / "a.ptyd")]) == 0
    with h5py.File(theirs) as expected, h5py.File(tmp_path / "a.ptyd") as ours:
        for name in ("data", "positions", "indices", "weights"):
            assert_array_equal(ours["chunks/0"][name], expected["chunks/0"][name])
        for name in expected["meta"].keys() - {"label", "num_frames"}:
            assert_allclose(ours["meta"][name], expected["meta"][name])
            assert ours["meta"][name].attrs["type"] == expected["meta"][name].attrs["type"]
