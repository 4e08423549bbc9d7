"""The multislice operator, against plain NumPy and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.fft import fft2, fftfreq, fftshift, ifft2
from reference import GEOMETRIES, assert_close, operator_of, problem, random_complex

from ptychonb import Geometry, Scan
from ptychonb.kernels import detector
from ptychonb.kernels.sample import POSITION_SLOPE, Weight
from ptychonb.kernels.variation import COMPONENT_SLOPE
from ptychonb.model.estimate import Estimate
from ptychonb.model.slab import Slab
from ptychonb.model.sweep import Accumulate, InPlace, Rule, Sweep

pytestmark = pytest.mark.kernels

THICKNESS_M = {"far": 3e-3, "near": 6e-5, "cone": 1e-3}


def thick(geometry="far", shape=(7, 10), modes=2, fractional=True, slices=3, count=5, band=np.inf):
    scan, estimate = problem(geometry, shape, modes, fractional, np.complex128, count)
    estimate.object = 1 + 0.3 * random_complex(np.random.default_rng(6), slices, *estimate.object.shape)
    slab = Slab(THICKNESS_M[geometry], band)
    return scan, estimate, operator_of(scan, modes, 2, dtype=np.complex128, slab=slab)


def by_numpy(scan, estimate, slab):
    (height, width), geometry, waves = scan.frame_shape, scan.geometry, []
    fy, fx = np.meshgrid(fftfreq(height), fftfreq(width), indexing="ij")
    k, spacing_m = 1 / np.longdouble(geometry.wavelength_m), slab.thickness_m / len(estimate.object)
    kz2 = k**2 - (fy / scan.pixel_size_m[0]) ** 2 - (fx / scan.pixel_size_m[1]) ** 2

    def transfer(distance_m):
        return np.exp(2j * np.pi * (distance_m * (np.sqrt(abs(kz2)) - k)).astype(float)) * (kz2 > 0)

    for position in estimate.positions_px:
        (row, col), (down, across) = position.round().astype(int), position - position.round()
        ramp = np.exp(-2j * np.pi * (fy * down + fx * across))
        spectrum = ramp * fft2(estimate.probe, norm="ortho")
        for depth, window in enumerate(estimate.object[:, row : row + height, col : col + width]):
            spectrum *= transfer(spacing_m) * (2 * np.hypot(fy, fx) <= slab.band) if depth else 1
            spectrum = fft2(ifft2(spectrum) * window)
        if geometry.propagation == "far":
            waves.append(fftshift(spectrum, (1, 2)))
        else:
            rest_m = geometry.distance_m / geometry.magnification - depth * spacing_m
            waves.append(ifft2(spectrum * transfer(rest_m) / ramp, norm="ortho"))
    return np.array(waves)


@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize("fractional", [False, True])
@pytest.mark.parametrize(("shape", "modes", "band"), [((7, 10), 2, np.inf), ((35, 64), 1, 0.81)], ids=str)
def test_waves_match_numpy_and_gradients_match_finite_differences(geometry, fractional, shape, modes, band):
    scan, estimate, operator = thick(geometry, shape, modes, fractional, band=band)
    assert_close(operator.forward(estimate), by_numpy(scan, estimate, operator.slab), 1e-7)

    def loss(**changed):
        amplitudes = np.linalg.norm(by_numpy(scan, replace(estimate, **changed), operator.slab), axis=1)
        return ((amplitudes - np.sqrt(scan.frames.read().astype(float))) ** 2).sum()

    gradients = {"object": np.zeros_like(estimate.object), "probe": np.zeros_like(estimate.probe)}
    operator.sweep(estimate, Sweep(Rule(), *map(Accumulate, gradients.values())))
    for name, gradient in gradients.items():
        x, change = getattr(estimate, name), 1e-6 * random_complex(np.random.default_rng(7), *gradient.shape)
        difference = loss(**{name: x + change}) - loss(**{name: x - change})
        assert 4 * np.vdot(gradient, change).real == pytest.approx(difference, rel=1e-4)


@pytest.mark.parametrize("geometry", ["far", "cone"])
def test_one_slice_or_empty_ones_behind_it_give_the_thin_result(geometry):
    scan, estimate, operator = thick(geometry)
    thin, estimate.object[1:] = replace(estimate, object=estimate.object[0]), 1
    expected = operator_of(scan, 2, dtype=np.complex128).forward(thin)
    assert np.array_equal(operator.forward(replace(estimate, object=estimate.object[:1])), expected)
    assert_close(abs(operator.forward(estimate)), abs(expected), 1e-9)


def test_injected_waves_return_through_every_slice():
    _, estimate, operator = thick()
    waves, back = operator.forward(estimate), np.zeros_like(estimate.object)
    other = random_complex(np.random.default_rng(8), *waves.shape)
    operator.sweep(estimate, Sweep(Rule(detector.INJECT, waves=other), Accumulate(back)))
    for returned, transmission in zip(back, estimate.object, strict=True):  # the waves are linear in each
        assert np.vdot(returned, transmission) == pytest.approx(np.vdot(other, waves))


def test_slopes_of_positions_and_of_the_probe_s_weights_match_finite_differences():
    scan, estimate, operator = thick(shape=(24, 24), modes=1, count=1)
    rows, cols = np.indices(estimate.field_shape)
    estimate.object[...] = [(1 + rows / 20 - cols / n) * np.exp(0.05j * rows) for n in (50, -30, 90)]
    estimate.probe[0] = np.exp(-((np.indices((24, 24)) - 12) ** 2).sum(axis=0) / 16)
    estimate.probe_components, estimate.probe_weights = estimate.probe**2, np.array([[0.3]])
    estimate.probe_tilts_px = np.array([[0.4, -0.2]])
    operator = operator.on(replace(scan, frames=np.zeros((1, 24, 24)) + 1e-3))
    sums = operator.sweep(estimate, Sweep(position_slopes=True)).frame_sums[0]
    for column, name, step in (
        (POSITION_SLOPE, "positions_px", (0.01, 0)),
        (POSITION_SLOPE + 1, "positions_px", (0, 0.01)),
        (COMPONENT_SLOPE, "probe_weights", 0.01),
    ):
        ahead, behind = (
            operator.sweep(replace(estimate, **{name: getattr(estimate, name) + way * np.array(step)})).misfit
            for way in (1, -1)
        )
        assert 2 * sums[column] == pytest.approx(
            (ahead - behind) * operator.data.statistics.total / 0.02, rel=0.03
        )


def test_steps_in_place_follow_each_slice_s_peak_and_can_keep_the_modulus():
    _, estimate, operator = thick(count=1)
    estimate.object /= abs(estimate.object)
    gradient, shares = np.zeros_like(estimate.object), np.array([1.0, 2.0, 4.0])
    operator.sweep(estimate, Sweep(object=Accumulate(gradient)))
    change = -1e-6 * gradient / shares[:, None, None]
    turn = 1j * estimate.object * (change / estimate.object).imag
    for pure_phase, expected in ((False, change), (True, turn)):
        moved = estimate.copy(positions_move=False)
        operator.sweep(moved, Sweep(object=InPlace(Weight(-1e-6), peak_shares=shares, pure_phase=pure_phase)))
        assert_close(moved.object - estimate.object, expected, 1e-3)


def test_a_beam_that_misses_the_detector_s_middle_crosses_the_slab_straight():
    scan = Scan(np.ones((1, 32, 48)), [[0, 0]], Geometry(1e-10, 2.0, 75e-6))
    rows, cols = np.indices((32, 48)) - np.array([16, 24])[:, None, None]
    probe = np.exp(-(rows**2 + cols**2) / 16 + 2j * np.pi * (3 * rows / 32 - 5 * cols / 48))
    slices = np.array([np.ones((32, 48)), np.exp(-(rows**2 + cols**2) / 16)], complex)  # a pinhole behind

    def passed(axis_px):
        operator = operator_of(scan, dtype=np.complex128, slab=Slab(4e-3, axis_px=axis_px))
        return np.linalg.norm(operator.forward(Estimate(slices, probe[None], np.zeros((1, 2)))))

    assert all(passed((3, -5)) > passed(np.add((3, -5), off)) for off in ((1, 0), (-1, 0), (0, 1), (0, -1)))


def test_slices_without_a_thickness_are_refused():
    scan, estimate, _ = thick()
    with pytest.raises(ValueError, match="thickness"):
        operator_of(scan, 2, dtype=np.complex128).sweep(estimate)
