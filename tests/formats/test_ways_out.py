"""Results and scans for other programs, held to those programs' conventions."""

from dataclasses import replace

import h5py
import numpy as np
import tifffile
from format_files import (
    CXI,
    DET,
    DISTANCE,
    FRAMES,
    PHASE,
    PITCH,
    PIXEL,
    POSITIONS,
    PROBE,
    WAVELENGTH,
    write_hdf5,
)
from numpy.testing import assert_allclose, assert_array_equal

from ptychonb import Geometry, Result, load
from ptychonb.cli import main

CORNERS_PX = np.round(POSITIONS / PIXEL)
TRUTH = Result(
    object=np.exp(1j * PHASE),
    probe=PROBE[None],
    positions_px=CORNERS_PX,
    initial_positions_px=CORNERS_PX,
    pixel_size_m=np.full(2, PIXEL),
    misfit=np.array([0.1]),
    geometry=Geometry(WAVELENGTH, DISTANCE, PITCH),
)


def exported(folder, *arguments, result=TRUTH):
    result.save(folder / "r.h5")
    return main(["export", str(folder / "r.h5"), *arguments])


def assert_predicts_the_frames(obj, probe, corners_px):
    assert_allclose(corners_px, np.round(corners_px), atol=1e-9)
    waves = [probe * obj[r : r + 128, c : c + 128] for r, c in np.round(corners_px).astype(int)]
    assert_allclose(
        np.fft.fftshift(np.abs(np.fft.fft2(waves, norm="ortho")) ** 2, (1, 2)), FRAMES, 1e-5, 0.51
    )


def test_a_product_for_ptychodus(tmp_path):
    assert exported(tmp_path, "--to", "ptychodus") == 0
    with h5py.File(product := tmp_path / "r_ptychodus.h5") as file:
        obj, probe = file["object"][0], file["probe"][0, 0]
        middles_m = np.c_[file["probe_position_y_m"], file["probe_position_x_m"]]
    assert_predicts_the_frames(obj, probe, middles_m / PIXEL + (np.array(obj.shape) - 1) / 2 - 127 / 2)
    scan = load(write_hdf5(tmp_path / "frames.h5", {"patterns": FRAMES}), positions=product)
    assert_allclose([scan.geometry.wavelength_m, *scan.pixel_size_m], [WAVELENGTH, PIXEL, PIXEL])


def test_a_start_for_ptylab_lies_under_the_converted_scan(tmp_path):
    scan = tmp_path / "scan.hdf5"
    assert main(["convert", str(write_hdf5(tmp_path / "a.cxi", CXI)), "--to", "ptylab", "-o", str(scan)]) == 0
    assert exported(tmp_path, "--to", "ptylab") == 0
    assert_array_equal(load(scan).frames.read(), FRAMES)
    with h5py.File(tmp_path / "r_ptylab.hdf5") as file, h5py.File(scan) as data:
        side = 4 * 9 + 2 * 128
        assert (file["object"].shape, file["probe"].shape) == (
            (1, 1, 1, 1, side, side),
            (1, 1, 1, 1, 128, 128),
        )
        corners_px = data["encoder"][()] / file["dxp"][()] + side // 2 - 64
        assert_predicts_the_frames(file["object"][0, 0, 0, 0], file["probe"][0, 0, 0, 0], corners_px)


def test_images_for_hyperspy_have_their_scale(tmp_path):
    result = replace(TRUTH, pixel_size_m=np.array([2e-6, 3e-6]))
    assert (
        exported(tmp_path, "--to", "hyperspy", "--raw", result=result)
        == exported(tmp_path, result=result)
        == 0
    )
    with h5py.File(tmp_path / "r_phase.hspy") as file:
        assert_allclose(file["Experiments/phase/data"], PHASE, atol=1e-6)
        axes = [file[f"Experiments/phase/axis-{k}"].attrs for k in range(2)]
        assert [(round(axis["scale"], 9), axis["units"]) for axis in axes] == [(2, "µm"), (3, "µm")]
    with tifffile.TiffFile(tmp_path / "r_phase.tif") as file:
        assert file.imagej_metadata["unit"] == "micron"


def test_an_export_spares_a_scan_of_its_name_and_refuses_what_does_not_fit(tmp_path, capsys):
    scan = write_hdf5(tmp_path / "scan.h5", CXI)
    assert exported(tmp_path, "--to", "ptychodus", "-o", str(scan)) == 0
    assert_array_equal(load(tmp_path / "scan.h5.bak").frames.read(), FRAMES)
    assert exported(tmp_path, "--to", "ptylab", result=replace(TRUTH, probe=PROBE[None, 1:])) == 2
    assert "square frames" in capsys.readouterr().err
    assert not list(tmp_path.glob("*ptylab*"))


def test_a_scan_for_ptypy_keeps_its_mask_and_invalid_readings(tmp_path):
    frames = FRAMES.copy()
    frames[3, 5, 6] = 2**32 - 1
    path = write_hdf5(
        tmp_path / "a.cxi", CXI | {f"{DET}/data": frames, f"{DET}/mask": np.eye(128, dtype="u4")}
    )
    assert main(["convert", str(path), "-o", str(tmp_path / "a.ptyd")]) == 0
    scan = load(tmp_path / "a.ptyd")
    assert_array_equal(scan.mask, np.eye(128))
    assert np.argwhere(np.isnan(scan.frames.read()) & ~scan.mask).tolist() == [[3, 5, 6]]
    assert_allclose(scan.positions_m, POSITIONS)
    assert_allclose(scan.pixel_size_m, PIXEL)


def test_view_shows_a_scan(tmp_path):
    flags = ["--distance", "3m"]
    path = write_hdf5(tmp_path / "scan.cxi", CXI)
    assert main(["view", str(path), *flags]) == 0
    assert main(["info", str(path), *flags, "--picture", str(tmp_path / "info.png")]) == 0
    assert (tmp_path / "scan.png").read_bytes() == (tmp_path / "info.png").read_bytes()
    TRUTH.save(tmp_path / "r.h5")
    assert main(["view", str(tmp_path / "r.h5"), *flags]) == 2
