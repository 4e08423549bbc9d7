"""A counting detector's blur, as lone counts in the dark show it."""

import numpy as np
import pytest

from ptychonb.model.blur import MARGIN, covariance_per_count

BRIGHT, DARK = 30.0, np.geomspace(0.02, 0.5, 64)


def measured(readings):
    readings = readings.astype(np.float32)
    return covariance_per_count(readings, readings.mean(axis=0)[None], np.ones(readings.shape, bool), BRIGHT)


def test_counts_that_are_shared_among_four_pixels_give_half_a_count_to_each_pair():
    counts = np.random.default_rng(0).poisson(DARK / 4, (200, 64, 64))
    for axis in (1, 2):
        counts = counts + np.roll(counts, 1, axis)
    assert measured(counts) == pytest.approx(MARGIN * 0.5, rel=0.15)  # it errs on the low side


def test_a_few_frames_that_throw_light_into_the_dark_field_are_no_blur():
    light = np.full((200, 64, 64), DARK / 2)
    light[::40] += 3
    assert measured(np.random.default_rng(0).poisson(light)) == 0
