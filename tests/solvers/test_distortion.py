"""The long step on the stretch, shear and turn of a whole scan."""

from dataclasses import replace

import kinds
import numpy as np
import pytest

from ptychonb import reconstruct
from ptychonb.kernels.warp import warp
from ptychonb.simulation.patterns import fermat
from ptychonb.solvers.drift import distortion


@pytest.mark.kernels
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_a_warped_image_is_the_same_function_at_other_places(dtype):
    def image(offsets_px):
        return np.exp(0.9j * offsets_px[..., 0] - 0.5j * offsets_px[..., 1])

    matrix, centre_px = np.array([[1.02, 0.03], [-0.015, 0.97]]), np.array([17.3, 30.5])
    offsets_px = np.stack(np.indices((40, 55)), axis=-1) - centre_px
    warp(warped := image(offsets_px).astype(dtype), matrix, centre_px)
    assert np.abs(warped - image(offsets_px @ np.linalg.inv(matrix)))[6:-6, 6:-6].max() < 0.02


def refined(photons, misplaced, make_object=kinds.tissue, **options):
    """The image's error, and the largest element of the distortion that is left."""
    rng = np.random.default_rng(0)
    case = kinds.measured(rng, kinds.focused((48, 48)), 3.5 * fermat(300), make_object, photons=photons)
    recorded_m = misplaced(case.scan.positions_m / case.scan.pixel_size_m, rng) * case.scan.pixel_size_m
    result = reconstruct(
        replace(case.scan, positions_m=recorded_m), refine_positions=True, threads=1, **options
    )
    return case.error(result), np.abs(distortion(case.truth.positions_px, result.positions_px)).max()


@pytest.mark.parametrize(
    ("matrix", "options"), [(1.025 * np.eye(2), {"modes": 2}), ([[0.98, 0.02], [0, 0.99]], {"engine": "gd"})]
)
def test_a_scan_under_a_defocused_beam_gets_its_shape_back(matrix, options):
    error, left = refined(1e5, lambda px, rng: px @ matrix, **options)
    assert error < 0.005 and left < 0.008


def test_jitter_does_not_magnify_a_weak_object():
    _, left = refined(1e6, lambda px, rng: px + rng.normal(0, 1.2, px.shape), kinds.weak)
    assert left < 0.005


def test_nor_does_noise():
    _, left = refined(6e4, lambda px, rng: px, kinds.weak)
    assert left < 0.005
