"""Flaws that lie outside the middle of a scan."""

import logging

import flaws
import numpy as np
import pytest

from ptychonb import Reconstruction, Result, reconstruct
from ptychonb.run import reconstruction, search, stages

COUNT, JUMP_AT = 600, 420


def with_a_jump(jump_px):
    """A spiral whose stage slips long after it has left the middle."""
    is_late = np.arange(COUNT)[:, None] >= JUMP_AT
    return flaws.flawed(np.random.default_rng(0), COUNT, stage=lambda px: px + is_late * jump_px)


@pytest.fixture(scope="module")
def case():
    return with_a_jump((2.5, -2))


@pytest.fixture(scope="module")
def steps(case):
    """Each snapshot of a run with `auto`, and then its result."""
    with Reconstruction(case.scan, auto=True, threads=1) as run:
        return [*run, run.result()]


def test_the_verdict_tries_its_remedies_where_the_flaw_is(case):
    verdict = reconstruct(case.scan, threads=1).verdict
    assert verdict["image"] != "good" and "try --refine-positions" in verdict["reasons"][1]


def test_a_seam_that_the_mean_hides_is_doubted():
    verdict = reconstruct(with_a_jump((1.0, 0.7)).scan, threads=1).verdict
    assert verdict["image"] == "doubtful" and verdict["evidence"]["unexplained"] < 0.02
    assert int(verdict["reasons"][0].removeprefix("Around frame ").split(",")[0]) == pytest.approx(
        JUMP_AT, abs=120
    )


def test_auto_starts_over_with_what_that_part_needs(case, steps):
    result = steps[-1]
    assert [len(each.misfit) for each in steps].count(1) == 2
    assert result.verdict["flags"] == ["--refine-positions"] and len(result.verdict["found"]) == 1
    assert result.verdict["image"] == "good" and case.error(result) < 0.01


@pytest.mark.parametrize("attempt", [0, 1])
def test_either_run_resumes(case, steps, attempt, tmp_path, monkeypatch, caplog):
    [each for each in steps if len(each.misfit) == 5][attempt].save(path := tmp_path / "r.h5")
    monkeypatch.delattr(search, "choose_model")
    with caplog.at_level(logging.INFO):
        reconstruct(case.scan, auto=True, threads=1, output=path, resume=True)
    assert caplog.text.count("searching again") == 1 - attempt
    assert np.array_equal(Result.load(path).object, steps[-1].object)


def test_an_interrupted_start_over_leaves_a_checkpoint_that_makes_it_again(case, tmp_path, monkeypatch):
    np.save(probe := tmp_path / "probe.npy", case.truth.probe)
    options = {"auto": True, "threads": 1, "probe": probe, "output": tmp_path / "r.h5"}
    search_again = search.search_again

    def interrupt(*_):
        raise KeyboardInterrupt

    def search_and_then_interrupt(*args):
        findings = search_again(*args)
        patch.setattr(stages, "first_estimate", interrupt)
        return findings

    with monkeypatch.context() as patch:
        patch.setattr(reconstruction, "search_again", search_and_then_interrupt)
        with Reconstruction(case.scan, **options) as run:
            with pytest.raises(KeyboardInterrupt):
                list(run)
            assert case.error(run.result()) > 0.05
    probe.unlink()
    assert case.error(reconstruct(case.scan, resume=True, **options)) < 0.01


@pytest.mark.parametrize("pinned", [{"passes": 12}, {"refine_positions": False}])
def test_what_the_user_gives_still_holds(case, pinned):
    result = reconstruct(case.scan, auto=True, vary_probe=False, modes=1, threads=1, **pinned)
    assert np.array_equal(result.positions_px, result.initial_positions_px)
