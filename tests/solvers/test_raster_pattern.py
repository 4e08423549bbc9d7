"""The raster grid pathology, on scans whose frames plain NumPy makes."""

import numpy as np
import pytest
from kinds import focused, measured, tissue

from ptychonb import Geometry, Reconstruction, Scan, reconstruct
from ptychonb.model.estimate import Estimate
from ptychonb.model.operator import Operator
from ptychonb.model.raster import Raster
from ptychonb.run import refinement
from ptychonb.scan.measurements import Measurements
from ptychonb.simulation.patterns import fermat, raster
from ptychonb.solvers.raster_pattern import remove_raster_pattern

STEPS_PX = {
    "square": [[8, 0], [0, 8]],
    "oblong": [[11, 0], [0, 3]],
    "hexagonal": [[7, 4], [0, 8]],
    "turned": [[7, 3], [-3, 7]],
}


def nodes(steps_px, count=14):
    positions_px = np.indices((count, count)).reshape(2, -1).T @ np.array(steps_px)
    return positions_px - positions_px.min(axis=0)


@pytest.mark.parametrize("steps_px", STEPS_PX.values(), ids=STEPS_PX)
@pytest.mark.parametrize("jitter_px", [0, 0.1])
def test_a_raster_is_found_in_any_order_and_with_gaps_and_repeats(steps_px, jitter_px):
    rng, steps_px = np.random.default_rng(0), 1.037 * np.array(steps_px)
    positions_px = rng.choice(nodes(steps_px, 60), 3000)
    found = Raster.of(positions_px + rng.normal(0, jitter_px, positions_px.shape))
    places = found.places(*positions_px.T)
    assert np.abs(places - places.round()).max() < 0.01
    assert abs(np.linalg.det(found.steps_px)) == pytest.approx(abs(np.linalg.det(steps_px)), rel=1e-3)


def test_a_raster_is_found_through_a_jitter_and_many_exposures_of_each_point():
    rng, exact_px = np.random.default_rng(0), 8.0 * raster(20, 20)
    assert all(Raster.of(exact_px + rng.normal(0, 0.06 * 8, exact_px.shape)) for _ in range(20))
    assert Raster.of(exact_px.repeat(30, axis=0))


@pytest.mark.parametrize(
    "positions_px",
    [
        5 * fermat(200),
        5 * raster(14, 14) + np.random.default_rng(0).uniform(-2, 2, (196, 2)),
        5 * raster(1, 30),
        np.zeros((30, 2)),
        np.zeros((1, 2)),
    ],
    ids=["spiral", "jittered", "line", "point", "one"],
)
def test_other_scans_are_no_rasters(positions_px):
    assert Raster.of(positions_px) is None


def exact(obj, probe, positions_px):
    windows = np.array([obj[row : row + 32, col : col + 32] for row, col in positions_px])
    frames = np.abs(np.fft.fftshift(np.fft.fft2(windows * probe, norm="ortho"), (1, 2))) ** 2
    scan = Scan(frames, 1e-8 * positions_px, Geometry(1e-10, 1.0, 1e-4))
    estimate = Estimate(obj.astype("F"), probe[None].astype("F"), positions_px.astype(float))
    return Operator(Measurements(scan)), estimate


def pattern(shape, steps_px, origin_px=(0, 0)):
    """Its logarithm has a variance of 0.016."""
    i, j = np.einsum(
        "arc,ak->krc", np.indices(shape) - np.reshape(origin_px, (2, 1, 1)), np.linalg.inv(steps_px)
    )
    return np.exp(0.15j * np.cos(2 * np.pi * i + 1) + 0.1 * np.sin(2 * np.pi * (i - j)))


def left(found, truth):
    return np.mean(np.abs(found / truth - 1) ** 2)


@pytest.mark.parametrize("steps_px", STEPS_PX.values(), ids=STEPS_PX)
def test_a_pattern_goes_back_into_the_probe(steps_px):
    positions_px, probe = nodes(steps_px), 1e3 * focused((32, 32), 0.2, (16, 16))
    truth = tissue(np.random.default_rng(0), positions_px.max(axis=0) + 32)
    operator, estimate = exact(truth, probe, positions_px)
    estimate.object *= pattern(truth.shape, steps_px, positions_px[0])
    estimate.probe /= pattern(probe.shape, steps_px)
    assert operator.sweep(estimate).misfit < 1e-9
    assert remove_raster_pattern(operator, estimate) == pytest.approx(0.016, rel=0.2)
    assert max(left(estimate.object, truth), left(estimate.probe, probe)) < 0.016 / 20
    assert operator.sweep(estimate).misfit < 1e-5


def test_it_is_found_beyond_a_small_scan_where_a_wide_beam_gives_light():
    rng, steps_px = np.random.default_rng(0), [[4, 0], [0, 4]]
    positions_px, probe = nodes(steps_px, 3), 30 * np.exp(2j * np.pi * rng.random((32, 32)))
    truth = tissue(rng, positions_px.max(axis=0) + 32)
    operator, estimate = exact(truth, probe, positions_px)
    estimate.object *= pattern(truth.shape, steps_px)
    estimate.probe /= pattern(probe.shape, steps_px)
    remove_raster_pattern(operator, estimate)
    assert left(estimate.object, truth) < 0.016 / 20


@pytest.mark.parametrize(
    ("period_px", "jitter_px"), [(8.6, 0), (8, 1)], ids=["a period near the scan's", "the frames know it"]
)
def test_a_true_lattice_stays(period_px, jitter_px):
    rng = np.random.default_rng(0)
    positions_px = nodes(STEPS_PX["square"]) + jitter_px * (rng.random((196, 2)) < 0.3)
    truth = tissue(rng, shape := positions_px.max(axis=0) + 32) * pattern(shape, period_px * np.eye(2))
    operator, estimate = exact(truth, 1e3 * focused((32, 32), 0.2, (16, 16)), positions_px)
    assert Raster.of(estimate.positions_px)
    remove_raster_pattern(operator, estimate)
    assert left(estimate.object, truth) < 0.0002


def slits(*reach_px):
    rows, cols = np.clip(np.array(reach_px)[:, None, None] - np.abs(np.indices((48, 48)) - 24), 0, 1)
    return rows * cols + 0j


def test_a_run_on_a_raster_behind_slits_ends_without_its_pattern(monkeypatch):
    case = measured(np.random.default_rng(0), slits(11.5, 8.5), 8.3 * raster(14, 14), photons=1e7)
    error = case.error(reconstruct(case.scan, threads=1))
    monkeypatch.setattr(refinement, "remove_raster_pattern", lambda *_: 0)
    assert error < 0.005 < 0.05 < case.error(reconstruct(case.scan, threads=1))


def test_a_given_probe_keeps_a_lattice_with_the_scans_own_period():
    def lattice(rng, shape):
        return tissue(rng, shape) * pattern(shape, STEPS_PX["square"])

    case = measured(np.random.default_rng(0), focused((48, 48)), 8 * raster(12, 12), lattice)
    known = {"probe": case.truth.probe}
    fixed, given, unknown = (
        case.error(reconstruct(case.scan, threads=1, **options))
        for options in (known | {"fix_probe": True}, known, {})
    )
    assert fixed < 0.01 and given < 0.6 * unknown


def test_a_stale_probe_leaves_no_pattern_even_if_the_run_is_resumed(tmp_path):
    case = measured(np.random.default_rng(0), slits(11.5, 8.5), 8.3 * raster(14, 14), photons=1e7)
    options = {"probe": slits(10.5, 9.5), "threads": 1}
    with Reconstruction(case.scan, **options) as run:
        *_, late = run
        assert case.error(run.result()) < 0.005 < 0.05 < case.error(late)
    late.save(tmp_path / "r.h5")
    assert case.error(reconstruct(case.scan, output=tmp_path / "r.h5", resume=True, **options)) < 0.005
