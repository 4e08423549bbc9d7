from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import fourier_shift

from ptychonb import InputError, Result
from ptychonb.metrics import error_against_truth
from ptychonb.metrics.images import (
    WELL_LIT,
    lit_region,
    normalised_error,
    probe_illumination,
    remove_ramp,
    result_illumination,
)
from ptychonb.simulation import simulate


def perfect_result(truth):
    return Result(
        object=truth.object,
        probe=truth.probe,
        positions_px=truth.positions_px,
        initial_positions_px=truth.positions_px,
        pixel_size_m=truth.scan.pixel_size_m,
        misfit=np.array([0.1, 0.01]),
        geometry=truth.scan.geometry,
    )


def ramp(shape, down, across):
    rows, cols = np.indices(shape)
    return np.exp(1j * (down * rows + across * cols + 2.5))


@pytest.mark.parametrize("dtype", [bool, np.uint8, int, float])
def test_a_region_may_be_zeros_and_ones(dtype):
    reference, estimate, region = np.ones((3, 6, 5))
    estimate[3], region[:2] = -1, 0
    assert normalised_error(reference, estimate, region.astype(dtype)) == pytest.approx(0.75)


def test_the_error_is_the_squared_sine_of_the_angle_between_the_two():
    reference, estimate = np.array([1.0, 0, 5]), (2 - 3j) * np.array([np.cos(0.3), np.sin(0.3), -9])
    assert normalised_error(reference, estimate, np.array([True, True, False])) == pytest.approx(
        np.sin(0.3) ** 2
    )
    assert normalised_error(reference, 0 * estimate) == 1
    with pytest.raises(InputError, match="shape"):
        normalised_error(reference, estimate[:2])


@pytest.mark.parametrize("count", [3, 2000])
def test_illumination_is_the_sum_over_modes_and_positions(count):
    rng = np.random.default_rng(0)
    probe, positions = rng.random((2, 7, 10)) * 1j, rng.random((count, 2)) * (30, 41)
    expected = np.zeros((37, 51))
    for row, col in positions.round().astype(int):
        expected[row : row + 7, col : col + 10] += (abs(probe) ** 2).sum(axis=0)
    np.testing.assert_allclose(
        probe_illumination(probe, positions, (37, 51)), expected, atol=1e-5 * expected.max()
    )


def test_a_hot_spot_does_not_shrink_the_lit_region():
    light = np.zeros((60, 70))
    light[10:50, 5:60], light[20, 20] = 1, 500
    assert lit_region(light) == (slice(10, 50), slice(5, 60))


@pytest.mark.parametrize("slopes", [(0, 0), (0.013, -0.4), (2.9, -1.7)])
@pytest.mark.parametrize("step", [1.0, 3.0])
def test_a_ramp_is_removed_despite_wrapping_edges_and_a_noisy_rim(slopes, step):
    rng = np.random.default_rng(0)
    phase, weights = np.zeros((90, 120)), np.zeros((90, 120))
    phase[:, 55:], weights[10:-10, 10:-10] = step, 1
    noise = rng.normal(size=phase.shape) * np.where(weights, 0.02, 9)
    level = remove_ramp(np.exp(1j * (phase + noise)) * ramp(phase.shape, *slopes), weights)
    assert (np.angle(level) - phase)[weights > 0].std() < 0.04


@pytest.mark.parametrize("name", ["rings", "siemens-star"])
def test_only_the_inherent_ambiguities_are_forgiven(name):
    truth = simulate(object=name, phase_rad=2)
    padded = np.pad(truth.object, ((10, 3), (6, 9)), mode="edge")
    moved = np.fft.ifft2(fourier_shift(np.fft.fft2(padded), (4.4, -2.7))) * 3 * ramp(padded.shape, 0.3, -0.05)
    result = replace(perfect_result(truth), positions_px=truth.positions_px + np.array([10, 6]))
    errors = [
        error_against_truth(replace(result, object=obj), truth.object, truth.positions_px)
        for obj in (moved, moved.conj(), moved[::-1], moved[:, ::-1], moved[::-1, ::-1].conj())
    ]
    assert errors[0] < 1e-6
    assert min(errors[1:]) > 0.003


@pytest.mark.parametrize("seed", range(6))
def test_a_blank_image_does_not_gain_by_sliding_off_the_sample(seed):
    truth = simulate(object="siemens-star")
    result, rng = perfect_result(truth), np.random.default_rng(seed)
    blank = replace(result, object=1 + 1e-3 * rng.normal(size=truth.object.shape).astype(np.complex64))
    light = result_illumination(result)
    seen = truth.object[light > WELL_LIT * light.max()]
    variance = seen.var() / np.mean(np.abs(seen) ** 2)
    assert error_against_truth(blank, truth.object, truth.positions_px) == pytest.approx(variance, rel=0.1)
