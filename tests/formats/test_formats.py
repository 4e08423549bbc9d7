"""Every reader gives the same scan, and says what is wrong with a bad file."""

import h5py
import numpy as np
import pytest
import scipy.io
from format_files import (
    CXI,
    DET,
    FRAMES,
    OPTICS,
    PIXEL,
    POSITIONS,
    PROBE,
    RASTER,
    SRC,
    TRANSLATION,
    WRITERS,
    write_hdf5,
)
from numpy.testing import assert_allclose, assert_array_equal

from ptychonb import Geometry, InputError, Scan
from ptychonb.formats import load
from ptychonb.formats.cxi import write_cxi
from ptychonb.formats.probes import load_probe
from ptychonb.scan.frames import is_valid


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_scan(name, tmp_path):
    path, options = WRITERS[name](tmp_path)
    scan = load(path, **options)
    for start, stop in ((0, 15), (3, 12), (14, 15)):
        assert_array_equal(scan.frames.read(start, stop), FRAMES[start:stop])
    assert_allclose(scan.positions_m / PIXEL, POSITIONS / PIXEL, atol=1e-6)
    assert_allclose(scan.pixel_size_m, PIXEL, rtol=1e-6)
    assert scan.mask is None


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "zspy"])
def test_a_truncated_file_is_refused_by_name(name, tmp_path):
    path, options = WRITERS[name](tmp_path)
    victim = next(path.glob("frame3.*")) if path.is_dir() else path
    for size in (victim.stat().st_size * 2 // 3, 70, 9):
        victim.write_bytes(victim.read_bytes()[:size])
        with pytest.raises(InputError, match=f"{victim.name}: .*truncated"):
            load(path, **options)


@pytest.mark.parametrize(
    ("name", "part"),
    [("virtual", "part1.h5"), ("eiger", "data_1.h5"), ("ptypy", "scan.ptyd.part004"), ("empad_xml", "a.raw")],
)
def test_a_missing_part_is_named_before_and_after_opening(name, part, tmp_path):
    path, options = WRITERS[name](tmp_path)
    scan = load(path, **options)
    (tmp_path / part).unlink()
    with pytest.raises(InputError, match=part):
        load(path, **options)
    with pytest.raises(InputError, match=part):
        scan.frames.read()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({f"{SRC}/energy": None}, "no wavelength: give --wavelength"),
        ({f"{SRC}/energy": 8900.0}, "eV or keV.*give --wavelength"),
        ({f"{DET}/distance": None}, "give --distance"),
        ({f"{DET}/distance": (2, {"units": "furlong"})}, "unknown unit 'furlong'"),
        ({f"{DET}/x_pixel_size": None, f"{DET}/y_pixel_size": None}, "give --detector-pixel"),
        ({TRANSLATION: None}, "no positions.*give --positions"),
        ({TRANSLATION: CXI[TRANSLATION][1:]}, "15 frames but 14 positions"),
        ({TRANSLATION: CXI[TRANSLATION] * 1e6}, "micrometres read as metres"),
        ({f"{DET}/mask": h5py.SoftLink("/nowhere")}, "mask links to /nowhere"),
        ({f"{DET}/mask": np.ones((3, 3))}, r"mask has shape \(3, 3\)"),
        ({f"{DET}/data": FRAMES + 0j}, "real intensities"),
    ],
)
def test_a_faulty_cxi_names_the_cause(changes, message, tmp_path):
    with pytest.raises(InputError, match=f"scan.cxi: .*{message}") as error:
        load(write_hdf5(tmp_path / "scan.cxi", CXI | changes))
    assert "\n" not in str(error.value)


def test_an_override_makes_a_faulty_value_harmless(tmp_path):
    path = write_hdf5(tmp_path / "scan.cxi", CXI | {f"{SRC}/energy": 8900.0})
    assert load(path, energy="12.39842 keV").geometry.wavelength_m == pytest.approx(1e-10, rel=1e-6, abs=0)


def test_what_is_no_scan_is_refused(tmp_path):
    (tmp_path / "notes.cxi").write_text("hello")
    (tmp_path / "empty.h5").touch()
    write_hdf5(tmp_path / "image.h5", {"image": FRAMES[0]})
    write_hdf5(tmp_path / "two.h5", {"a": FRAMES, "b": FRAMES})
    causes = {"absent.cxi": "no such file", "notes.cxi": "not a ptychography", "empty.h5": "is empty"}
    for name, cause in (
        causes | {"image.h5": "not a ptychography", "two.h5": "--dataset", "": "no TIFF"}
    ).items():
        with pytest.raises(InputError, match=cause):
            load(tmp_path / name)


def test_an_absurd_stack_is_refused_without_reading_it(tmp_path):
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("data", (128, 128, 10**6), "u2", chunks=(1, 1, 1000))
    with pytest.raises(InputError, match="frame index the last axis"):
        load(tmp_path / "huge.h5")


@pytest.mark.parametrize("dtype", ["i1", "u1", ">u2", "i4", "u4", "i8", "u8"])
def test_sentinels_stay_invalid(dtype, tmp_path):
    frames = np.ones((15, 4, 4), dtype)
    frames[2, 1, 3] = np.iinfo(dtype).max
    np.save(tmp_path / "a.npy", frames)
    paths = tmp_path / "a.npy", write_hdf5(tmp_path / "a.h5", {"data": frames})
    scans = [load(path, **OPTICS, **RASTER) for path in paths]
    for scan in (*scans, Scan(frames, POSITIONS, scans[0].geometry)):
        assert np.argwhere(~is_valid(scan.frames.read())).tolist() == [[2, 1, 3]]


def test_cxi_mask_dark_and_gain(tmp_path):
    mask, gain = np.zeros((128, 128), "u4"), np.full((128, 128), 0.9)
    mask[0, :3], gain[5, 5] = (1, 0x1000, 0x1004), 0
    darks = np.ones((2, 128, 128)) * [[[2]], [[4]]]
    items = {f"{DET}/mask": mask, f"{DET}/qe_mask": gain, f"{DET}/data_dark": darks}
    scan = load(write_hdf5(tmp_path / "scan.cxi", CXI | items))
    assert np.argwhere(scan.mask).tolist() == [[0, 0], [0, 2], [5, 5]]
    assert_allclose(scan.gain[0], 0.9)
    assert_array_equal(scan.frames.read(), np.maximum(FRAMES - 3.0, 0))


def test_a_mask_for_each_frame(tmp_path):
    flags = np.zeros(FRAMES.shape, "u4")
    flags[:, 0, 0], flags[4, 1, 2], flags[:, 7, 7] = 1, 2, 2**31
    scan = load(write_hdf5(tmp_path / "scan.nxs", CXI | {f"{DET}/pixel_mask": flags}))
    assert np.argwhere(scan.mask).tolist() == [[0, 0]]
    assert np.argwhere(~is_valid(scan.frames.read()) & ~scan.mask).tolist() == [[4, 1, 2]]


@pytest.mark.parametrize(
    "geometry",
    [
        Geometry(1e-10, 2, (75e-6, 50e-6)),
        Geometry(1e-10, 2, 75e-6, "near", 3e-3),
        Geometry(5e-7, 1, 2e-6, "fourier", numerical_aperture=0.1),
    ],
)
def test_our_cxi_holds_the_whole_scan(geometry, tmp_path):
    scan = Scan(FRAMES, POSITIONS, geometry, mask=FRAMES[0] > 100, gain=1 + FRAMES[1])
    write_cxi(tmp_path / "scan.cxi", scan, extras={"truth/probe": PROBE})
    again = load(tmp_path / "scan.cxi")
    assert again.geometry == geometry
    for name in ("positions_m", "mask", "gain"):
        assert_array_equal(getattr(again, name), getattr(scan, name))
    assert_array_equal(again.frames.read(), FRAMES)
    with h5py.File(tmp_path / "scan.cxi") as file:
        assert_array_equal(file["truth/probe"], PROBE)
        assert_array_equal(file[TRANSLATION], CXI[TRANSLATION])


def test_ptylab_fourier(tmp_path):
    items = {"ptychogram": FRAMES[:2], "wavelength": 5e-7, "dxd": 8e-6, "magnification": 4, "NA": 0.1}
    scan = load(write_hdf5(tmp_path / "fpm.h5", items | {"zled": 0.04, "encoder": [[0.03, 0], [0, -0.03]]}))
    assert scan.geometry == Geometry(5e-7, 1, 2e-6, "fourier", numerical_aperture=0.1)
    assert_allclose(scan.positions_m, [[0.6, 0], [0, -0.6]])


def test_probes_of_other_programs(tmp_path):
    modes = np.arange(24).reshape(2, 3, 4) * (1 + 2j)
    in_matlab = np.stack([modes, 0 * modes], axis=-1).transpose(1, 2, 0, 3)
    compound = np.rec.fromarrays([in_matlab.T.real, in_matlab.T.imag], names="real,imag")
    np.save(tmp_path / "probe.npy", modes)
    scipy.io.savemat(tmp_path / "Niter10.mat", {"probe": in_matlab})
    write_hdf5(tmp_path / "Niter20.mat", {"probe": (compound, {"MATLAB_class": "double"})})
    write_hdf5(tmp_path / "result.ptyr", {"content/probe/Sscan00G00/data": modes})
    write_hdf5(tmp_path / "ptylab.h5", {"probe": modes[None, None, :, None]})
    write_hdf5(tmp_path / "ptychodus.h5", {"probe": np.array([modes, 0 * modes])})
    for path in tmp_path.iterdir():
        assert_array_equal(load_probe(path), modes)


@pytest.mark.parametrize("probe", [np.ones(5), np.zeros((4, 4)), np.full((4, 4), np.nan), np.array([["a"]])])
def test_a_useless_probe_is_refused(probe, tmp_path):
    np.save(tmp_path / "probe.npy", probe)
    with pytest.raises(InputError, match=r"probe\.npy: .*probe"):
        load_probe(tmp_path / "probe.npy")


def test_the_two_siemens_star_files_agree(data):
    whole = load(data / "siemens_star.cxi")
    part = load(data / "formats/siemens_star_centre.ptyd")
    numbers = {frame.tobytes(): k for k, frame in enumerate(whole.frames.read().astype("f4"))}
    same = [numbers[frame.tobytes()] for frame in part.frames.read()]
    assert len(set(same)) == 120
    offsets_px = part.positions_m / part.pixel_size_m - whole.positions_m[same] / whole.pixel_size_m
    assert np.ptp(offsets_px, axis=0).max() < 1e-3


def test_samples_from_other_programs(data):
    assert load(data / "formats/nxptycho_raster.nxs", scan_shape="10x10", step="1um").frames.shape == (
        100,
        32,
        32,
    )
    assert load_probe(data / "formats/ptychodus_product.h5").shape == (2, 256, 256)
    near = load(data / "p25_near_field.cxi", near_field=True, focus_distance="3.65mm")
    assert near.mask.sum() == 5
    assert_allclose(near.pixel_size_m, 178.7e-9, rtol=1e-3)
    for name, cause in (
        ("not_ptychography.cxi", "not a ptychography"),
        ("ptychodus_product.h5", "no frames"),
    ):
        with pytest.raises(InputError, match=cause):
            load(data / "formats" / name)


def test_measured_electron_raster(data):
    optics = {"voltage": "300kV", "angular_pixel": "33.08urad"}
    scan = load(
        data / "electron_4dstem.h5", **optics, step="3.125nm", scan_axes="x,y", scan_rotation="-126deg"
    )
    slow, fast = 3.125e-9 * np.indices((32, 32)).reshape(2, -1)
    sin, cos = np.sin(np.radians(-126)), np.cos(np.radians(-126))
    assert_allclose(scan.positions_m, np.c_[slow * sin + fast * cos, slow * cos - fast * sin], atol=1e-15)
    assert_allclose(scan.geometry.wavelength_m, 1.9687e-12, rtol=1e-4)
    assert_allclose(scan.pixel_size_m, 0.465e-9, rtol=1e-3)


def test_measured_fourier_images(data):
    optics = {"wavelength": "532nm", "detector_pixel": "1.845um", "numerical_aperture": 0.1}
    table = data / "bloodsmear_green_directions.csv"
    scan = load(data / "bloodsmear_green.mat", directions=table, amplitudes=True, **optics)
    amplitudes = scipy.io.loadmat(data / "bloodsmear_green.mat")["imlow_HDR"]
    assert_allclose(scan.frames.read(7, 8)[0], amplitudes[..., 7] ** 2)
    assert_array_equal(scan.positions_m, np.loadtxt(table, delimiter=",", skiprows=1))
