"""The default start, against dense matrices and against descent from flat."""

from dataclasses import replace

import kinds
import numpy as np
import pytest
from reference import GEOMETRIES, curved_probe, dense_s, operator_of

from ptychonb import Scan, reconstruct
from ptychonb.metrics import error_against_truth
from ptychonb.model.estimate import Estimate
from ptychonb.simulation import simulate
from ptychonb.simulation.scans import NEAR_FIELD
from ptychonb.start import empty_frame


@pytest.mark.kernels
@pytest.mark.parametrize("geometry", ["far", "cone"])
def test_the_transfer_functions_are_the_spectra_of_the_dense_operator(geometry, monkeypatch):
    monkeypatch.setattr(empty_frame, "_DRAWS", 4000)
    shape, rng = (10, 12), np.random.default_rng(0)
    scan = Scan(np.ones((1, *shape)), [(0, 0)], GEOMETRIES[geometry])
    probe, slope = curved_probe(shape).astype(np.complex64), rng.random(shape)
    s = dense_s(scan, Estimate(np.ones(shape), probe, np.zeros((1, 2))))
    jacobian = s.sum(axis=1).conj()[:, None] * s
    found = empty_frame.EmptyFrame(operator_of(scan), probe).transfer_functions(slope, rng)
    for transfer, part in zip(found, (jacobian.real, jacobian.imag), strict=True):
        spectra = np.abs(np.fft.rfft2(part.reshape(-1, *shape))) ** 2
        expected = 2 * np.tensordot(slope.ravel(), spectra, 1) / (abs(probe) ** 2).sum()
        np.testing.assert_allclose(transfer, expected, rtol=0.1, atol=1e-4 * expected.max())


@pytest.mark.parametrize(
    ("settings", "passes_saved"),
    [
        ({"phase_rad": 0.2, "absorption": 0}, 3),
        ({"phase_rad": 0, "absorption": 0.2}, 2),
        ({"phase_rad": 0, "absorption": 0.9, "object": "siemens-star"}, 0),
        ({"phase_rad": 3, "object": "siemens-star"}, 0),
        ({"probe": "airy", "geometry": NEAR_FIELD}, 6),
    ],
)
def test_it_saves_passes_of_the_same_engine(settings, passes_saved):
    truth = simulate(**settings)
    scan = replace(truth.scan, frames=truth.scan.frames.read())
    options = {"probe": truth.probe, "fix_probe": True, "engine": "gd", "background": False, "threads": 1}
    spectral, flat = (
        error_against_truth(
            reconstruct(scan, init=init, passes=passes, **options), truth.object, truth.positions_px
        )
        for init, passes in (("spectral", 3), ("flat", 3 + passes_saved))
    )
    assert spectral < flat


@pytest.mark.parametrize("seed", range(2))
def test_a_thick_body_goes_first_even_where_noise_is_most_of_the_misfit(seed):
    case = kinds.bead(np.random.default_rng(seed), photons=250)
    assert case.error(reconstruct(case.scan, probe=case.truth.probe, passes=1, threads=1)) < 0.5
