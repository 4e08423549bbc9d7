"""A run that is resumed with other options keeps nothing that held only for the old ones."""

import kinds
import numpy as np
import pytest

from ptychonb import reconstruct


@pytest.fixture
def resumed(tmp_path):
    def resumed(scan, saved, **options):
        saved.save(tmp_path / "r.h5")
        return reconstruct(scan, output=tmp_path / "r.h5", resume=True, threads=1, **options)

    return resumed


@pytest.fixture(scope="module")
def bright():
    return kinds.plain(np.random.default_rng(0), photons=1e7)


def test_a_stretch_that_is_no_longer_refined_does_not_keep_it_going(bright, resumed):
    saved = reconstruct(bright.scan, refine_positions=True, passes=6, threads=1)
    saved.progress["schedule"]["distortions"] = [[0.1, 0, 0, -0.1]] * 4
    assert len(resumed(bright.scan, saved).misfit) < 60


@pytest.mark.parametrize("unknown", ["background", "fit_gain"])
def test_the_image_is_fitted_again_without_an_unknown_that_is_dropped(bright, resumed, unknown):
    saved = reconstruct(bright.scan, threads=1, **{unknown: True})
    assert len(resumed(bright.scan, saved, **{unknown: False}).misfit) > len(saved.misfit) + 4


def test_a_new_unknown_gets_large_steps_in_the_passes_that_are_left(bright, resumed):
    saved = reconstruct(bright.scan, passes=25, threads=1)
    result = resumed(bright.scan, saved, passes=40, frame_scale=True)
    assert len(result.misfit) == 40 and result.progress["schedule"]["regularised"] is None


def test_with_no_passes_left_the_verdict_still_knows_the_noise(resumed):
    scan = kinds.plain(np.random.default_rng(0), photons=300).scan
    saved = reconstruct(scan, passes=12, threads=1)
    result = resumed(scan, saved, passes=12, frame_scale=True)
    assert result.verdict["evidence"]["noise"] == saved.verdict["evidence"]["noise"] > 0.01
