"""Refining the positions of frames with few photons."""

from dataclasses import replace

import kinds
import numpy as np
import pytest

from ptychonb import reconstruct
from ptychonb.simulation.patterns import fermat


def faint(photons):
    return kinds.measured(
        np.random.default_rng(0), kinds.focused((48, 48)), 3.5 * fermat(300), photons=photons
    )


def test_frames_do_not_walk_after_their_noise():
    case = faint(300)
    result = reconstruct(case.scan, refine_positions=True, threads=1)
    assert (result.positions_px - case.truth.positions_px).std(axis=0).max() < 0.1
    assert case.error(result) < 1.1 * case.error(reconstruct(case.scan, threads=1))


@pytest.mark.parametrize("stretch", [(1, 1), (1.03, 0.97)])
def test_lone_counts_are_regularised_once_the_scan_has_its_shape(stretch):
    case = faint(30_000)
    scan = replace(case.scan, positions_m=case.scan.positions_m * stretch)
    assert case.error(reconstruct(scan, refine_positions=True, threads=1)) < 0.007  # 0.013 if they are fitted
