"""Saying where the LEDs are."""

import numpy as np
import pytest

import ptychonb
from ptychonb import InputError
from ptychonb.cli import main

OPTICS = {"wavelength": "532nm", "detector_pixel": "1um", "numerical_aperture": 0.1}


@pytest.fixture
def load(tmp_path):
    def load(count, **options):
        np.save(tmp_path / "frames.npy", np.ones((count, 8, 8)))
        return ptychonb.load(tmp_path / "frames.npy", frame_axis="first", **OPTICS | options)

    return load


@pytest.mark.parametrize(
    ("layout", "shape", "places"),
    [
        ("grid", None, [(-0.5, -0.5), (-0.5, 0.5), (0.5, -0.5), (0.5, 0.5)]),
        ("snake", (2, 3), [(-0.5, -1), (-0.5, 0), (-0.5, 1), (0.5, 1), (0.5, 0), (0.5, -1)]),
        ("spiral", None, [(0, 0), (0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1), (-1, 0)]),
        ("rings:1,4", None, [(0, 0), (0, 1), (1, 0), (0, -1), (-1, 0)]),
        ("rings:2,2", None, [(0, 1), (0, -1), (0, 2), (0, -2)]),
    ],
)
def test_layouts(load, layout, shape, places):
    leds = {"led_layout": layout, "led_pitch": "4mm", "led_offset": "-1mm,2mm", "led_height": "50mm"}
    leds_mm = 4 * np.array(places) + (-1, 2)
    wanted = leds_mm / np.sqrt((leds_mm**2).sum(axis=1, keepdims=True) + 50**2)
    assert load(len(places), scan_shape=shape, **leds).positions_m == pytest.approx(wanted)


def test_a_slide_refracts_by_snells_law(load):
    radius_m = 10e-3 * np.tan(np.arcsin(0.6)) + 3e-3 * np.tan(np.arcsin(0.6 / 1.5))
    scan = load(1, positions=[[0, radius_m]], led_height="10mm", slide_thickness="3mm", slide_index=1.5)
    assert scan.positions_m[0] == pytest.approx([0, 0.6])


def test_the_blood_smears_published_directions(load, data):
    leds = {"led_layout": "spiral", "led_pitch": "4mm", "led_offset": "0.35mm,0mm", "led_height": "90.88mm"}
    published = np.loadtxt(data / "bloodsmear_green_directions.csv", delimiter=",", skiprows=1)
    assert load(225, slide_thickness="1mm", **leds).positions_m == pytest.approx(published, abs=2e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"led_layout": "hexagon"}, "grid, snake, spiral"),
        ({"led_pitch": None}, "give --led-pitch"),
        ({"led_height": None}, "give --led-height"),
        ({"led_layout": "snake"}, "no snake of 2 x 2"),
        ({"led_layout": "rings:1,8"}, "6 frames but 9 positions"),
        ({"slide_index": 1.5}, "without --slide-thickness"),
        ({"step": "4mm"}, "only one of"),
        ({"calibration": "absent.h5"}, "no such file"),
    ],
)
def test_refusals(load, options, message):
    with pytest.raises(InputError, match=message):
        load(6, **{"led_layout": "spiral", "led_pitch": "4mm", "led_height": "50mm"} | options)


def test_a_simulated_file_states_the_microscope_without_its_errors(tmp_path, capsys):
    command = ["simulate", "--fourier", "-o", str(tmp_path / "a.cxi"), "--leds", "3", "--led-height", "3mm"]
    assert main([*command, "--led-offset", "-1mm,0mm", "--frame-shape", "16"]) == 0
    scan = ptychonb.load(tmp_path / "a.cxi")
    assert scan.positions_m[5] == pytest.approx([0, 0.8]) and scan.geometry.led_height_m == 3e-3
    assert main([*command, "--led-rotation", "3"]) == 2
    assert "needs its unit" in capsys.readouterr().err
