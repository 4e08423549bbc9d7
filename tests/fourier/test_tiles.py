"""A field in which the directions change, in tiles."""

from dataclasses import replace

import numpy as np
import pytest
from fourier_truth import departures, image_error, simulated

from ptychonb import InputError, Result, Scan
from ptychonb.cli import main
from ptychonb.run.fourier.tiles import _checksum, reconstruct_tiles
from ptychonb.run.fourier.tiles.blending import binned
from ptychonb.run.options import Options
from ptychonb.simulation.fourier import MICROSCOPE


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    near = replace(MICROSCOPE, led_height_m=0.02)
    truth = simulated(geometry=near, led_pitch_m=0.8e-3, leds=7, frame_shape=160, curved=True, photons=1e9)
    truth.save(path := tmp_path_factory.mktemp("tiles") / "scan.cxi")
    return truth, ["tiles", str(path), "--tile", "64", "--overlap", "16", "--threads", "2"]


def test_tiles_join_without_seams_and_resume(field, tmp_path, capsys):
    truth, command = field[0], [*field[1], "-o", str(tmp_path / "r.h5")]
    assert main(command) == 0
    result = Result.load(tmp_path / "r.h5")
    assert result.verdict["image"] == "good" and image_error(truth, result) < 0.45
    # A seam would be a line along which the error jumps.
    error = departures(truth, result.object)
    for jumps in (np.abs(np.diff(each, axis=0).mean(axis=1)) for each in (error, error.T)):
        assert jumps.max() < 0.04

    corner = Result.load(tmp_path / "r_tiles/0_96.h5")
    sines = (corner.positions_px[24] + 32 - len(corner.object) // 2) * corner.geometry.pixel_size_m((64, 64))
    assert sines == pytest.approx(np.array([48, -48]) * 1.5e-6 / 0.02, rel=1e-3)

    (tmp_path / "r_tiles/48_48.h5").unlink()
    written = (tmp_path / "r_tiles/0_0.h5").stat().st_mtime_ns
    assert main([*command, "--resume"]) == 0
    assert (tmp_path / "r_tiles/0_0.h5").stat().st_mtime_ns == written
    assert Result.load(tmp_path / "r.h5").object == pytest.approx(result.object, abs=0.02)
    assert main([*command, "--resume", "--frame-scale"]) == 2
    assert "other options" in capsys.readouterr().err


def test_each_tile_finds_its_own_directions_where_the_height_is_not_known(field, tmp_path):
    truth, command = field
    replace(truth, scan=replace(truth.scan, geometry=replace(MICROSCOPE, led_height_m=None))).save(
        tmp_path / "a.cxi"
    )
    assert main(["tiles", str(tmp_path / "a.cxi"), *command[2:], "--auto", "-o", str(tmp_path / "r.h5")]) == 0
    sines = Result.load(tmp_path / "r_tiles/0_96.h5").progress["found_positions_m"][24]
    assert sines == pytest.approx([0.0036, -0.0036], abs=0.0015)
    assert image_error(truth, result := Result.load(tmp_path / "r.h5")) < 0.45
    assert "48_48.h5" in result.verdict["found"][0] and "--calibration" in result.verdict["flags"][0]
    assert not any("--probe" in flag for flag in result.verdict["flags"])  # which tiles would refuse
    middle = Result.load(tmp_path / "r_tiles/48_48.h5").verdict["evidence"]
    assert all(result.verdict["evidence"][name] == middle[name] for name in ("defocus_m", "coma_x_rad"))


@pytest.mark.parametrize(
    ("flags", "message"), [(["--tile", "8"], "at least 32"), (["--overlap", "40"], "half")]
)
def test_refusals(field, tmp_path, capsys, flags, message):
    assert main([*field[1], "-o", str(tmp_path / "r.h5"), *flags]) == 2
    assert message in capsys.readouterr().err


def test_stored_tiles_still_resume_when_options_are_added():
    optics = {"wavelength_m": 5e-7, "pixel_m": 1e-6, "numerical_aperture": 0.1}
    tile = Scan.fourier(np.ones((1, 8, 8), np.uint8), [(0, 0)], **optics)
    assert _checksum(tile, Options()) == 1090430391  # as commit e6b6447 wrote it


def tiled(scan, folder, side_px, overlap_px=16, **options):
    options = Options(output=folder / "r.h5", threads=1, **options)
    return reconstruct_tiles(scan, options, side_px, overlap_px, lambda done, count: None)


@pytest.mark.parametrize(("curved", "most"), [(True, 0.5), (False, 0.15)])
def test_a_tile_starts_with_the_curved_waves_unless_they_are_plane(tmp_path, curved, most):
    near = {"geometry": replace(MICROSCOPE, led_height_m=0.02), "led_pitch_m": 0.6e-3}
    truth = simulated(**near, leds=7, frame_shape=128, defocus_m=30e-6, curved=curved, photons=1e9)
    assert image_error(truth, tiled(truth.scan, tmp_path, 128)) < most  # 0.85 and 0.51 from the other start


@pytest.mark.parametrize(
    ("shape", "pixel_m"),
    [((48, 96), (1.5e-6, 1.5e-6)), ((96, 48), (1.5e-6, 1.5e-6)), ((64, 64), (1e-6, 2e-6))],
)
def test_an_oblong_tile_loses_the_round_bowl_of_the_waves(tmp_path, shape, pixel_m):
    scan = simulated(geometry=replace(MICROSCOPE, detector_pixel_m=pixel_m), leds=3, frame_shape=shape).scan
    tiled(scan, tmp_path, 96, passes=1)
    tile = Result.load(path := tmp_path / "r_tiles/0_0.h5")
    down, across = (
        (np.arange(n) - n / 2) * d for n, d in zip(tile.object.shape, tile.pixel_size_m, strict=True)
    )
    bowl = np.exp(1j * np.pi * np.add.outer(down**2, across**2) / (MICROSCOPE.wavelength_m * 0.02))
    replace(tile, object=bowl.astype(np.complex64), probe=abs(tile.probe).astype(np.complex64)).save(path)

    image = tiled(scan, tmp_path, 96, passes=1, resume=True).object
    assert np.angle(image * image.sum().conj()).std() < 0.02


@pytest.mark.parametrize(
    ("is_blank", "light", "is_good"),
    [(True, (1, 1), True), (True, (0.003, 0.003), False), (False, (1, 0.003), False)],
)
def test_blank_glass_does_not_decide_the_grade_but_dim_light_does(tmp_path, is_blank, light, is_good):
    optics = {"geometry": replace(MICROSCOPE, led_height_m=8), "led_pitch_m": 0.32, "poisson": False}
    cells, glass = (
        simulated(**optics, leds=5, frame_shape=(64, 112), photons=2e7, **sample).scan
        for sample in ({}, {"phase_rad": 0, "absorption": 0})
    )
    is_right = np.arange(112) >= 48
    frames = np.where(is_right & is_blank, glass.frames.read(), cells.frames.read())
    frames = np.random.default_rng(0).poisson(frames * np.take(light, is_right.astype(int)))
    verdict = tiled(replace(cells, frames=frames), tmp_path, 64).verdict
    assert (verdict["image"] == "good") == ("1 empty" in verdict["reasons"][0]) == is_good


def test_tiles_that_disagree_leave_no_seam_and_are_doubted(tmp_path):
    scan = simulated(leds=5, led_pitch_m=3.2e-3, frame_shape=(64, 112), curved=True, photons=1e9).scan
    sound = tiled(scan, tmp_path, 64)
    tile = Result.load(path := tmp_path / "r_tiles/0_48.h5")
    error = 1.5 * np.sin(np.linspace(0, 4 * np.pi, len(tile.object)))[:, None]
    replace(tile, object=tile.object * np.exp(1j * error)).save(path)
    result = tiled(scan, tmp_path, 64, resume=True)

    ratio = binned(result.object * sound.object.conj(), len(sound.object) // 64)
    assert (
        np.abs(np.angle(ratio[:, 59] * ratio[:, 52].conj())).max() < 1.1
    )  # across the seam: 1.7 if merely added
    assert np.abs(result.object) == pytest.approx(np.abs(sound.object), abs=0.12)
    assert (sound.verdict["image"], result.verdict["image"]) == ("good", "doubtful")
    assert "overlap" in result.verdict["reasons"][-1]


@pytest.mark.parametrize("name", ["mask", "gain"])
def test_a_new_mask_or_gain_does_not_resume_but_older_tiles_do(tmp_path, name):
    scan, spots = simulated(leds=3, frame_shape=48).scan, np.eye(48)
    given, other = (replace(scan, **{name: each + (name == "gain")}) for each in (spots, spots[::-1]))
    first = tiled(given, tmp_path, 48, passes=1)
    with pytest.raises(InputError, match="cannot resume"):
        tiled(other, tmp_path, 48, passes=1, resume=True)
    stored = Result.load(path := next((tmp_path / "r_tiles").glob("*.h5")))
    del stored.progress["detector_checksum"]
    stored.save(path)
    assert np.array_equal(tiled(given, tmp_path, 48, passes=1, resume=True).object, first.object)
