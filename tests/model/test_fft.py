"""Both ways to transform, against NumPy, on whatever processor runs the tests."""

import numpy as np
import pytest
from reference import assert_close, dense_s, operator_of, problem, random_complex

from ptychonb import InputError
from ptychonb.kernels.fft import packed, plans, strips
from ptychonb.model.sweep import Accumulate, Sweep

pytestmark = pytest.mark.kernels


@pytest.fixture(params=["fftw", "packs"])
def library(request, monkeypatch):
    monkeypatch.setenv("PTYCHONB_FFT", request.param)
    return request.param


@pytest.mark.parametrize(
    "shape", [(2, 3), (5, 8), (30, 45), (14, 100), (128, 256), (480, 64), (80, 96), (384, 160)], ids=str
)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex64, 1e-6), (np.complex128, 1e-14)])
def test_transforms_match_numpy(library, shape, dtype, tolerance):
    waves = random_complex(np.random.default_rng(0), 2, *shape).astype(dtype)
    exact, found = waves.astype(complex), np.empty((2, *shape[::-1]), dtype)
    for direction, expected in (
        ("FORWARD", np.fft.fft2(exact)),
        ("BACKWARD", np.fft.ifft2(exact, norm="forward")),
    ):
        transform = plans.transform(shape, dtype, direction)
        buffers = strips.strip_buffer(2, shape, dtype), strips.wave_buffer(2, shape, dtype)
        strips.transform_whole(transform, waves, *buffers, found)
        assert_close(found.swapaxes(1, 2), expected, tolerance)
    assert (transform.rows.execute == packed.address(np.dtype(dtype))) == (library == "packs")


@pytest.mark.parametrize("geometry", ["far", "near"])
def test_a_gradient_matches_the_matrix(library, geometry):
    scan, estimate = problem(geometry, (9, 10), modes=2)
    s, gradient = dense_s(scan, estimate), np.zeros_like(estimate.object)
    waves = (s @ estimate.object.ravel()).reshape(len(scan), 2, 9, 10)
    chi = waves * (1 - np.sqrt(scan.frames.read().astype(float)) / np.linalg.norm(waves, axis=1))[:, None]
    operator_of(scan, 2, threads=2).sweep(estimate, Sweep(object=Accumulate(gradient)))
    assert_close(gradient, s.conj().T @ chi.ravel())


def test_packs_are_the_default_only_where_fftw_is_scalar(monkeypatch):
    monkeypatch.delenv("PTYCHONB_FFT", raising=False)
    for alignment, expected in ((4, True), (32, False)):
        monkeypatch.setattr("pyfftw.simd_alignment", alignment)
        assert plans.uses_packs() == expected
    monkeypatch.setenv("PTYCHONB_FFT", "mkl")
    with pytest.raises(InputError, match="fftw or packs"):
        plans.uses_packs()
