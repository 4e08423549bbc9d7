"""What a run finds for itself, beside object and probe, in simulations whose truth is known."""

from dataclasses import replace

import flaws
import kinds
import numpy as np
import pytest
from reference import assert_close, dense_s, operator_of, problem

from ptychonb import Geometry, InputError, Result, optics, reconstruct
from ptychonb.kernels import detector
from ptychonb.metrics import error_against_truth
from ptychonb.model.sweep import Accumulate, Rule, Sweep
from ptychonb.simulation import simulate
from ptychonb.simulation.scans import FAR_FIELD, NEAR_FIELD


def simulated(**settings):
    truth = simulate(**settings)
    return replace(truth, scan=replace(truth.scan, frames=truth.scan.frames.read()))


def error(result, truth):
    return error_against_truth(result, truth.object, truth.positions_px)


@pytest.mark.kernels
@pytest.mark.parametrize(
    "rule",
    [Rule(detector.AMPLITUDE), Rule(detector.POISSON), Rule(detector.POISSON, offset=3, is_pedestal=True)],
    ids=["amplitude", "poisson", "pedestal"],
)
def test_the_gradients_with_a_background_are_those_of_the_loss(rule):
    scan, estimate = problem(mask=np.eye(7, 10))
    estimate.background = np.random.default_rng(0).uniform(1, 3, scan.frame_shape)
    s, y, clear = dense_s(scan, estimate), scan.frames.read().astype(float), ~scan.mask
    waves = (s @ estimate.object.ravel()).reshape(y.shape)
    m, c, total = abs(waves) ** 2 + estimate.background, rule.offset, (clear * y).sum()
    if rule.is_pedestal:
        m, y = m - estimate.background, np.maximum(y - estimate.background, (detector.LEAST_SHIFTED - 1) * c)
    if rule.kind == detector.POISSON:
        slope, loss = (1 - (y + c) / (m + c)) / 2, ((y + c) * np.log((y + c) / (m + c)) + m - y) / 2
        slope = np.maximum(slope, -np.sqrt(y.clip(0) / m))
    else:
        slope, loss = 1 - np.sqrt(y / m), (np.sqrt(m) - np.sqrt(y)) ** 2

    gradient = np.zeros_like(estimate.object)
    fit = operator_of(scan, threads=2).sweep(estimate, Sweep(rule, Accumulate(gradient)))
    assert_close(gradient, s.conj().T @ (clear * slope * waves).ravel())
    assert_close(fit.pixel_sums[0], (clear * slope).sum(axis=0))
    assert fit.loss == pytest.approx((clear * loss).sum() / total, rel=0.01)


def test_position_errors_of_two_pixels_come_back_to_a_tenth():
    truth = simulated(object="siemens-star", position_error_px=2)
    result = reconstruct(truth.scan, refine_positions=True, threads=1)
    assert (result.initial_positions_px - truth.positions_px).std(axis=0).min() > 1.8
    assert (result.positions_px - truth.positions_px).std(axis=0).max() < 0.1


def test_a_run_goes_on_while_its_further_modes_grow():
    """Had it stopped when the loss stalled, the error would be 0.005."""
    case = flaws.from_a_wide_source(
        np.random.default_rng(0),
        make_object=lambda rng, shape: np.exp(0.3j * kinds.smooth_noise(rng, shape, 2.5)),
        photons=1e6,
    )
    assert case.error(reconstruct(case.scan, modes=3, threads=1)) < 0.003


def test_three_known_modes_are_recovered():
    beam, (rows, cols) = simulate().probe[0], np.indices((64, 64)) - 32
    modes = np.linalg.qr(np.reshape([beam, beam * rows, beam * cols], (3, -1)).T)[0].T
    probe = modes.reshape(3, 64, 64) * np.sqrt([0.7, 0.2, 0.1])[:, None, None]
    truth = simulated(object="siemens-star", probe=probe)
    result = reconstruct(truth.scan, modes=3, threads=1)
    assert result.mode_powers == pytest.approx([0.7, 0.2, 0.1], abs=0.02)
    found = result.probe.reshape(3, -1) / np.linalg.norm(result.probe, axis=(1, 2))[:, None]
    assert abs((found.conj() * modes).sum(axis=1)).min() > 0.95
    assert error(result, truth) < 1e-3


@pytest.mark.parametrize("settings", [{}, {"geometry": NEAR_FIELD, "probe": "airy"}])
def test_a_bias_of_a_third_is_found_and_does_not_print_the_raster(settings, tmp_path):
    settings = settings | {"pattern": "raster", "frames": 144, "step_px": 6}
    mean_frame = simulate(**settings).scan.frames.read().mean(axis=0)
    bias = (mean_frame**2).sum() / mean_frame.sum() / 3
    truth = simulated(bias=bias, **settings)

    def grid(result):
        """The object's contrast at the raster's period."""
        middle = result.object[38:-42, 38:-42][:60, :60]
        return abs(middle.reshape(10, 6, 10, 6).mean(axis=(0, 2)) / middle.mean() - 1).std()

    options = {"probe": truth.probe, "fix_probe": True, "threads": 1}
    reconstruct(truth.scan, output=tmp_path / "r.h5", **options)
    fitted = Result.load(tmp_path / "r.h5")
    ignored = reconstruct(truth.scan, background=False, passes=len(fitted.misfit), **options)
    assert ignored.background is None
    assert np.median(fitted.background) == pytest.approx(bias, rel=0.03)
    assert grid(fitted) < 0.1 * grid(ignored)
    assert error(fitted, truth) < 0.1 * error(ignored, truth)


def test_a_bias_is_not_multiplied_by_the_gain():
    truth, gain = simulated(), np.random.default_rng(0).uniform(3, 5, (64, 64))
    result = reconstruct(
        replace(truth.scan, frames=truth.scan.frames.read() * gain + 1000, gain=gain), threads=1
    )
    assert np.median(result.background) == pytest.approx(1000, rel=0.03)
    assert error(result, truth) < 2e-3


def test_counting_noise_alone_calls_for_no_background():
    assert reconstruct(simulated().scan, threads=1).background is None


def test_the_poisson_model_is_unbiased_where_the_amplitude_loss_is_not():
    truth = simulated(photons=2e3, frames=1000, step_px=1, frame_shape=32, object="siemens-star")
    options = {"probe": truth.probe, "fix_probe": True, "threads": 1}
    amplitude, poisson = (reconstruct(truth.scan, noise=name, **options) for name in ("amplitude", "poisson"))
    assert error(poisson, truth) < 0.7 * error(amplitude, truth)


def test_steps_that_would_only_add_noise_are_undone():
    truth = simulated(photons=1e3, frames=400, step_px=3, phase_rad=0.3)
    result = reconstruct(truth.scan, regularise=0, threads=1)
    assert result.misfit.max() <= 1.1 * result.misfit[0] and result.misfit[-1] < result.misfit[0]


def overlap(probe, truth):
    return abs(np.vdot(probe, truth)) / np.linalg.norm(probe) / np.linalg.norm(truth)


def test_a_semi_angle_gives_a_disc_on_the_beam_and_the_defocus_is_found():
    geometry, (rows, cols) = Geometry(2e-12, 1, 1e-4), np.indices((64, 64)) - np.reshape([35, 30], (2, 1, 1))
    angle2 = (rows**2 + cols**2) * 1e-8
    pupil = (angle2 <= 1.5e-3**2) * np.exp(-1j * np.pi * 3e-6 / 2e-12 * angle2)
    probe = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(pupil)))
    scan = simulated(geometry=geometry, probe=probe).scan
    options = {"semi_angle": "1.5mrad", "fix_probe": True, "passes": 1, "threads": 1}
    result = reconstruct(scan, **options)
    assert overlap(result.probe, probe) > 0.93

    swapped, options["defocus"] = replace(scan, positions_m=scan.positions_m[:, ::-1]), "3um"
    for find_geometry, expected_px in ((None, result.positions_px), (False, result.positions_px[:, ::-1])):
        found_px = reconstruct(swapped, find_geometry=find_geometry, **options).positions_px
        assert (found_px - expected_px).std(axis=0).max() < 0.5


@pytest.mark.parametrize("geometry", [FAR_FIELD, NEAR_FIELD])
def test_an_aperture_gives_its_diffracted_beam(geometry):
    pixel_m = geometry.pixel_size_m((64, 64))
    diameter_m = 30 * pixel_m[0]
    distance_m = diameter_m**2 / 12 / geometry.wavelength_m
    probe = optics.airy((64, 64), pixel_m, diameter_m, geometry.wavelength_m, distance_m)
    probe = np.roll(probe, 3, 0) if geometry is NEAR_FIELD else probe * np.exp(0.3j * np.arange(64))
    scan = simulated(geometry=geometry, probe=probe).scan
    result = reconstruct(scan, aperture=diameter_m, defocus=distance_m, fix_probe=True, passes=1, threads=1)
    assert overlap(result.probe, probe) > 0.98


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"semi_angle": 20}, "is its unit right"),
        ({"aperture": "-1um"}, "is its unit right"),
        ({"aperture": "1um", "semi_angle": "1mrad"}, "not both"),
        ({"semi_angle": "1mrad", "near_field": True}, "near field"),
        ({"noise": "shot"}, "noise must be one of"),
    ],
)
def test_optics_that_cannot_be_meant_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        reconstruct(simulate(frames=4).scan, **options)


def test_the_resolution_is_measured_and_stored(tmp_path):
    results = [
        reconstruct(
            simulated(photons=photons, object="siemens-star").scan, frc=True, output=tmp_path / "r.h5"
        )
        for photons in (1e5, 2e3)
    ]
    stored = Result.load(tmp_path / "r.h5")
    assert results[0].resolution_m < results[1].resolution_m == stored.resolution_m
    np.testing.assert_array_equal(stored.frc, results[1].frc)


def test_a_resolution_that_cannot_be_measured_does_not_cost_the_result(caplog):
    result = reconstruct(simulated(frame_shape=12, frames=6).scan, frc=True, passes=3, threads=1)
    assert result.frc is None and len(result.misfit) == 3
    assert "no resolution was measured" in caplog.text


def test_the_amplitude_correction_allows_for_a_bias():
    options = {"power_iterations": 2, "amplitude_correction": True, "passes": 4, "threads": 1}
    clean, biased = (simulated(bias=bias, poisson=False) for bias in (0, 400))
    errors = [error(reconstruct(each.scan, probe=each.probe, **options), each) for each in (clean, biased)]
    assert errors[1] == pytest.approx(errors[0], rel=0.05)
