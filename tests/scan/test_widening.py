"""A near-field beam that overfills the detector gets a margin."""

from dataclasses import replace

import kinds
import numpy as np
import pytest

from ptychonb.scan.corrections import pad
from ptychonb.scan.measurements import Measurements
from ptychonb.scan.widening import needed_margin_px
from ptychonb.simulation import NEAR_FIELD, simulate


@pytest.fixture(scope="module")
def overfilled():
    return kinds.overfilled_detector(np.random.default_rng(0)).scan


def with_border(scan, border_px):
    inside = np.zeros(np.subtract(scan.frame_shape, 2 * border_px), bool)
    return replace(scan, mask=np.pad(inside, border_px, constant_values=True))


@pytest.mark.parametrize("border_px", [0, 1, 3, 6])
def test_a_masked_border_does_not_hide_the_light_at_the_rim(overfilled, border_px):
    assert needed_margin_px(Measurements(with_border(overfilled, border_px))) == (12, 12)


def test_frames_that_are_padded_enough_need_no_margin(overfilled):
    assert needed_margin_px(Measurements(pad(overfilled, np.array([64, 64])))) == (0, 0)


def test_a_beam_that_fits_needs_no_margin():
    scan = simulate(geometry=NEAR_FIELD, probe="gaussian", frames=20).scan
    assert needed_margin_px(Measurements(with_border(scan, 2))) == (0, 0)
