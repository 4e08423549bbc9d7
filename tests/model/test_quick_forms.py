"""The quick forms of what NumPy has too."""

import numpy as np
import pytest
from reference import assert_close, random_complex

from ptychonb.kernels.arrays import reals
from ptychonb.kernels.phases import phase_steps, times_exp
from ptychonb.kernels.rings import add_covariances, add_products
from ptychonb.scan.statistics import sort_images

pytestmark = pytest.mark.kernels


def steps(before, after, faint):
    phase_steps(before, after, faint, out := np.empty(len(before), before.real.dtype))
    return out


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("modulus", [1e-25, 1, 1e25])
def test_steps_of_phase_are_numpy_s(modulus, dtype):
    angles = np.linspace(-np.pi + 1e-3, np.pi - 1e-3, 10001)
    before, after = ((modulus * np.exp(1j * each)).astype(dtype) for each in (3 * angles, 4 * angles))
    assert np.abs(steps(before, after, 1e-6 * modulus) - angles).max() < 1e-3
    assert np.abs(steps(before, after, 2 * modulus) - angles / 4).max() < 1e-3


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_they_stay_within_a_half_turn_where_they_have_no_answer(dtype):
    after = np.array([0, -1, -1 + 1e-30j, -1e-44], dtype)
    assert (np.abs(steps(np.ones_like(after), after, 0.1)) <= np.pi).all()
    before = random_complex(np.random.default_rng(0), 9999).astype(dtype)
    assert (np.abs(steps(before, -1.7 * before, 0.1)) <= np.pi).all()


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_the_exponential_is_numpy_s(dtype):
    rng = np.random.default_rng(0)
    x = random_complex(rng, 1003).astype(dtype)
    logarithm = (rng.uniform(-4, 4, len(x)) + 1j * rng.uniform(-20, 20, len(x))).astype(dtype)
    wanted = x * np.exp(2.25 * logarithm.real.astype(float) + 0.5j * logarithm.imag.astype(float))
    times_exp(x, logarithm, 0.0, 0.0, same := np.empty_like(x))
    assert np.array_equal(same, x)
    times_exp(x, logarithm, 2.25, 0.5, x)
    assert np.abs(x / wanted - 1).max() < 1e-5


def test_rings_are_mixed_and_measured_as_by_numpy():
    rng = np.random.default_rng(0)
    rings, pair = rng.integers(0, 5, 77, np.uint16), random_complex(rng, 2, 77).astype(np.complex64)
    matrices, mixed, sums = rng.standard_normal((5, 2, 2), np.float32), pair.copy(), np.zeros((5, 2, 2))
    add_products(matrices, rings, reals(pair).reshape(2, -1), reals(mixed).reshape(2, -1))
    assert_close(mixed, pair + np.einsum("kij,jk->ik", matrices[rings], pair))
    add_covariances(rings, reals(pair).reshape(2, -1), sums)
    assert_close(
        sums, np.array([(pair[:, rings == k] @ pair[:, rings == k].conj().T).real for k in range(5)])
    )


def test_images_are_sorted_as_by_numpy():
    images = np.random.default_rng(0).choice([np.nan, np.inf, -1, 0, 2, 3], (9, 20, 30))
    np.testing.assert_array_equal(sort_images(images.copy()), np.sort(images, axis=0))
