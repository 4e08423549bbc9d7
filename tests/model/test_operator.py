from dataclasses import replace
from importlib import import_module
from pkgutil import walk_packages

import numba
import numpy as np
import pytest
from numba.extending import is_jitted
from reference import GEOMETRIES, assert_close, dense_s, operator_of, problem, random_complex

from ptychonb import Geometry, InputError, Scan, kernels
from ptychonb.kernels import detector
from ptychonb.kernels.sample import POSITION_MOMENT, POSITION_SLOPE, Weight
from ptychonb.kernels.sweep import _next_group
from ptychonb.model.estimate import Estimate
from ptychonb.model.preconditioners import illumination, probe_preconditioner
from ptychonb.model.sweep import Accumulate, InPlace, Rule, Sweep
from ptychonb.scan.frames import SelectedFrames

pytestmark = pytest.mark.kernels


@pytest.fixture(params=GEOMETRIES)
def geometry(request):
    return request.param


@pytest.fixture(params=[False, True], ids=["whole", "fractional"])
def fractional(request):
    return request.param


@pytest.fixture(params=[((7, 10), 1), ((8, 8), 2), ((3, 37), 1), ((35, 5), 2)], ids=str)
def case(request, geometry, fractional):
    shape, modes = request.param
    scan, estimate = problem(geometry, shape, modes, fractional)
    return scan, estimate, operator_of(scan, modes, threads=2)


def gradient(operator, estimate):
    result = np.zeros_like(estimate.object)
    return result, operator.sweep(estimate, Sweep(object=Accumulate(result)))


def adjoints(operator, estimate, waves):
    """Of `forward` as a function of the object, and as a function of the probe."""
    obj, probe = np.zeros_like(estimate.object), np.zeros_like(estimate.probe)
    waves = np.ascontiguousarray(waves, operator.dtype)
    operator.sweep(
        estimate, Sweep(Rule(detector.INJECT, waves=waves), object=Accumulate(obj), probe=Accumulate(probe))
    )
    return obj, probe


def test_forward_and_adjoint_match_the_matrix(case):
    scan, estimate, operator = case
    s, waves = dense_s(scan, estimate), operator.forward(estimate)
    assert_close(waves, s @ estimate.object.ravel())
    other = random_complex(np.random.default_rng(2), *waves.shape)
    assert_close(adjoints(operator, estimate, other)[0], s.conj().T @ other.ravel())


def test_both_adjoints_pass_the_dot_test(case):
    _, estimate, operator = case
    rng = np.random.default_rng(3)
    waves = random_complex(rng, *operator.forward(estimate).shape)
    for name, back in zip(("object", "probe"), adjoints(operator, estimate, waves), strict=True):
        x = random_complex(rng, *back.shape).astype(np.complex64)
        forward = operator.forward(replace(estimate, **{name: x}))
        assert abs(np.vdot(waves, forward) - np.vdot(back, x)) < 1e-6 * np.linalg.norm(back) * np.linalg.norm(
            x
        )


def test_gradient_and_misfit_match_the_matrix(case):
    scan, estimate, operator = case
    s, root = dense_s(scan, estimate), np.sqrt(scan.frames.read().astype(float))[:, None]
    waves = (s @ estimate.object.ravel()).reshape(len(scan), *estimate.probe.shape)
    amplitude = np.linalg.norm(waves, axis=1, keepdims=True)
    result, fit = gradient(operator, estimate)
    assert_close(result, s.conj().T @ (waves - root * waves / amplitude).ravel())
    best = (amplitude * root).sum() / (amplitude**2).sum()
    assert fit.best_factor == pytest.approx(best, rel=1e-5)
    for misfit, factor in ((fit.misfit, 1), (fit.best_misfit, best)):
        assert misfit == pytest.approx(((factor * amplitude - root) ** 2).sum() / (root**2).sum(), rel=1e-4)


def test_power_step_matches_z(case):
    scan, estimate, operator = case
    s, y = dense_s(scan, estimate), scan.frames.read()
    with np.errstate(divide="ignore"):
        t = np.maximum(-0.4, 1 - y.mean(axis=(1, 2), keepdims=True) / y)
    z = s.conj().T @ (np.repeat(t, len(estimate.probe), axis=0).reshape(-1, 1) * s)
    result = np.zeros_like(estimate.object)
    operator.sweep(estimate, Sweep(Rule(detector.OPTIMAL, beta=0.4), Accumulate(result)))
    assert_close(result, z @ estimate.object.ravel())


def test_weights_on_the_beam_match_the_matrix_of_a_flat_object(case):
    scan, estimate, operator = case
    result, task = np.zeros_like(estimate.object), Sweep(Rule(detector.BEAM_WEIGHTS))
    if scan.geometry.propagation == "near":
        with pytest.raises(ValueError, match="near field"):
            operator.sweep(estimate, task)
        return
    s, y = dense_s(scan, estimate), np.repeat(scan.frames.read(), len(estimate.probe), axis=0)
    operator.sweep(estimate, replace(task, object=Accumulate(result)))
    assert_close(result, s.conj().T @ (y.ravel() * s.sum(axis=1)))


def forward_by_numpy(scan, estimate):
    """For frames too large for a matrix. In the far field."""
    (height, width), waves = scan.frame_shape, []
    fy, fx = np.meshgrid(np.fft.fftfreq(height), np.fft.fftfreq(width), indexing="ij")
    for position in estimate.positions_px:
        (row, col), (down, across) = position.round().astype(int), position - position.round()
        ramp = np.exp(-2j * np.pi * (fy * down + fx * across))
        probe = np.fft.ifft2(ramp * np.fft.fft2(estimate.probe.astype(complex)))
        exit_wave = probe * estimate.object[row : row + height, col : col + width]
        waves.append(np.fft.fftshift(np.fft.fft2(exit_wave, norm="ortho"), (1, 2)))
    return np.array(waves)


# Powers of two are transformed in parts, with one, two or three merges.
@pytest.mark.parametrize("shape", [(64, 128), (256, 13), (11, 512), (1024, 8), (3, 2048), (32, 96)], ids=str)
@pytest.mark.parametrize(
    ("modes", "dtype", "tolerance"),
    [(1, np.complex64, 2e-6), (2, np.complex64, 2e-6), (1, np.complex128, 1e-12)],
)
def test_long_lines_match_numpy(shape, fractional, modes, dtype, tolerance):
    scan, estimate = problem("far", shape, modes, fractional, dtype, count=2)
    operator, expected = operator_of(scan, modes, dtype=dtype), forward_by_numpy(scan, estimate)
    assert_close(operator.forward(estimate), expected, tolerance)
    other = random_complex(np.random.default_rng(2), *expected.shape)
    for back, x in zip(adjoints(operator, estimate, other), (estimate.object, estimate.probe), strict=True):
        error = abs(np.vdot(other, expected) - np.vdot(back, x.astype(complex)))
        assert error < tolerance * np.linalg.norm(expected)


@pytest.mark.parametrize("shape", [(64, 128), (512, 10)], ids=str)
def test_long_lines_match_numpy_in_the_near_field(shape):
    scan, estimate = problem("cone", shape, fractional=False, count=2)
    exit_waves = np.fft.ifftshift(forward_by_numpy(scan, estimate), (2, 3))
    expected = np.fft.ifft2(exit_waves * scan.geometry.transfer(shape), norm="ortho")
    assert_close(operator_of(scan).forward(estimate), expected, 2e-6)


@pytest.mark.parametrize("stored", ["u1", "u2", "i2", "u4", "i4", "f4"])
@pytest.mark.parametrize("shape", [(16, 24), (19, 21)], ids=str)
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_readings_of_every_type_meet_their_own_pixels(stored, shape, dtype):
    scan, estimate = problem(shape=shape, fractional=False, dtype=dtype)
    most = 1e6 if stored == "f4" else np.iinfo(stored).max - 1000 * (stored[1] == "4")
    y = np.random.default_rng(4).uniform(0, most, scan.frames.shape).astype(stored)
    estimate.probe *= most**0.5 / 3  # as bright as the frames
    operator, waves = operator_of(replace(scan, frames=y), dtype=dtype), forward_by_numpy(scan, estimate)
    root = np.sqrt(y.astype(float))[:, None]
    result, fit = gradient(operator, estimate)
    assert_close(result, adjoints(operator, estimate, waves * (1 - root / abs(waves)))[0])
    assert fit.misfit == pytest.approx(((abs(waves) - root) ** 2).sum() / (root**2).sum(), rel=1e-5)


def test_double_precision_reaches_rounding():
    scan, estimate = problem("near", dtype=np.complex128)
    waves = operator_of(scan, dtype=np.complex128).forward(estimate)
    assert_close(waves, dense_s(scan, estimate) @ estimate.object.ravel(), 1e-12)


@pytest.mark.parametrize("focus_distance_m", [None, 0.05])
def test_a_gaussian_beam_spreads_as_optics_says(focus_distance_m):
    wavelength_m, distance_m, waist_m, pixel_m = 5e-7, 0.02, 5e-5, 1e-5
    zoom = 1 + distance_m / (focus_distance_m or np.inf)
    geometry = Geometry(wavelength_m, distance_m, pixel_m * zoom, "near", focus_distance_m)
    r2 = ((np.arange(96)[:, None] - 48) ** 2 + (np.arange(81) - 40) ** 2) * pixel_m**2
    probe = np.exp(-r2 / waist_m**2).astype(np.complex64)[None]
    scan = Scan(np.ones(probe.shape), [[0, 0]], geometry)
    wave = operator_of(scan).forward(Estimate(np.ones((98, 83), np.complex64), probe, np.array([[1.3, 0.6]])))
    q = 1 + 1j * distance_m / zoom * wavelength_m / (np.pi * waist_m**2)
    assert_close(wave, np.exp(-r2 / waist_m**2 / q) / q, 1e-4)


@pytest.mark.parametrize("threads", [2, 16])
def test_threads_agree_to_rounding(geometry, fractional, threads):
    scan, estimate = problem(geometry, (40, 33), fractional=fractional, count=300)
    results = []
    for count in (1, threads):
        obj, probe = np.zeros_like(estimate.object), np.zeros_like(estimate.probe)
        fit = operator_of(scan, threads=count).sweep(
            estimate, Sweep(object=Accumulate(obj), probe=Accumulate(probe))
        )
        results.append((obj, probe, fit.misfit))
    for one, many in zip(*results, strict=True):
        assert_close(many, one, 2e-6)


@pytest.mark.parametrize("threads", [2, 3, 16])
def test_threads_share_out_the_illumination(threads):
    scan, estimate = problem(modes=2, count=40)
    light, seen = np.zeros(estimate.object.shape), np.zeros(scan.frame_shape)
    for row, col in estimate.positions_px.round().astype(int):
        light[row : row + 7, col : col + 10] += (abs(estimate.probe) ** 2).sum(axis=0)
        seen += abs(estimate.object[row : row + 7, col : col + 10]) ** 2
    operator = operator_of(scan, 2, threads)
    assert_close(illumination(operator, estimate), light)
    assert_close(probe_preconditioner(operator, estimate), 1 / (seen + 0.02 * seen.max()))


@pytest.mark.parametrize(("threads", "count"), [(2, 300), (5, 7), (16, 16)])
def test_threads_that_keep_to_regions_visit_each_frame_once(threads, count):
    scan, estimate = problem(count=count)
    estimate.object = random_complex(np.random.default_rng(0), 70, 70).astype(np.complex64)
    estimate.positions_px *= 10
    streamed = replace(scan, frames=SelectedFrames(scan.frames, np.arange(count)))
    operator, order = operator_of(streamed, threads=threads, memory_bytes=5000), np.arange(count)[::-1]
    fit = operator.sweep(estimate, Sweep(object=InPlace(Weight(1e-12)), order=order))
    assert_close(fit.frame_sums, operator_of(scan).sweep(estimate).frame_sums)


def test_a_thread_that_runs_alone_does_not_finish_its_own_share_first():
    cursors, next_turn = np.zeros((3, 8), np.int64), numba.njit(lambda *a: _next_group(*a))
    turns = [next_turn(1, cursors, 100) for _ in range(101)]
    assert turns[0] == 33 and turns[-1] == -1 and sorted(turns[:-1]) == list(range(100))
    assert np.ptp(np.histogram(turns[:50], [0, 33, 66, 100])[0]) <= 5


def test_injected_waves_can_be_weighted_by_their_window_s_peak():
    scan, estimate = problem(count=1)
    waves, weighted = operator_of(scan).forward(estimate), np.zeros_like(estimate.probe)
    operator_of(scan).sweep(
        estimate, Sweep(Rule(detector.INJECT, waves=waves), probe=Accumulate(weighted, Weight(peak=0)))
    )
    row, col = estimate.positions_px[0].round().astype(int)
    peak = abs(estimate.object[row : row + 7, col : col + 10]).max() ** 2
    assert_close(weighted * peak, adjoints(operator_of(scan), estimate, waves)[1])


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "u4", "i4", "f4", "f8", "i8", ">u2"])
def test_every_stored_type_gives_the_same_gradient(dtype):
    scan, estimate = problem()
    other = replace(scan, frames=scan.frames.read().astype(dtype))
    assert_close(gradient(operator_of(other), estimate)[0], gradient(operator_of(scan), estimate)[0], 1e-6)


@pytest.mark.parametrize(
    ("dtype", "bad"), [("f4", np.nan), ("f4", np.inf), ("i4", -1), ("u2", 65535), ("u4", 2**32 - 1)]
)
def test_masked_and_invalid_readings_count_for_nothing(dtype, bad):
    mask = np.zeros((7, 10), bool)
    mask[2, 3:] = True
    scan, estimate = problem(mask=mask)
    s, y = dense_s(scan, estimate), scan.frames.read().astype(dtype)
    waves = (s @ estimate.object.ravel()).reshape(y.shape)
    expected = s.conj().T @ (waves * (1 - np.sqrt(y.astype(float)) / abs(waves)) * ~mask).ravel()
    for value, given_mask in ((60000, mask), (bad, None)):
        y[:, mask] = value
        operator = operator_of(replace(scan, frames=y, mask=given_mask))
        assert_close(gradient(operator, estimate)[0], expected)
        assert_close(operator.data.statistics.frame_means, y[:, ~mask].mean(axis=1))
    assert operator.data.statistics.invalid == 35


def test_sequential_updates_are_rpie():
    scan, estimate = problem(shape=(7, 16), fractional=False)
    obj, probe = estimate.object.astype(complex), estimate.probe[0].astype(complex)
    peak = (abs(probe) ** 2).max()
    for y, (row, col) in zip(scan.frames.read(), estimate.positions_px.astype(int), strict=True):
        window = obj[row : row + 7, col : col + 16]
        wave, window_peak = np.fft.fft2(probe * window, norm="ortho"), (abs(window) ** 2).max()
        change = np.fft.ifft2(np.fft.ifftshift(y) ** 0.5 * wave / abs(wave) - wave, norm="ortho")
        window += 0.9 * probe.conj() * change / (0.8 * abs(probe) ** 2 + 0.2 * peak)
        probe += 0.5 * window.conj() * change / (0.3 * abs(window) ** 2 + 0.7 * window_peak)
    task = Sweep(object=InPlace(Weight(-0.9, 0.2, peak)), probe=InPlace(Weight(-0.5, 0.7, 0)))
    operator_of(scan).sweep(estimate, task)
    assert_close(estimate.object, obj, 1e-4)
    assert_close(estimate.probe, probe, 1e-4)


def test_position_slopes_match_finite_differences(geometry):
    scan, estimate = problem(geometry, (24, 24), count=1)
    rows, cols = np.indices(estimate.object.shape)
    estimate.object[...] = (1 + rows / 20 - cols / 50) * np.exp(0.05j * rows)
    estimate.probe[0] = np.exp(-((np.indices((24, 24)) - 12) ** 2).sum(axis=0) / 16)
    operator = operator_of(replace(scan, frames=np.zeros((1, 24, 24)) + 1e-3))
    slopes = operator.sweep(estimate, Sweep(position_slopes=True)).frame_sums[
        0, POSITION_SLOPE : POSITION_SLOPE + 2
    ]
    for slope, step in zip(slopes, 0.05 * np.eye(2), strict=True):
        ahead, behind = (
            operator.sweep(replace(estimate, positions_px=estimate.positions_px + d)) for d in (step, -step)
        )
        assert 2 * slope == pytest.approx(
            (ahead.misfit - behind.misfit) * operator.data.statistics.total / 0.1, rel=0.03
        )


@pytest.mark.parametrize("shape", [(24, 24), (21, 13)])
def test_position_moments_weigh_each_pixels_slope_by_its_place(shape):
    scan, estimate = problem("far", shape, count=1, fractional=False)
    operator, (row, col) = operator_of(scan), estimate.positions_px[0].astype(int)
    window = np.s_[row : row + shape[0], col : col + shape[1]]
    returned = gradient(operator, estimate)[0][window]
    shares = [(each[window].conj() * returned).real for each in np.gradient(estimate.object)]
    sums = operator.sweep(estimate, Sweep(position_slopes=True)).frame_sums[0]
    assert_close(sums[POSITION_MOMENT:], np.einsum("irc,jrc->ij", np.indices(shape), shares).ravel(), 1e-4)


@pytest.mark.parametrize("fractional", [False, True])
@pytest.mark.parametrize("shape", [(24, 24), (21, 13)])
def test_a_frames_own_step_does_not_change_its_position_slopes(shape, fractional):
    scan, estimate = problem("far", shape, modes=2, count=1, fractional=fractional)
    measured, stepping = (
        operator_of(scan, 2).sweep(estimate, Sweep(object=update, position_slopes=True)).frame_sums
        for update in (None, InPlace(Weight(-0.1)))
    )
    assert_close(stepping[:, POSITION_SLOPE:], measured[:, POSITION_SLOPE:])


@pytest.mark.parametrize("shape", [(24, 24), (21, 13)])
def test_position_slopes_do_not_depend_on_the_frames_before(shape):
    scan, estimate = problem("near", shape, count=4)
    forth, back = (
        operator_of(scan).sweep(estimate, Sweep(order=order, position_slopes=True)).frame_sums
        for order in (np.arange(4), np.arange(4)[::-1])
    )
    assert_close(forth[:, POSITION_SLOPE:], back[:, POSITION_SLOPE:])


def test_illumination_is_the_diagonal_of_the_normal_matrix():
    scan, estimate = problem(modes=2, fractional=False)
    assert_close(
        illumination(operator_of(scan, 2), estimate), (abs(dense_s(scan, estimate)) ** 2).sum(axis=0)
    )


def test_windows_may_touch_the_edges():
    scan, estimate = problem(count=2)
    estimate.positions_px[...] = [[0, 0], [6, 6]]
    operator, s = operator_of(scan), dense_s(scan, estimate)
    assert_close(
        adjoints(operator, estimate, operator.forward(estimate))[0], s.conj().T @ s @ estimate.object.ravel()
    )


@pytest.mark.parametrize("position", [-0.6, 6.6, np.nan, 1e30])
def test_a_window_outside_the_object_is_refused(position):
    scan, estimate = problem()
    estimate.positions_px[3, 1] = position
    with pytest.raises(InputError, match="frame 3"):
        operator_of(scan).sweep(estimate)


def test_no_kernel_calls_another():
    """One from the cache has no code to give its caller."""
    modules = (import_module(each.name) for each in walk_packages(kernels.__path__, "ptychonb.kernels."))
    compiled = {each for module in modules for each in vars(module).values() if is_jitted(each)}
    entry_points = {each for each in compiled if each.targetoptions.get("no_cpython_wrapper") is None}
    called = {
        id(each.py_func.__globals__.get(name)) for each in compiled for name in each.py_func.__code__.co_names
    }
    assert len(entry_points) > 10 and len(called & set(map(id, compiled))) > 10
    assert not [each for each in entry_points if id(each) in called]
