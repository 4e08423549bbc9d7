"""What is particular to each detector's or program's files."""

import json
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest
import scipy.io
from detector_files import save_blockfile, save_dm, save_merlin, save_mrc, save_zspy
from fabio.edfimage import EdfImage
from format_files import (
    CUBE,
    CXI,
    DET,
    FRAMES,
    HYPERSPY,
    MATLAB,
    OPTICS,
    PIXEL,
    POSITIONS,
    RASTER,
    SRC,
    STEP,
    TRANSLATION,
    WRITERS,
    X,
    Y,
    write_hdf5,
)
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from ptychonb import InputError, load
from ptychonb.formats import stacks, zspy
from ptychonb.scan.frames import is_valid

SMALL = np.random.default_rng(0).integers(0, 255, (3, 5, 8, 8), "u1")
STACK = SMALL.reshape(15, 8, 8)
STEPPED = OPTICS | {"step": STEP}
WAVELENGTH_200KV_M = 2.507934e-12


def changed(name, folder, items):
    """A file of `WRITERS` with further datasets, or with a dictionary of attributes for a group."""
    path, options = WRITERS[name](folder)
    with h5py.File(path, "a") as file:
        for key, value in items.items():
            if isinstance(value, dict):
                file[key].attrs.update(value)
            else:
                file.pop(key, None)
                file.update({} if value is None else {key: value})
    return path, options


@pytest.mark.parametrize(
    ("jitter_us", "pause_us", "is_found"), [(0, 20, True), (3, 900, True), (3, 0, False)]
)
def test_merlin_s_lines_are_found_only_from_clear_pauses(tmp_path, jitter_us, pause_us, is_found):
    intervals_us = 1000 + np.random.default_rng(0).integers(0, jitter_us + 1, (3, 5)) + [0, 0, 0, 0, pause_us]
    path = save_merlin(tmp_path / "a.mib", STACK, intervals_us.ravel())
    if is_found:
        assert_allclose(load(path, **STEPPED).positions_m, POSITIONS)
    else:
        with pytest.raises(InputError, match="give --scan-shape"):
            load(path, **STEPPED)


def test_merlin_in_several_files_opens_by_its_header(tmp_path):
    save_merlin(tmp_path / "a.mib", STACK, **{"Frames per Trigger (Number)": 5}).unlink()
    for k, frame in enumerate(STACK, 1):
        save_merlin(tmp_path / f"a{k}.mib", [frame])
    scan = load(tmp_path / "a.hdr", **STEPPED)
    assert_array_equal(scan.frames.read(), STACK)
    assert_allclose(scan.positions_m, POSITIONS)


def test_merlin_that_is_cut_between_frames_or_raw_is_refused(tmp_path):
    header = {"Frames in Acquisition (Number)": 20, "Frames per Trigger (Number)": 5}
    path = save_merlin(tmp_path / "a.mib", STACK, **header)
    with pytest.raises(InputError, match=r"truncated: a\.hdr promises 20 frames, not 15"):
        load(path, **STEPPED)
    assert len(load(path, **OPTICS | RASTER)) == 15
    with pytest.raises(InputError, match="without RAW mode"):
        load(save_merlin(path, STACK, kind="R64"))


@pytest.mark.parametrize("is_swapped", [False, True])
@pytest.mark.parametrize("seek_bytes", [0, 2**13])
def test_an_uncalibrated_dm_cube_tells_its_order_by_a_tag(tmp_path, monkeypatch, is_swapped, seek_bytes):
    monkeypatch.setattr(stacks, "_WORTH_A_SEEK_BYTES", seek_bytes)
    tags = {"Format": "Diffraction image"} | ({"Data Order Swapped": np.uint8(1)} if is_swapped else {})
    cube = SMALL if is_swapped else SMALL.transpose(2, 3, 0, 1)
    scan = load(save_dm(tmp_path / "a.dm4", cube.shape, "u1", [cube], tags={"Meta Data": tags}), **STEPPED)
    assert_array_equal(scan.frames.read(4, 11), STACK[4:11])
    assert_allclose(scan.positions_m, POSITIONS)


def test_headers_that_promise_more_than_the_file_holds(tmp_path):
    dm = save_dm(tmp_path / "a.dm4", (1000, 1000, 512, 512), "u1", [SMALL])
    blockfile = save_blockfile(tmp_path / "a.blo", SMALL, (1, 1), 200_000, 5000, 0.2)
    blockfile.write_bytes(blockfile.read_bytes()[:-1])
    folder = WRITERS["zspy"](tmp_path)[0]
    (folder / "Experiments/scan/data/1.1.0.0").unlink()
    for path in (dm, blockfile, folder):
        with pytest.raises(InputError, match=f"{path.name}: .*truncated"):
            load(path)


def test_blockfile(tmp_path):
    scan = load(save_blockfile(tmp_path / "a.blo", SMALL, (2, 3), 200_000, 5000, 0.25))
    assert_array_equal(scan.frames.read(), STACK)
    assert_allclose(scan.positions_m[-1], [4e-9, 12e-9])
    assert_allclose(scan.pixel_size_m, WAVELENGTH_200KV_M * 0.25 / (8 * 200e-6), rtol=1e-6)


def test_mrc_bytes_are_unsigned_and_a_serpentine_is_no_raster(tmp_path):
    path, info = save_mrc(tmp_path / "a_movie.mrc", STACK), tmp_path / "a_info.txt"
    info.write_text("Scan - Enable = Enable\nScan - Type = Raster\nScan - Size X = 5\nScan - Size Y = 3\n")
    assert_array_equal(load(path, **STEPPED).frames.read(), STACK)
    info.write_text(info.read_text().replace("Raster", "Serpentine"))
    with pytest.raises(InputError, match=r"Serpentine.*give --positions"):
        load(path, **OPTICS)


def test_zspy_in_large_chunks_and_zipped_with_its_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(zspy, "BLOCK_BYTES", 1)
    save_zspy(tmp_path / "a.zspy", SMALL, (2, 2, 4, 8), HYPERSPY)
    scan = load(shutil.make_archive(tmp_path / "a", "zip", tmp_path, "a.zspy"))
    assert_array_equal(scan.frames.read(3, 14), STACK[3:14])
    assert_allclose(scan.geometry.wavelength_m, WAVELENGTH_200KV_M, rtol=1e-6)


def test_zspy_is_never_unpickled(tmp_path):
    stated = WRITERS["zspy"](tmp_path)[0] / "Experiments/scan/data/.zarray"
    stated.write_text(json.dumps(json.loads(stated.read_text()) | {"filters": [{"id": "pickle"}]}))
    with pytest.raises(InputError, match="Python objects"):
        load(tmp_path / "scan.zspy")


def test_a_hyperspy_signal_may_be_transposed_or_run_backwards(tmp_path):
    axes = {f"Experiments/scan/axis-{k}": HYPERSPY[f"axis-{(k + 2) % 4}"] for k in range(4)}
    axes["Experiments/scan/axis-2"] = {"scale": -STEP * 1e6, "units": "µm"}
    path, _ = changed("hspy", tmp_path, axes | {"Experiments/scan/data": CUBE.transpose(2, 3, 0, 1)})
    scan = load(path)
    assert_array_equal(scan.frames.read(), FRAMES)
    assert_allclose(scan.positions_m, POSITIONS * (-1, 1))


@pytest.mark.parametrize("unit", ["1/nm", "nm^-1", "1 / nm", "nm⁻¹", "k_nm^-1", "$nm^{-1}$"])
def test_spellings_of_a_reciprocal_length(tmp_path, unit):
    path, _ = changed("hspy", tmp_path, {f"Experiments/scan/axis-{k}": {"units": unit} for k in (2, 3)})
    assert_allclose(load(path).pixel_size_m, PIXEL)


def test_py4dstem_s_flip_gives_way_to_the_user_s_axes(tmp_path):
    path, options = changed("emd", tmp_path, {"root/metadatabundle/calibration/QR_flip": True})
    assert_array_equal(load(path, **options).frames.read(), FRAMES.swapaxes(1, 2))
    assert_array_equal(load(path, **options, scan_axes="x,y").frames.read(), FRAMES)


def test_uncalibrated_empad2_words_are_not_taken_for_floats(tmp_path):
    path, options = WRITERS["empad2"](tmp_path)
    (xml := tmp_path / "b.xml").write_text(xml.read_text().replace("float32", "uint32"))
    with pytest.raises(InputError, match="not calibrated"):
        load(path, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"raw_type": "u2"}, "--raw-type or a header's size is wrong"), ({"raw_type": None}, "needs both")],
)
def test_plain_binary_must_fill_its_file(tmp_path, options, message):
    path, layout = WRITERS["binary"](tmp_path)
    assert len(load(path, **layout | RASTER | {"raw_shape": "128,128"})) == 15
    with pytest.raises(InputError, match=message):
        load(path, **layout | options)


@pytest.mark.parametrize(("suffix", "mode"), [("png", "L"), ("png", "I;16"), ("png", "RGB"), ("bmp", "P")])
def test_folders_of_pictures(tmp_path, suffix, mode):
    frames = STACK.astype("u2") * 250 if mode == "I;16" else STACK
    for k, frame in enumerate(frames):
        Image.fromarray(frame).convert(mode).save(tmp_path / f"led{k}.{suffix}")
    Image.fromarray(np.eye(8, dtype="u1") * 255).save(mask := tmp_path / f"mask.{suffix}")
    scan = load(tmp_path, **OPTICS | RASTER, mask=mask)
    assert_array_equal(scan.frames.read(), frames)
    assert_array_equal(scan.mask, np.eye(8))
    (victim := tmp_path / f"led3.{suffix}").write_bytes(victim.read_bytes()[:-30])
    with pytest.raises(InputError, match=f"led3.{suffix}: .*truncated"):
        load(tmp_path)


def test_pictures_of_results_do_not_outnumber_a_stack(tmp_path):
    options = WRITERS["tiff"](tmp_path)[1]
    for name in ("r.png", "r_frc.png"):
        Image.fromarray(STACK[0]).save(tmp_path / name)
    assert_array_equal(load(tmp_path, **options).frames.read(), FRAMES)


def test_a_cbf_file_with_a_wrong_checksum_is_refused(tmp_path):
    folder, options = WRITERS["cbf_folder"](tmp_path)
    stored = bytearray((folder / "frame3.cbf").read_bytes())
    stored[len(stored) // 2] ^= 1
    (folder / "frame3.cbf").write_bytes(stored)
    with pytest.raises(InputError, match=r"frame3\.cbf: .*checksum"):
        load(folder, **options)


def test_a_picture_in_colour_is_refused(tmp_path):
    Image.fromarray(STACK[:3].transpose(1, 2, 0)).save(tmp_path / "dark.png")
    np.save(tmp_path / "a.npy", SMALL)
    with pytest.raises(InputError, match="in colour"):
        load(tmp_path / "a.npy", **STEPPED, dark=tmp_path / "dark.png")


def test_an_edf_file_with_many_frames(tmp_path):
    file = EdfImage(STACK[0])
    for frame in STACK[1:]:
        file.append_frame(data=frame)
    file.write(tmp_path / "a.edf")
    assert_array_equal(load(tmp_path / "a.edf", **OPTICS | RASTER).frames.read(2), STACK[2:])


def test_a_matlab_double_that_is_stored_as_a_byte_is_not_saturated(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"dp": np.full((8, 8, 15), 255, "u1")})
    stored = bytearray(path.read_bytes())
    stored[144] = 6  # the class, double; MATLAB itself narrows whole numbers so
    path.write_bytes(stored)
    assert is_valid(load(path, **OPTICS | RASTER).frames.read()).all()


@pytest.mark.parametrize("orientation", [None, 0, 4])
def test_a_matlab_mask_stays_on_ptylab_s_pixels(tmp_path, orientation):
    path, _ = changed("ptylab_matlab", tmp_path, {"orientation": orientation})
    mask = np.zeros((128, 128))
    mask[3, 9] = 1
    write_hdf5(tmp_path / "mask.mat", {"bad": (mask.T, MATLAB)})
    scan, turn = load(path, mask=tmp_path / "mask.mat"), (0, 2, 1) if orientation == 0 else (0, 1, 2)
    assert_array_equal(scan.frames.read(), FRAMES.transpose(turn))
    assert_array_equal(scan.mask[None], mask[None].transpose(turn))


@pytest.mark.parametrize(
    ("name", "items"),
    [
        ("eiger", {"entry/instrument/detector/description": "Dectris QUADRO"}),
        ("eiger", {"entry/source/probe": "electron"}),
        ("sharp", {f"{SRC}/probe": "electron", f"{SRC}/energy": 2e5 * 1.602176634e-19}),
    ],
)
def test_the_particle_is_heeded(tmp_path, name, items):
    path, options = changed(
        name, tmp_path, items | {"entry/instrument/detector/detectorSpecific/photon_energy": 2e5}
    )
    assert_allclose(load(path, **options).geometry.wavelength_m, WAVELENGTH_200KV_M, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, RASTER | {"positions": None}])
def test_an_aborted_dectris_series_keeps_the_frames_that_it_has(tmp_path, caplog, options):
    path, needed = WRITERS["eiger"](tmp_path)
    (tmp_path / "data_2.h5").write_bytes(b"cut short")
    with pytest.raises(InputError, match=r"data_2\.h5"):
        load(path, **needed | options)
    (tmp_path / "data_2.h5").unlink()
    scan = load(path, **needed | options)
    assert_array_equal(scan.frames.read(), FRAMES[:8])
    assert_allclose(scan.positions_m, POSITIONS[:8])
    assert "data_2.h5 is missing" in caplog.text


def test_cxi_s_groups_may_have_any_number(tmp_path):
    items = {key.replace("_1/geo", "_3/geo").replace("tor_1", "tor_2"): value for key, value in CXI.items()}
    items["entry_1/data_1/data"] = h5py.SoftLink(f"/{DET[:-1]}2/data")
    items |= {f"{DET}/distance": 9.0, f"{DET}/data": FRAMES[:, :4], TRANSLATION: [0.0, 0, 1]}
    scan = load(write_hdf5(tmp_path / "a.cxi", items))
    assert scan.geometry.distance_m == 2
    assert_allclose(scan.positions_m, POSITIONS)
    with pytest.raises(InputError, match="could both be the positions"):
        load(
            write_hdf5(tmp_path / "a.cxi", items | {TRANSLATION.replace("e_1", "e_2"): 2 * CXI[TRANSLATION]})
        )


def test_ptychodus_averages_and_interpolates_positions(tmp_path):
    path, _ = WRITERS["ptychodus"](tmp_path)
    with h5py.File(tmp_path / "product-in.h5", "a") as file:
        for name, values in (("indexes", [2, 2, 5, 6]), ("x_m", [1, 3, 8, 9]), ("y_m", [0, 0, 3, 3])):
            del file[f"probe_position_{name}"]
            file[f"probe_position_{name}"] = np.array(values) * (1 if name == "indexes" else PIXEL)
    scan = load(path)
    assert_allclose(scan.positions_m / PIXEL, [[0, 2], [1, 4], [2, 6], [3, 8], [3, 9]])
    assert_array_equal(scan.frames.read(), FRAMES[1:6])


def test_a_converging_beam_is_not_taken_for_a_plane_one(tmp_path):
    path, _ = WRITERS["ptychodus"](tmp_path)
    with h5py.File(tmp_path / "product-in.h5", "a") as file:
        file.attrs.update(far_field=False, focus_object_distance_m=0.002)
    with pytest.raises(InputError, match="focus downstream"):
        load(path)


def test_fold_slice_s_electrons_are_in_angstroms(tmp_path):
    path, _ = WRITERS["fold_slice"](tmp_path)
    write_hdf5(
        tmp_path / "data_roi0_para.hdf5", {"ppX": X / STEP, "ppY": Y / STEP, "lambda": 0.025, "dx": 0.2}
    )
    scan = load(path)
    assert_allclose([scan.geometry.wavelength_m, *scan.pixel_size_m], [2.5e-12, 2e-11, 2e-11])
    assert_allclose(scan.positions_m[-1], [2e-10, 4e-10])


@pytest.mark.parametrize(
    ("name", "items", "warning"),
    [
        ("ptylab", {"theta": 45.0}, "theta"),
        ("ptylab", {"spectralDensity": [1e-10, 2e-10]}, "spectralDensity"),
        ("sharp", {f"{SRC}/energy": 3e5 * 1.602176634e-19}, "for electrons, give --voltage"),
        ("sharp", {"entry_1/data_1/monitor": np.arange(15.0)}, "--frame-scale"),
        ("sharp", {"entry_1/sample_1/geometry_1/surface_normal": [1, 0, 1]}, "tilted"),
        ("sharp", {"entry_2/data_1/data": FRAMES}, "only entry_1"),
        ("sharp", {f"{DET}/flatfield": FRAMES[0]}, "flatfield is not applied"),
        ("sharp", {f"{DET}/mask": 1 - np.eye(128, dtype="u4")}, "--invert-mask"),
        ("emd", {"root/metadatabundle/calibration/QR_rotation": 0.5}, "QR_rotation of 0.5"),
        ("mat_73", {"detector_mask": np.eye(128)}, "--mask FILE:detector_mask"),
        (
            "eiger",
            {
                f"entry/instrument/detector/flatfield{k}": v
                for k, v in [("", FRAMES[0]), ("_correction_applied", 0)]
            },
            "flatfield is not applied",
        ),
    ],
)
def test_what_changes_the_result_is_not_passed_over(tmp_path, caplog, name, items, warning):
    path, options = WRITERS[name](tmp_path)
    load(path, **options)
    assert not caplog.text
    load(changed(name, tmp_path, items)[0], **options)
    assert warning in caplog.text


def test_the_bad_pixels_of_an_npz_file_are_masked(tmp_path):
    np.savez(tmp_path / "a.npz", patterns=STACK, bad_pixels=np.eye(8, dtype=bool))
    assert_array_equal(load(tmp_path / "a.npz", **OPTICS | RASTER).mask, np.eye(8))


def test_a_plain_file_may_state_its_calibration(tmp_path):
    stated = {"voltage_V": 2e5, "angular_pixel_rad": 1e-3, "step_m": STEP}
    scan = load(write_hdf5(tmp_path / "a.h5", {"data": SMALL}, **stated))
    assert_allclose(scan.pixel_size_m, WAVELENGTH_200KV_M / 8e-3, rtol=1e-6)
    assert_allclose(scan.positions_m, POSITIONS)


@pytest.mark.parametrize(
    ("name", "module"),
    [("dm4", "ncempy"), ("mrc", "mrcfile"), ("zspy", "zarr"), ("edf_folder", "fabio.edfimage")],
)
def test_without_the_extra_the_message_gives_the_command(tmp_path, monkeypatch, name, module):
    path, options = WRITERS[name](tmp_path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r'pip install "\.\[formats\]"'):
        load(path, **options)


def test_the_core_imports_nothing_of_the_extra():
    code = "import sys, ptychonb; print({'fabio', 'mrcfile', 'ncempy', 'zarr', 'PIL'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
