"""Which changes of the image count as progress."""

import numpy as np
import pytest

from ptychonb.solvers.drift import is_drifting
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


def test_noise_is_no_drift():
    draws = np.random.default_rng(0).normal(size=(200, 4, 60))
    assert not any(is_drifting(Schedule(changes=changes.tolist())) for changes in draws)
