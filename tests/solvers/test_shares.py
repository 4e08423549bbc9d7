"""Several regularised steps in a pass of a dense scan."""

import itertools
from dataclasses import replace

import kinds
import numpy as np
import pytest
from reference import assert_close

from ptychonb import Reconstruction, reconstruct
from ptychonb.model.groups import even_shares
from ptychonb.run import regularising
from ptychonb.simulation.patterns import fermat, raster
from ptychonb.solvers import state
from ptychonb.solvers.regularisation import descent, shares


@pytest.mark.parametrize("positions_px", [fermat(1001), raster(40, 25), np.zeros((9, 2))], ids=len)
@pytest.mark.parametrize("count", [2, 8])
def test_shares_hold_every_frame_once_and_each_covers_the_scan(positions_px, count):
    dealt = even_shares(positions_px, count, np.random.default_rng(0))
    assert sorted(np.concatenate(dealt)) == list(range(len(positions_px)))
    assert np.ptp([len(each) for each in dealt]) <= 1
    quadrants = (positions_px > np.median(positions_px, axis=0)) @ (1, 2)
    for share in dealt:  # a random share would be off by 5 to 8
        assert abs(np.bincount(quadrants[share]) - np.bincount(quadrants) / count).max() < 4.5


@pytest.fixture(scope="module")
def dense():
    return kinds.dim_and_dense(np.random.default_rng(0))


def test_shares_give_as_good_an_image_in_half_the_passes(monkeypatch):
    """Both runs end where noise stops them. On a smaller scan, the error there wanders by over a tenth."""
    dense = kinds.dim_and_dense(np.random.default_rng(0), 3000)
    shared = list(Reconstruction(dense.scan, threads=1))
    monkeypatch.setattr(shares, "MOST_SHARES", 1)
    whole = reconstruct(dense.scan, threads=1)
    as_good = next(each for each in shared if dense.error(each) < dense.error(whole))
    assert len(as_good.misfit) < len(whole.misfit)
    halfway = shared[: len(whole.misfit) // 2][-1]
    assert halfway.progress["schedule"]["shares"] >= 4
    assert max(dense.error(halfway), dense.error(shared[-1])) < 1.1 * dense.error(whole)


def test_a_large_scan_stops_sooner_with_nearly_as_good_an_image(monkeypatch):
    dense = kinds.dim_and_dense(np.random.default_rng(0), 3000, photons=1000)
    polished = reconstruct(dense.scan, threads=1)
    monkeypatch.setattr(state, "LARGE_SCAN", 0)
    quick = reconstruct(dense.scan, threads=1)
    assert quick.progress["schedule"]["regularised"] < polished.progress["schedule"]["regularised"]
    assert dense.error(quick) < 1.15 * dense.error(polished)


@pytest.mark.parametrize(("large_object", "done"), [(np.inf, 1), (0, 2)], ids=["roomy", "cramped, at a look"])
def test_stopping_between_them_does_not_change_the_answer(dense, tmp_path, monkeypatch, large_object, done):
    monkeypatch.setattr(state, "LARGE_OBJECT", large_object)
    run = Reconstruction(dense.scan, threads=1)
    states, unbroken = list(run), run.result()
    next(each for each in states if each.progress["schedule"]["regularised"] == done).save(tmp_path / "r.h5")
    assert_close(
        reconstruct(dense.scan, output=tmp_path / "r.h5", resume=True, threads=1).object,
        unbroken.object,
        1e-4,
    )


def test_momentum_between_them_keeps_the_unknowns_in_bounds(dense, monkeypatch):
    least, gradients = [], descent.gradients
    monkeypatch.setattr(
        descent, "gradients", lambda *given: least.append(given[1].background.min()) or gradients(*given)
    )
    result = reconstruct(dense.scan, threads=1, background=True)
    assert result.progress["schedule"]["shares"] >= 4 and min(least) == 0


def test_a_smooth_amplitude_does_not_swing_if_a_thin_ring_misjudges_it(dense, monkeypatch):
    def misjudged(*given):
        noise, *rest = measure_noise(*given)
        noise.transfer[0] = [[0.25, 0], [0, noise.transfer[0][1][1]]]  # as few frequencies give by chance
        return noise, *rest

    measure_noise = regularising.measure_noise
    monkeypatch.setattr(regularising, "measure_noise", misjudged)
    errors = [dense.error(each) for each in Reconstruction(dense.scan, threads=1)]
    assert max(errors[10:]) < 0.012


def test_an_object_too_large_for_its_copies_gets_as_far(dense, monkeypatch):
    roomy = reconstruct(dense.scan, threads=1)
    monkeypatch.setattr(state, "LARGE_OBJECT", 0)
    assert dense.error(reconstruct(dense.scan, threads=1)) == pytest.approx(dense.error(roomy), rel=0.05)


@pytest.mark.parametrize("large_object", [0, np.inf], ids=["cramped", "roomy"])
@pytest.mark.parametrize("spoilt", [1, 4, 8])
def test_a_step_that_overflows_is_undone(dense, monkeypatch, large_object, spoilt):
    calls, step_fields = itertools.count(1), descent._step_fields

    def spoiling(fields, slopes, *rest):
        step_fields(fields, slopes * np.nan if next(calls) == spoilt else slopes, *rest)

    monkeypatch.setattr(state, "LARGE_OBJECT", large_object)
    monkeypatch.setattr(descent, "_step_fields", spoiling)
    result = reconstruct(dense.scan, threads=1)
    assert dense.error(result) < 0.1 and result.progress["schedule"]["step"] in (0.25, 0.5)


@pytest.mark.parametrize("large_object", [0, np.inf], ids=["cramped", "roomy"])
def test_a_loss_that_rises_in_the_first_passes_leaves_the_step_alone(dense, monkeypatch, large_object):
    """A prior raises it on purpose."""

    def raised(*given):
        fit = descent.regularised_descent(*given)
        return replace(fit, loss=1.1 * fit.loss)

    monkeypatch.setattr(state, "LARGE_OBJECT", large_object)
    monkeypatch.setattr(regularising, "regularised_descent", raised)
    assert dense.error(reconstruct(dense.scan, threads=1)) < 0.02
