"""The variants of the published method, against dense matrices and plain NumPy."""

from dataclasses import replace

import numpy as np
import pytest
from reference import assert_close, dense_s, letter_scan, operator_of, problem

from ptychonb import InputError, reconstruct
from ptychonb.metrics.images import normalised_error
from ptychonb.model.estimate import Estimate
from ptychonb.model.preconditioners import illumination
from ptychonb.solvers.engines import ENGINES
from ptychonb.solvers.engines.gradient import gradient_descent
from ptychonb.solvers.loop import Solver, refine
from ptychonb.solvers.problem import Problem
from ptychonb.solvers.state import Schedule, State
from ptychonb.solvers.stopping import after
from ptychonb.solvers.textbook import Textbook
from ptychonb.start.spectral import Spectral, spectral_start

MASK = np.arange(70).reshape(7, 10) % 9 == 0
T = {
    "optimal": lambda y: np.maximum(-0.3, 1 - y.mean() / np.maximum(y, 1e-30)),
    "linear": lambda y: y,
    "threshold": lambda y: y > np.quantile(y, 0.7),
    "sqrt": lambda y: 2 * (np.sqrt(y / y.mean()) - 1),
}


@pytest.fixture(scope="module")
def letter():
    return letter_scan()


def own(y):
    return np.log1p(y) - np.log1p(y).mean()


def dense_z(s, frames, function):
    t = np.zeros(frames.shape)
    t[:, ~MASK] = [function(frame[~MASK].astype(float)) for frame in frames]
    return s.conj().T @ (t.reshape(-1, 1) * s)


def start(scan, estimate, count, **method):
    method = Spectral(beta=0.3, quantile=0.7, **method)
    return list(
        spectral_start(operator_of(scan), estimate, method, np.random.default_rng(0), count, exactly=True)
    )


def assert_parallel(actual, expected, tolerance=2e-5):
    assert_close(actual.ravel() / np.linalg.norm(actual), expected / np.linalg.norm(expected), tolerance)


@pytest.mark.kernels
@pytest.mark.parametrize("preprocessing", [*T, own])
@pytest.mark.parametrize("shift", [0, 0.5])
def test_the_published_iteration_is_the_power_method_on_z(preprocessing, shift):
    scan, estimate = problem(fractional=False, mask=MASK)
    s = dense_s(scan, estimate)
    z = dense_z(s, scan.frames.read(), T.get(preprocessing, own))
    z += shift * (abs(s) ** 2).sum(axis=0).max() * np.eye(len(z))
    expected = z @ z @ z @ estimate.object.ravel()
    assert len(start(scan, estimate, 3, published=True, preprocessing=preprocessing, shift=shift)) == 3
    assert_parallel(estimate.object, expected)


def test_our_iteration_is_the_phase_of_z_over_the_illumination():
    scan, estimate = problem(fractional=False, mask=MASK)
    estimate.object[...] = 1
    s = dense_s(scan, estimate)
    light = (abs(s) ** 2).sum(axis=0)
    x = dense_z(s, scan.frames.read(), T["optimal"]).sum(axis=1) / (light + 0.02 * light.max())
    start(scan, estimate, 1, shift=0.6)
    assert_parallel(estimate.object, np.exp(1j * np.angle(x / np.average(abs(x), weights=light) + 0.6)))


def test_amplitude_correction_divides_by_the_result_for_no_object():
    scan, estimate = problem(fractional=False, mask=MASK)
    estimate.object[...] = 1
    s = dense_s(scan, estimate)
    frames = scan.frames.read()
    z, empty = (dense_z(s, y, T["linear"]) for y in (frames, abs(s.sum(axis=1)).reshape(frames.shape) ** 2))
    x, reference = (z @ z).sum(axis=1), (empty @ empty).sum(axis=1)
    assert (
        len(
            start(
                scan, estimate, 2, published=True, preprocessing="linear", shift=0, amplitude_correction=True
            )
        )
        == 4
    )
    lit = abs(reference) > 0.2 * abs(reference).max()
    assert_parallel(estimate.object.ravel()[lit], x[lit] / reference[lit], 3e-3)


@pytest.mark.parametrize("batch", [1, 8, 37, 100])
def test_mini_batches_use_each_frame_once_a_pass(batch):
    scan, estimate = problem(count=37)
    seen = []

    def note(y):
        seen.append(y.tolist())
        return y

    start(scan, estimate, 1, preprocessing=note, batch=batch)
    assert sorted(seen) == sorted(scan.frames.read().reshape(37, -1).tolist())


def test_the_spectral_start_beats_flat_or_falls_back_to_it(letter):
    scan, _, probe, positions_px = letter
    empty = np.fft.fftshift(abs(np.fft.fft2(probe)) ** 2).repeat(70, 0)
    for frames in (scan.frames, empty):
        operator = operator_of(replace(scan, frames=frames))
        estimate = Estimate(np.ones((80, 90), np.complex64), probe.astype(np.complex64), positions_px)
        flat, *_ = spectral_start(operator, estimate, Spectral(), np.random.default_rng(0), most=8)
        if frames is empty:
            assert (estimate.object == estimate.object[0, 0]).all()
        else:
            assert operator.sweep(estimate).misfit < 0.8 * flat.best_misfit


def test_self_calibration_improves_a_wrong_probe(letter):
    scan, _, probe, _ = letter
    wrong = probe * (1 + 0.4 * np.cos(np.arange(32) / 2))
    options = {"probe": wrong, "power_iterations": 3, "threads": 1}
    plain, calibrated = (
        reconstruct(scan, passes=3, **options),
        reconstruct(scan, passes=6, self_calibrate=True, **options),
    )
    assert calibrated.misfit[-1] < 0.5 * plain.misfit[-1]
    assert normalised_error(abs(probe), abs(calibrated.probe)) < 0.5 * normalised_error(
        abs(probe), abs(plain.probe)
    )


@pytest.mark.kernels
@pytest.mark.parametrize("rule", ["fixed", "decay", "wirtinger"])
def test_textbook_descent_matches_numpy(rule):
    scan, estimate = problem(fractional=False)
    s, x, y = (
        dense_s(scan, estimate),
        estimate.object.ravel().astype(complex),
        scan.frames.read().astype(float),
    )
    mean, y = y.mean(axis=0), y.ravel()
    for t in range(3):
        wave = s @ x
        if rule == "wirtinger":
            residual = (
                (1 - np.exp(-(t + 1) / 330)) * mean.sum() / (mean**2).sum() * (abs(wave) ** 2 - y) * wave
            )
        else:
            residual = (0.5**t if rule == "decay" else 1) * (wave - np.sqrt(y) * wave / abs(wave))
        x = x - 0.9 * s.conj().T @ residual / (abs(s) ** 2).sum(axis=0).max()
    engine = (
        ENGINES["wirtinger"] if rule == "wirtinger" else lambda *args: gradient_descent(*args, plain=True)
    )
    solver = Solver(engine, Textbook(rule, 0.5), after(3))
    list(refine(solver, Problem(operator_of(scan), None, fix_probe=True), State(estimate, Schedule(0.9))))
    assert_close(estimate.object, x)


@pytest.mark.kernels
@pytest.mark.parametrize("name", ["pie", "epie"])
def test_pie_and_epie_weigh_the_update_as_published(name):
    scan, estimate = problem(fractional=False, count=1)
    s, x, light = (
        dense_s(scan, estimate),
        estimate.object.ravel().copy(),
        illumination(operator_of(scan), estimate).ravel(),
    )
    gradient = s.conj().T @ (s @ x - np.sqrt(scan.frames.read().ravel()) * np.exp(1j * np.angle(s @ x)))
    original = np.sqrt(light / light.max()) / (light + 1e-3 * light.max())
    ENGINES[name](Problem(operator_of(scan), np.random.default_rng(0), fix_probe=True), estimate, 1)
    assert_close(
        x - estimate.object.ravel(), gradient * (original if name == "pie" else 1 / light.max()), 2e-3
    )


def test_backtracking_survives_a_step_that_a_fixed_rule_does_not(letter):
    options = {
        "probe": letter[2],
        "fix_probe": True,
        "engine": "gd",
        "init": "flat",
        "step_size": 64,
        "passes": 60,
    }
    assert reconstruct(letter[0], step_rule="backtracking", **options).misfit[-1] < 1e-3
    with pytest.raises(InputError, match="step_size"):
        reconstruct(letter[0], step_rule="fixed", **options)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("init", ["spectral", "published", "flat", "random"])
def test_any_start_combines_with_any_engine_despite_zeros(letter, init, engine):
    frames = np.floor(letter[0].frames.read())
    frames[5] = 0
    result = reconstruct(
        replace(letter[0], frames=frames), probe=letter[2], init=init, engine=engine, passes=12
    )
    assert len(result.misfit) == 12
    assert np.isfinite(result.object).all()
    assert result.misfit[-1] < result.misfit[0]


def test_frame_intensities_are_recovered(letter):
    scan, _, probe, _ = letter
    scales = np.random.default_rng(0).uniform(0.6, 1.4, 70)
    flickering = replace(scan, frames=scan.frames.read() * scales[:, None, None])
    result = reconstruct(flickering, probe=probe, fix_probe=True, frame_scale=True, threads=1)
    assert result.misfit[-1] < 1e-4
    # Of a flicker of 23 %, a smooth part remains: it trades against the object's amplitude.
    assert_close(result.frame_scale / result.frame_scale.mean(), scales / scales.mean(), 0.05)


@pytest.mark.parametrize(
    "options",
    [
        {"beta": 1},
        {"quantile": -0.1},
        {"shift": np.nan},
        {"power_iterations": 9, "passes": 5},
        {"power_batch": 0},
        {"preprocessing": "cubic"},
        {"preprocessing": lambda y: y * np.nan},
        {"beta": 0.2, "init": "flat"},
        {"step_size": 0},
        {"step_decay": 0.5},
        {"step_rule": "fixed", "engine": "wirtinger"},
    ],
)
def test_an_option_out_of_range_is_refused_by_name(letter, options):
    with pytest.raises(InputError, match=next(iter(options))):
        reconstruct(letter[0], **options)
