"""The public operator, against the dense matrix."""

import numpy as np
import pytest
from reference import assert_close, dense_s, problem, random_complex
from scipy.sparse.linalg import lsqr

from ptychonb import Geometry, InputError, ScanOperator, warm_up


def operator_of(scan, estimate, **options):
    return ScanOperator(
        scan.geometry, estimate.probe, estimate.positions_px, estimate.object.shape, **options
    )


@pytest.mark.parametrize("geometry", ["far", "near"])
def test_it_overwrites_the_callers_arrays_with_what_the_matrix_gives(geometry):
    scan, estimate = problem(geometry)
    operator, matrix = operator_of(scan, estimate, threads=2), dense_s(scan, estimate)
    waves = np.full(operator.waves_shape, np.nan, operator.dtype)
    obj = np.full(operator.object_shape, np.nan, operator.dtype)
    assert operator.forward(estimate.object, out=waves) is waves
    assert_close(waves, matrix @ estimate.object.ravel())
    waves.flags.writeable = False
    assert operator.adjoint(waves, out=obj) is obj
    assert_close(obj, matrix.conj().T @ waves.ravel())


def test_scipy_solves_with_it():
    scan, estimate = problem()
    view, matrix = operator_of(scan, estimate).as_linear_operator(), dense_s(scan, estimate)
    columns = random_complex(np.random.default_rng(0), matrix.shape[1], 2)
    assert_close(view @ columns, matrix @ columns)
    waves = matrix @ columns[:, 0]
    assert_close(lsqr(view, waves, damp=1)[0], lsqr(matrix, waves, damp=1)[0], 1e-3)


def test_arrays_that_do_not_fit_are_refused():
    scan, estimate = problem()
    operator = operator_of(scan, estimate)
    waves = operator.forward(estimate.object)
    inside_waves = waves.ravel()[: estimate.object.size].reshape(operator.object_shape)
    for call, cause in [
        (lambda: operator.forward(estimate.object.T), "object must be numbers of shape"),
        (lambda: operator.forward(estimate.object, out=waves.astype(complex)), "complex64"),
        (lambda: operator.forward(estimate.object, out=waves[::-1]), "C-ordered"),
        (lambda: operator.forward(estimate.object, out=np.broadcast_to(waves, waves.shape)), "writable"),
        (lambda: operator.adjoint(waves, out=inside_waves), "share memory"),
        (
            lambda: ScanOperator(scan.geometry, estimate.probe, [(9, 0)], (13, 16)).forward(estimate.object),
            "outside",
        ),
        (lambda: ScanOperator(scan.geometry, [1, 2], [(0, 0)], (13, 16)), "probe"),
        (lambda: operator_of(scan, estimate, precision="half"), "precision"),
        (lambda: warm_up(128), "frame shape"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()


def test_a_direction_between_the_spectrum_s_pixels_moves_the_pupil():
    geometry = Geometry(5e-7, 1, 1e-6, "fourier", numerical_aperture=0.2)
    spectrum, (rows, cols) = random_complex(np.random.default_rng(0), 40, 40), np.indices((32, 32)) - 16
    pupil, moved = (np.exp(-((rows - r) ** 2 + (cols - c) ** 2) / 18) for r, c in ((0, 0), (0.3, -0.4)))
    waves = ScanOperator(geometry, pupil, [(4.3, 2.6)], spectrum.shape).forward(spectrum)
    assert_close(abs(waves), abs(np.fft.ifft2(moved * spectrum[4:36, 3:35], norm="ortho")), 1e-4)
