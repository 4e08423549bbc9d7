"""Calibration, the start and the verdict, against a simulation that shares no model with the solvers."""

import re
from dataclasses import replace

import numpy as np
import pytest
from faults import misplaced_leds
from fourier_truth import ASKEW, image_error, simulated
from scipy.ndimage import gaussian_filter

import ptychonb
from ptychonb import Reconstruction, Result, reconstruct
from ptychonb.cli import main
from ptychonb.run.fourier import calibrate
from ptychonb.run.options import Options
from ptychonb.scan.measurements import Measurements
from ptychonb.simulation.fourier import MICROSCOPE
from ptychonb.start.fourier.dark_field import dark_field_bias
from ptychonb.start.fourier.zernike import TERMS, polynomials, terms_of

WEAK = {"led_pitch_m": 3.6e-3, "phase_rad": 0.3, "absorption": 0.1}


@pytest.fixture(scope="module")
def askew():
    return simulated(**ASKEW)


@pytest.fixture(scope="module")
def aligned():
    return simulated(led_pitch_m=3.6e-3)


def numbers(sentences, start):
    return [float(n) for n in re.findall(r"-?\d+\.?\d*", next(s for s in sentences if s.startswith(start)))]


def error_px(truth, sines):
    return np.sqrt(np.mean((sines - truth.sines) ** 2)) / truth.scan.pixel_size_m[0]


def test_the_simulation_shifts_a_defocused_frame_as_rays_would():
    options = {"leds": 3, "phase_rad": 0, "poisson": False, "frame_shape": 96}
    sharp, blurred = (simulated(**options, defocus_m=z).scan.frames.read()[5] for z in (0, 102e-6))
    match = np.fft.ifft2(
        np.fft.fft2(blurred - blurred.mean()) * np.fft.fft2(sharp - sharp.mean()).conj()
    ).real
    # The LED is at +x, so downstream its light has moved by 102 um x 4 / 90 = 3 pixels towards -x.
    assert np.unravel_index(match.argmax(), match.shape) == (0, 96 - 3)


def test_zernike_terms_are_orthonormal_and_found_again_through_wraps():
    rows, cols = MICROSCOPE.pupil_coordinates((256, 256))
    inside = np.hypot(rows, cols) < 1
    basis = polynomials(rows, cols)[:, inside]
    assert basis @ basis.T / inside.sum() == pytest.approx(np.eye(len(TERMS)), abs=0.02)
    square = rows**2 + cols**2
    phase = 4 * np.sqrt(3) * (2 * square - 1) + 0.5 * np.sqrt(8) * (3 * square - 2) * cols + 2 * rows
    terms, tilt = terms_of(inside * np.exp(1j * phase), MICROSCOPE)
    assert dict(zip(TERMS, terms, strict=True)) == pytest.approx(
        dict.fromkeys(TERMS, 0) | {"defocus": 4, "coma x": 0.5}, abs=1e-6
    )
    assert tilt == pytest.approx([2, 0], abs=1e-6)


def test_a_microscope_that_is_askew_is_found_and_its_flags_repeat_the_result(askew, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    askew.save("scan.cxi")
    result = reconstruct(ptychonb.load("scan.cxi"), auto=True, threads=1, output="auto.h5")
    known = reconstruct(replace(askew.scan, positions_m=askew.sines), defocus=ASKEW["defocus_m"], threads=1)
    assert image_error(askew, result) < 1.5 * image_error(askew, known)
    said = result.progress["found_sentences"]
    assert numbers(said, "The LED array") == pytest.approx([3, 0.6, 0.8, 90], abs=0.15, rel=0.015)
    assert numbers(said, "The numerical") == pytest.approx([0.1, 156], rel=0.025)
    assert numbers(said, "The bright-field")[0] < 5

    flags = " ".join(result.progress["found_flags"]).split()
    assert main(["reconstruct", "scan.cxi", "-o", "again.h5", "--threads", "1", *flags]) == 0
    again = Result.load("again.h5")
    assert again.positions_px == pytest.approx(result.positions_px)
    assert image_error(askew, again) < 1.2 * image_error(askew, result)

    monkeypatch.setattr("ptychonb.run.fourier.calibrate", None)  # a resumed run does not search again
    resumed = reconstruct(ptychonb.load("scan.cxi"), auto=True, threads=1, output="auto.h5", resume=True)
    assert resumed.misfit[-1] == pytest.approx(result.misfit[-1], rel=1e-3)


@pytest.mark.parametrize("axes", [[[0, 1], [1, 0]], [[-1, 0], [0, 1]], [[0, -1], [1, 0]], [[-1, 0], [0, -1]]])
def test_other_axes_are_found_and_the_defocus_tells_the_twins_apart(askew, axes):
    scan = replace(askew.scan, positions_m=askew.scan.positions_m @ axes)
    assert error_px(askew, calibrate(scan, Options(find_geometry=True, defocus="150um")).positions_m) < 0.4


def test_the_leds_are_found_by_a_smooth_phase_object_in_focus(monkeypatch):
    def smooth(shape, corner, field, upsampling, seed):
        thickness = gaussian_filter(np.random.default_rng(seed).normal(size=shape), upsampling, mode="wrap")
        return thickness / thickness.std()

    monkeypatch.setattr("ptychonb.simulation.fourier._cells", smooth)
    truth = simulated(**WEAK | {"absorption": 0}, led_offset_m=ASKEW["led_offset_m"], leds=7, photons=1e7)
    found = calibrate(truth.scan, Options(auto=True, threads=1))
    assert error_px(truth, found.positions_m) < 0.3 < 1 < error_px(truth, truth.scan.positions_m)


def test_single_leds_brightness_stray_light_and_the_aperture_are_found():
    errors = {
        "led_jitter_m": 0.25e-3,
        "aperture_error": -0.012,
        "brightness_spread": 0.2,
        "stray_light": 0.003,
    }
    truth = simulated(**errors, frame_shape=96, leds=7)
    found = calibrate(truth.scan, Options(auto=True))
    is_free = np.abs(np.hypot(*truth.sines.T) / 0.088 - 1) > 0.15  # those on the edge follow the array
    before, after = (
        (sines - truth.sines)[is_free].std(axis=0) for sines in (truth.scan.positions_m, found.positions_m)
    )
    assert after.mean() < 0.8 * before.mean()
    assert found.geometry.numerical_aperture == pytest.approx(0.088, rel=0.025)
    inner = truth.brightness[np.hypot(*truth.sines.T) < 0.083]
    assert numbers(found.sentences, "The bright-field")[0] == pytest.approx(
        100 * inner.std() / inner.mean(), abs=4
    )
    clean = simulated(**errors | {"stray_light": 0}, frame_shape=96, leds=7).scan
    added, is_far = (
        (truth.scan.frames.read() - clean.frames.read()).mean(axis=(1, 2)),
        np.hypot(*truth.sines.T) > 0.13,
    )
    assert (added - found.stray_light)[is_far].std() < 0.4 * added[is_far].std()


@pytest.fixture(scope="module")
def uneven():
    """The tutorial's LEDs, one of which is on the pupil's edge."""
    return simulated(**ASKEW | {"defocus_m": 60e-6}, brightness_spread=0.1)


@pytest.mark.parametrize(("options", "most"), [({}, 0.23), ({"passes": 200}, 0.35), ({"engine": "gd"}, 0.28)])
def test_the_leds_brightness_neither_drifts_nor_harms_the_image(uneven, options, most):
    fitted = reconstruct(uneven.scan, auto=True, threads=1, **options)
    assert fitted.verdict["image"] == "good"
    assert image_error(uneven, fitted) < most  # free factors give 0.28, 1.3 and 0.38
    assert np.log(fitted.frame_scale / uneven.brightness).std() < 0.15
    assert np.corrcoef(fitted.frame_scale, uneven.brightness)[0, 1] > 0.5


def test_a_tilt_and_a_scale_do_not_stay_in_the_pupil(aligned):
    first = reconstruct(aligned.scan, threads=1)
    tilt = np.exp(2j * aligned.scan.geometry.pupil_coordinates(aligned.scan.frame_shape)[1])
    again = reconstruct(aligned.scan, probe=first.probe * tilt, passes=60, threads=1)
    assert image_error(aligned, again) < 0.25  # left where the tilt puts it, it has 0.77
    assert np.abs(again.object).mean() == pytest.approx(np.abs(first.object).mean(), rel=0.05)


@pytest.mark.parametrize("exposure", [0.2, 4])
def test_another_exposure_of_the_dark_field_is_found(aligned, exposure):
    is_dark = np.hypot(*aligned.sines.T) > 0.1
    frames = aligned.scan.frames.read() * np.where(is_dark, exposure, 1)[:, None, None]
    result = reconstruct(replace(aligned.scan, frames=frames), frame_scale=True, threads=1)
    step = np.median(result.frame_scale[is_dark]) / np.median(result.frame_scale[~is_dark])
    assert step == pytest.approx(exposure, rel=0.25)
    assert image_error(aligned, result) < 1.5 * image_error(aligned, reconstruct(aligned.scan, threads=1))


def test_directions_between_pixels_beat_rounded_ones():
    truth = simulated(frame_shape=96, leds=7)
    step = truth.scan.pixel_size_m
    rounded = replace(truth.scan, positions_m=np.round(truth.sines / step) * step)
    exact, coarse = (reconstruct(scan, threads=1) for scan in (truth.scan, rounded))
    assert np.abs(exact.positions_px % 1 - 0.5).min() < 0.3
    assert image_error(truth, exact) < 0.8 * image_error(truth, coarse)


def test_the_start_finds_the_defocus_and_a_likeness():
    truth = simulated(defocus_m=-80e-6, led_pitch_m=3.6e-3, frame_shape=96, leds=5)
    with Reconstruction(truth.scan, threads=1) as run:
        start = next(run)
    rows, cols = truth.scan.geometry.pupil_coordinates((96, 96))
    wanted = np.exp(1j * np.pi * 80e-6 / 520e-9 * 0.1**2 * (rows**2 + cols**2))
    assert abs(np.vdot(wanted, start.probe[0])) > 0.99 * np.abs(start.probe).sum()
    assert image_error(truth, start) < 0.55  # a flat object has 1


def test_the_start_finds_the_defocus_in_faint_frames():
    truth = simulated(**WEAK, photons=1e5, defocus_m=60e-6)
    assert reconstruct(truth.scan, threads=1).verdict["evidence"]["defocus_m"] == pytest.approx(
        60e-6, rel=0.1
    )


def test_the_start_finds_the_phase_of_a_thick_drop(monkeypatch):
    def drop(shape, corner, field, *_):
        squares = (((np.indices(shape).T - corner - field / 2) / (field / 4)).T ** 2).sum(axis=0)
        return np.sqrt(np.maximum(1 - squares, 0))

    monkeypatch.setattr("ptychonb.simulation.fourier._cells", drop)
    truth = simulated(led_pitch_m=3.6e-3, leds=7, phase_rad=3, absorption=0.1)
    assert image_error(truth, reconstruct(truth.scan, threads=1)) < 0.15  # a weak object's start gives 0.35


def read_by_camera(truth, offset):
    """With a noise of three counts, and nothing below zero."""
    frames = truth.scan.frames.read()
    return replace(truth.scan, frames=np.random.default_rng(0).normal(frames + offset, 3).round().clip(0))


@pytest.mark.parametrize(("offset", "options"), [(0, {}), (20, {}), (20, {"engine": "gd", "passes": 80})])
def test_a_cameras_noise_stays_out_of_the_image(offset, options):
    truth = simulated(**WEAK, photons=1e6)
    scan = read_by_camera(truth, offset)
    default, plain = (reconstruct(scan, regularise=each, threads=1, **options) for each in (None, 0))
    assert image_error(truth, default) < min(0.5, 0.7 * image_error(truth, plain))


def test_a_clean_image_is_regularised_only_if_that_is_asked_for(aligned):
    default, plain, strong = (
        reconstruct(aligned.scan, regularise=each, threads=1) for each in (None, 0, 1e3)
    )
    assert np.array_equal(default.object, plain.object)
    assert np.diff(strong.object).var() < 0.9 * np.diff(plain.object).var()


def test_regularising_neither_harms_counted_frames_nor_blames_their_leds():
    truth = simulated(**WEAK, leds=7, photons=1e6)
    default, plain, strong = (reconstruct(truth.scan, regularise=each, threads=1) for each in (None, 0, 100))
    assert default.verdict["image"] == "good"
    assert image_error(truth, default) < 1.05 * image_error(truth, plain)
    assert strong.misfit[-1] < 3 * plain.misfit[-1]  # the unscattered light stays


def test_noise_that_is_cut_off_at_zero_is_a_floor():
    scan = read_by_camera(simulated(**WEAK, photons=1e5), 0)
    assert dark_field_bias(Measurements(scan)) == pytest.approx(3 / np.sqrt(2 * np.pi), rel=0.2)


@pytest.mark.parametrize("pixel_m", [1e-6, 1.9e-6, 2.5e-6])
def test_speckle_is_no_floor_however_fine(pixel_m):
    geometry = replace(MICROSCOPE, detector_pixel_m=pixel_m)
    waves = np.random.default_rng(0).normal(size=(12, 64, 128)).view(complex)
    frames = np.abs(np.fft.ifft2(waves * geometry.pupil_disc((64, 64)))) ** 2
    sines = np.c_[np.linspace(0.15, 0.2, 12), np.zeros(12)]
    for mask in (None, np.indices((64, 64)).sum(axis=0) % 2 == 1):  # as for one colour of a camera
        assert dark_field_bias(Measurements(ptychonb.Scan(frames, sines, geometry, mask))) == 0


def test_padding_takes_up_the_light_from_beyond_the_field(tmp_path):
    truth = simulated(defocus_m=156e-6, led_pitch_m=3.6e-3)
    truth.save(tmp_path / "scan.cxi")
    plain = reconstruct(truth.scan, threads=1)
    assert "--pad 112,112" in plain.verdict["reasons"][-1]
    padded = reconstruct(ptychonb.load(tmp_path / "scan.cxi", pad=112), threads=1)
    margin = 24 * len(padded.object) // 112
    inner = replace(padded, object=padded.object[margin:-margin, margin:-margin])
    assert image_error(truth, inner) < 0.7 * image_error(truth, plain)


def test_the_verdict_tells_sharp_from_blurred(aligned, askew):
    assert reconstruct(aligned.scan, threads=1).verdict["image"] == "good"
    blurred = reconstruct(askew.scan, threads=1).verdict
    assert blurred["image"] != "good" and "--auto" in " ".join(blurred["reasons"])
    sparse = reconstruct(simulated(led_pitch_m=10e-3, leds=5).scan, threads=1).verdict
    assert sparse["image"] != "good" and "Fewer than three" in sparse["reasons"][0]


def test_the_verdict_doubts_an_image_of_mostly_noise():
    truth = simulated(**WEAK, photons=2e5)
    result = reconstruct(read_by_camera(truth, 20), threads=1)
    assert image_error(truth, result) > 0.4
    assert result.verdict["image"] != "good" and "only more light" in result.verdict["reasons"][0]


@pytest.mark.parametrize(("power", "advice"), [(0.5, "give --amplitudes"), (2, "leave out --amplitudes")])
def test_the_verdict_notices_amplitudes_for_intensities_and_the_reverse(aligned, power, advice):
    verdict = reconstruct(
        replace(aligned.scan, frames=aligned.scan.frames.read() ** power), threads=1
    ).verdict
    assert verdict["image"] != "good" and advice in " ".join(verdict["reasons"])


def test_misplaced_leds_are_not_taken_for_amplitudes():
    verdict = reconstruct(misplaced_leds(), threads=1).verdict
    assert verdict["image"] != "good" and verdict["reasons"][-1].endswith("try --auto.")


def test_the_measured_pupil_at_the_edge_of_the_field(data):
    scan = ptychonb.load(
        data / "fourier/blood_aberration.mat",
        directions=data / "fourier/blood_aberration_directions.csv",
        amplitudes=True,
        wavelength="630nm",
        detector_pixel="1.845um",
        numerical_aperture=0.1,
    )
    result = reconstruct(scan, auto=True, threads=1)
    assert result.misfit[-1] < 0.0047 and result.verdict["image"] == "good"
    rows, cols = scan.geometry.pupil_coordinates(scan.frame_shape)
    inside = np.hypot(rows, cols) < 0.9
    ratio = (result.probe[0] * np.load(data / "fourier/blood_aberration_pupil.npy").conj())[inside]
    plane = np.c_[rows[inside], cols[inside], np.ones(len(ratio))]
    assert np.linalg.lstsq(plane, np.angle(ratio * ratio.sum().conj()))[1][0] / len(ratio) < 0.15**2
