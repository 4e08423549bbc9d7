"""Inputs that could be read wrongly, or flags that could go unheeded, without a word."""

import h5py
import numpy as np
import pytest
import tifffile
from format_files import CXI, FRAMES, OPTICS, POSITIONS, RASTER, SRC, WRITERS, X, Y, write_hdf5
from numpy.testing import assert_allclose, assert_array_equal

from ptychonb import Geometry, InputError, Scan, load
from ptychonb.formats.cxi import write_cxi
from ptychonb.formats.probes import load_probe
from ptychonb.formats.tables import parse_table

LENS = {"wavelength": "500nm", "detector_pixel": "2um", "numerical_aperture": 0.1}


def load_npy(folder, **options):
    return load(WRITERS["npy"](folder)[0], **OPTICS | RASTER | options)


def test_a_typeset_minus_reverses_an_axis(tmp_path):
    assert_allclose(load_npy(tmp_path, scan_axes="\N{MINUS SIGN}y,x").positions_m, POSITIONS * (-1, 1))


def test_a_dark_level_may_have_an_exponent(tmp_path):
    assert_array_equal(load_npy(tmp_path, dark="1e2").frames.read(), np.maximum(FRAMES - 100.0, 0))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("npy", {"frames": "1 2"}, "frame numbers and ranges"),
        ("npy", {"frames": "0:4 6:9"}, "frame numbers and ranges"),
        ("tiff", {"frame_axis": "last"}, "--frame-axis last"),
        ("empad", {"frame_axis": "last"}, "--frame-axis last"),
    ],
)
def test_what_would_be_misread_or_ignored_is_refused(name, options, message, tmp_path):
    path, needed = WRITERS[name](tmp_path)
    with pytest.raises(InputError, match=message):
        load(path, **needed | options)


@pytest.mark.parametrize(
    ("options", "message"), [({"scan_rotation": 3}, "in radians"), ({"dataset": "darks"}, "one array")]
)
def test_what_may_be_a_slip_is_warned_of(options, message, tmp_path, caplog):
    load_npy(tmp_path, **options)
    assert message in caplog.text


def test_overruled_settings_take_their_companions_with_them(tmp_path):
    path, settings = WRITERS["npy"](tmp_path)[0], tmp_path / "scan.toml"
    settings.write_text('scan-shape = [3, 5]\nstep = "1um"')
    assert_allclose(load(path, settings=settings, positions=POSITIONS, **OPTICS).positions_m, POSITIONS)
    settings.write_text('positions = "old.csv"\nposition-unit = "nm"')
    assert_allclose(load(path, settings=settings, **OPTICS | RASTER).positions_m, POSITIONS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,25\t-2,5\n1 250,5\t0,125\n3\t4", "line 2"),
        ("n x y t\n0 1 2 9\n1 4 9\n2 5 6 9", "line 3"),
        ("n\tx\ty\tt\n0\t1\t2\t9\n1\t\t4\t9", "line 3"),
        ("\t2\n3\t4\n5\t6", "line 1"),
        ("#DIV/0!\t2\n3\t4\n5\t6", "line 1"),
        ("frame,x (um)\n0,1.5\n1,2.5", "names x but no y"),
    ],
)
def test_a_cell_never_slips_into_another_column(text, message):
    with pytest.raises(InputError, match=message):
        parse_table(text)


@pytest.mark.parametrize(
    "text",
    [
        "t\tx\ty\n\t1\t2\n9\t3\t4",
        "1\t\t2\n3\t4",
        "x y t\n1 2 nan\n3 4 9",
        "x y\n1 2\n3 4 again",
        "x,z\n1,2\n3,4",
    ],
)
def test_gaps_and_notes_beside_the_positions_do_no_harm(text):
    assert parse_table(text).values.tolist() == [[2, 1], [4, 3]]


@pytest.mark.parametrize("unit", ["m", "deg"])
def test_places_and_angles_are_not_taken_for_sines(unit, tmp_path):
    np.savetxt(tmp_path / "leds.txt", np.full((15, 2), 0.02), header=f"x({unit}) y({unit})")
    with pytest.raises(InputError, match=f"in {unit}, but directions are sines"):
        load(WRITERS["npy"](tmp_path)[0], directions=tmp_path / "leds.txt", **LENS)


def test_a_raster_of_leds_is_centred_also_if_the_file_gives_its_step(tmp_path):
    np.savez(tmp_path / "a.npz", frames=FRAMES[:3, None], step_m=0.03)
    scan = load(tmp_path / "a.npz", led_height=0.04, **LENS)
    assert_allclose(scan.positions_m, [[-0.6, 0], [0, 0], [0.6, 0]])


def test_positions_come_from_the_group_that_is_named_and_no_other(tmp_path):
    items = {"scan1/1_2": POSITIONS, "scan10/xy": 2 * POSITIONS, "scan2/xy": POSITIONS[1:]}
    items |= {"scan20/xy": POSITIONS, "scan3/xy": h5py.SoftLink("/scan1/1_2")}
    table, (path, _) = write_hdf5(tmp_path / "p.h5", items), WRITERS["npy"](tmp_path)
    for group in ("scan1", "/scan3/"):
        scan = load(path, positions=f"{table}:{group}", position_unit="m", **OPTICS)
        assert_allclose(scan.positions_m, POSITIONS)
    with pytest.raises(InputError, match="15 frames but 14 positions"):
        load(path, positions=f"{table}:scan2", position_unit="m", **OPTICS)


@pytest.mark.parametrize("array", [np.rec.fromarrays([X, Y], names="x,y"), 1j * POSITIONS])
def test_positions_that_are_no_plain_numbers_are_refused(array, tmp_path):
    np.save(tmp_path / "p.npy", array)
    with pytest.raises(InputError, match=r"p\.npy: .*real numbers"):
        load(WRITERS["npy"](tmp_path)[0], positions=tmp_path / "p.npy", position_unit="m", **OPTICS)


def test_flags_override_the_leds_of_a_ptylab_file(tmp_path):
    items = {"ptychogram": FRAMES[:2], "wavelength": 5e-7, "dxd": 2e-6, "NA": 0.1, "zled": 0.04}
    path = write_hdf5(tmp_path / "fpm.h5", items | {"encoder": [[0.04, 0], [0, 0]]})
    assert_allclose(load(path, positions=[[0, 0.03], [0, 0]]).positions_m, [[0, 0.6], [0, 0]])
    assert_allclose(load(path, led_height="30mm").positions_m, [[0.8, 0], [0, 0]])
    assert_allclose(load(path, directions=[[0.1, 0], [0, 0]]).positions_m, [[0.1, 0], [0, 0]])


@pytest.mark.parametrize("options", [RASTER, {"positions": POSITIONS}])
def test_lengths_do_not_stand_in_for_a_file_s_directions(options, tmp_path, caplog):
    write_cxi(tmp_path / "a.cxi", Scan(FRAMES, POSITIONS, Geometry(5e-7, 1, 2e-6, "fourier", None, 0.1)))
    assert_allclose(load(tmp_path / "a.cxi", **options).positions_m, POSITIONS)
    assert "ignored where the directions are known" in caplog.text


def test_empad_takes_the_acquired_scan_not_the_search(tmp_path):
    path, options = WRITERS["empad_xml"](tmp_path)
    search = (
        "<scan_parameters mode='search'><scan_resolution_x>3</scan_resolution_x>"
        "<scan_resolution_y>5</scan_resolution_y><scan_size>1</scan_size></scan_parameters>"
    )
    path.write_text(
        path.read_text().replace("<scan_parameters>", search + "<scan_parameters mode='acquire'>")
    )
    assert_allclose(load(path, **options).positions_m, POSITIONS)


def test_ptychodus_frames_keep_their_order_and_their_own_positions(tmp_path, caplog):
    path, _ = WRITERS["ptychodus"](tmp_path)
    write_hdf5(path, {"patterns": np.r_[FRAMES[::-1], FRAMES[:1]], "indexes": np.arange(15, -1, -1)})
    with caplog.at_level("INFO"):
        scan = load(path)
    assert_array_equal(scan.frames.read(), FRAMES[::-1])
    assert_allclose(scan.positions_m, np.c_[Y, X][::-1])
    assert "1 frames have no position" in caplog.text
    write_hdf5(path, {"patterns": FRAMES, "indexes": np.arange(15) // 2})
    with pytest.raises(InputError, match="index 0 is used twice"):
        load(path)


def test_a_distance_that_changes_nothing_is_pointed_out(tmp_path, caplog):
    path, options = WRITERS["emd"](tmp_path)
    load(path, **options, distance="3m")
    assert "--distance changes nothing" in caplog.text


def test_a_wavelength_of_zero_gives_way_to_the_energy(tmp_path):
    scan = load(write_hdf5(tmp_path / "a.cxi", CXI | {f"{SRC}/wavelength": 0.0}))
    assert_allclose(scan.geometry.wavelength_m, 1e-10)


def test_tiff_pages_of_another_type_are_not_cast(tmp_path):
    for k, frame in enumerate(FRAMES):
        tifffile.imwrite(tmp_path / "a.tif", frame.astype("u4" if k else "u1"), append=True)
    with pytest.raises(InputError, match="same size and type"):
        load(tmp_path / "a.tif", **OPTICS | RASTER)


def test_a_damaged_matlab_file_is_named(tmp_path):
    path, options = WRITERS["mat"](tmp_path)
    with path.open("r+b") as stream:
        stream.seek(130)
        stream.write(b"\x7f")
    for read in (lambda: load(path, **options), lambda: load_probe(path)):
        with pytest.raises(InputError, match=r"scan\.mat: .*damaged"):
            read()


@pytest.mark.parametrize("orientation", range(8))
@pytest.mark.parametrize(("crop", "binning"), [("8,12", 1), (7, 1), (None, 1), (12, 3)])
def test_the_beam_is_in_the_middle_after_cropping_and_orienting(orientation, crop, binning, tmp_path):
    frames = np.ones((15, 20, 30))
    frames[:, 8, 19] = 1000
    np.save(tmp_path / "a.npy", frames)
    options = {"crop": crop, "center": "8,19", "bin": binning, "orientation": orientation}
    frame = load(tmp_path / "a.npy", **OPTICS | RASTER | options).frames.read()[0]
    assert frame[frame.shape[0] // 2, frame.shape[1] // 2] == 999 + binning**2


def test_a_raster_of_frames_beside_a_smaller_stack_needs_no_name(tmp_path):
    frames = np.random.default_rng(0).poisson(5, (3, 4, 8, 8)).astype(np.uint16)
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["frames"], file["slices"] = frames, np.ones((2, 8, 8))
    scan = load(tmp_path / "scan.h5", voltage="80kV", angular_pixel="2mrad", step="0.06nm")
    assert np.array_equal(scan.frames.read(), frames.reshape(12, 8, 8))
