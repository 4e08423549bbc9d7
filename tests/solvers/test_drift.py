"""Which changes of the image count as progress."""

import numpy as np
import pytest

from ptychonb.solvers.drift import is_drifting, is_fading
from ptychonb.solvers.state import Schedule


@pytest.mark.parametrize(
    ("sizes", "is_progress"),
    [
        ((1, 1, 1, 1), True),
        ((1, 0, 1, 0), True),
        ((0, 1, 0, 0.7), True),
        ((1, -1, 1, -1), False),
        ((1, 1, -1, -1), False),
        ((1, 0.1, 0.01, 0), False),
        ((0, 0, 0, 1), False),
        ((1e-3, 1e-3, 1e-3, 1e-3), False),
    ],
    ids=str,
)
def test_changes_along_one_line(sizes, is_progress):
    assert is_drifting(Schedule(changes=np.outer(sizes, (0.6, 0.8)).tolist())) == is_progress


@pytest.mark.parametrize("ratio", [0.3, 0.7, 0.9])
def test_a_fading_drift_is_judged_by_what_is_to_come(ratio):
    changes = np.outer(ratio ** np.arange(500), (0.6, 0.8))
    schedule, to_come = Schedule(changes=changes[:4].tolist()), (changes[4:].sum(axis=0) ** 2).sum()
    assert is_fading(schedule, 1.01 * to_come) and not is_fading(schedule, 0.99 * to_come)


@pytest.mark.parametrize("sizes", [(1, 1, 1, 1), (1, 2, 3, 4), (1, 0.1, 0.01)], ids=str)
def test_a_steady_one_is_not_fading_and_nor_is_one_just_begun(sizes):
    assert not is_fading(Schedule(changes=np.outer(sizes, (0.6, 0.8)).tolist()), 1e9)


def test_noise_is_no_drift():
    draws = np.random.default_rng(0).normal(size=(200, 4, 60))
    assert not any(is_drifting(Schedule(changes=changes.tolist())) for changes in draws)
