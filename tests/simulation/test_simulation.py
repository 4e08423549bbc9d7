import h5py
import numpy as np
import pytest
from matplotlib.image import imsave
from scipy.ndimage import maximum_filter

import ptychonb
from ptychonb import InputError, optics
from ptychonb.cli import main
from ptychonb.metrics import error_against_truth
from ptychonb.simulation import simulate
from ptychonb.simulation.scans import FAR_FIELD, NEAR_FIELD, PROBES

PIXEL_M = np.array([1e-6, 1e-6])


@pytest.mark.parametrize(("fresnel_number", "gain"), [(1, 4), (1.5, 2), (2, 0)])
def test_the_airy_probe_has_the_analytic_intensity_on_its_axis(fresnel_number, gain):
    probe = optics.airy((512, 512), PIXEL_M, 60e-6, 1e-10, 30e-6**2 / (1e-10 * fresnel_number))
    assert abs(probe[256, 256]) ** 2 * np.pi * 30**2 == pytest.approx(gain, abs=0.15)


@pytest.mark.parametrize("name", PROBES)
def test_probes_are_centred_and_of_the_size_and_power_asked_for(name):
    intensity = abs(simulate(probe=name, frame_shape=(65, 80), geometry=NEAR_FIELD, photons=50).probe[0]) ** 2
    radius = np.hypot(*(np.indices((65, 80)) - np.array([32, 40])[:, None, None]))
    assert intensity.sum() == pytest.approx(50, rel=1e-5)
    assert intensity[radius < 18].sum() > 42
    assert intensity[radius < 8].sum() < 30


@pytest.mark.parametrize("geometry", [FAR_FIELD, NEAR_FIELD])
def test_an_empty_object_passes_every_photon(geometry):
    scan = simulate(phase_rad=0, absorption=0, poisson=False, frames=5, geometry=geometry).scan
    np.testing.assert_allclose(scan.frames.read().sum(axis=(1, 2)), 1e6, rtol=1e-5)


def test_noise_has_its_stated_moments_and_does_not_depend_on_the_order_of_reading():
    clean = simulate(frames=20, poisson=False).scan.frames.read()
    source = simulate(frames=20, bias=40, read_noise=3).scan.frames
    noisy = source.read()
    scores = (noisy - clean - 40) / np.sqrt(clean + 9)
    assert (scores.mean(), scores.std()) == pytest.approx((0, 1), abs=0.02)
    np.testing.assert_array_equal(source.read(7, 9), noisy[7:9])
    assert simulate(frames=1, read_noise=50).scan.frames.read().min() == 0


def test_position_errors_are_in_the_truth_alone():
    truth = simulate(pattern="raster", frames=(20, 15), step_px=(3, 4), position_error_px=0.5)
    nominal_px, _ = truth.scan.layout()
    np.testing.assert_allclose(nominal_px[[1, 15, -1]], [[0, 4], [3, 0], [57, 56]], atol=1e-9)
    assert (truth.positions_px - nominal_px).std(axis=0) == pytest.approx(0.5, rel=0.15)


@pytest.mark.parametrize("options", [{}, {"geometry": NEAR_FIELD, "probe": "speckle"}])
def test_a_reconstruction_finds_the_truth(options):
    truth = simulate(**options)
    result = ptychonb.reconstruct(truth.scan, probe=truth.probe, passes=20, threads=1)
    assert error_against_truth(result, truth.object, truth.positions_px) < 2e-3


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"photons": np.nan}, "photons"),
        ({"absorption": 2}, "absorption"),
        ({"frames": 0}, "frames"),
        ({"frame_shape": (8, 8, 8)}, "frame shape"),
        ({"probe": "bessel"}, "probe"),
        ({"object": np.ones((9, 9), complex)}, "covers"),
        ({"step_px": 1e6}, "limit"),
    ],
)
def test_bad_options_are_refused_by_name(options, cause):
    with pytest.raises(InputError, match=cause):
        simulate(**options)


def test_the_command_writes_the_scan_and_its_truth(tmp_path):
    path = tmp_path / "scan.cxi"
    flags = "--near-field --frames 3 4 --pattern raster --frame-shape 24 31 --probe airy --bias 2"
    assert main(["simulate", "-o", str(path), *flags.split()]) == 0
    truth = simulate(
        geometry=NEAR_FIELD, frames=(3, 4), pattern="raster", frame_shape=(24, 31), probe="airy", bias=2
    )
    scan = ptychonb.load(path)
    assert scan.geometry == NEAR_FIELD
    np.testing.assert_array_equal(scan.frames.read(), truth.scan.frames.read())
    with h5py.File(path) as file:
        np.testing.assert_array_equal(file["entry_1/ptychonb/truth/object"], truth.object)
        np.testing.assert_allclose(file["entry_1/ptychonb/truth/positions_px"], scan.layout()[0], atol=1e-9)


def test_an_image_keeps_its_orientation_and_is_never_overwritten(tmp_path, capsys):
    image, path = tmp_path / "corner.png", tmp_path / "scan.cxi"
    imsave(image, np.kron([[0, 1], [0, 0]], np.ones((20, 20))), cmap="gray")
    command = ["simulate", "--frames", "4", "--object", str(image), "-o"]
    assert main([*command, str(path)]) == 0
    with h5py.File(path) as file:
        corners = file["entry_1/ptychonb/truth/object"][()][np.ix_([0, -1], [0, -1])]
    np.testing.assert_allclose(corners, [[1, 0.7 * np.exp(-1j)], [1, 1]], atol=1e-6)
    assert main([*command, str(image)]) == 2
    image.write_text("no picture")
    assert main([*command, str(path)]) == 2
    assert "corner.png" in capsys.readouterr().err.splitlines()[-1]


def test_a_lens_lights_an_even_disc_and_atoms_come_in_two_weights():
    truth = simulate(object="atoms", probe="lens", phase_rad=-1, absorption=0)
    beam, phase = np.abs(np.fft.fft2(truth.probe[0])) ** 2, np.angle(truth.object)
    assert beam[0, 0] == pytest.approx(beam.max(), rel=1e-3) and beam[0, 17] < 1e-6 * beam.max()
    peaks = phase[(phase == maximum_filter(phase, 3)) & (phase > 0.2)]
    heavy, light = ((abs(peaks / depth - 0.9) < 0.11).sum() for depth in (1, 0.5))
    assert heavy + light == len(peaks) > 100 and heavy == pytest.approx(light, rel=0.1)
