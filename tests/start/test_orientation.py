from dataclasses import replace

import kinds
import numpy as np
import pytest
from reference import assert_close, letter_scan, operator_of

from ptychonb import load, reconstruct
from ptychonb.formats.cxi import write_cxi
from ptychonb.simulation.patterns import fermat
from ptychonb.start.agreement import Agreement
from ptychonb.start.axes import Axes

TURN = np.radians(20)
DISTORTIONS = {
    "none": [[1, 0], [0, 1]],
    "swapped": [[0, 1], [1, 0]],
    "flipped": [[-1, 0], [0, 1]],
    "reversed": [[-1, 0], [0, -1]],
    "turned": [[np.cos(TURN), -np.sin(TURN)], [np.sin(TURN), np.cos(TURN)]],
}


@pytest.mark.parametrize("name", DISTORTIONS)
@pytest.mark.parametrize("propagation", ["far", "near"])
def test_with_a_probe_the_true_positions_are_found(propagation, name):
    scan, _, probe, positions_px = letter_scan(propagation)
    distorted = replace(scan, positions_m=scan.positions_m @ DISTORTIONS[name])
    result = reconstruct(distorted, probe=probe, find_geometry=True, passes=1, threads=1)
    assert (result.positions_px - positions_px).std(axis=0).max() < 0.15


@pytest.mark.kernels
@pytest.mark.parametrize("propagation", ["far", "near"])
def test_one_sweep_scores_many_axes_as_a_sweep_for_each_does(propagation):
    scan, _, probe, _ = letter_scan(propagation)
    operator = operator_of(scan, 1)
    agreement, probe = Agreement(operator, operator.data.statistics.mean_frame), np.squeeze(probe)
    candidates = [Axes(mirrored, angle).matrix for mirrored in (False, True) for angle in (0, 35, 90)]
    expected = [agreement(probe, axes) for axes in candidates]
    assert_close(agreement.of_axes([probe], candidates)[:, 0], np.array(expected))
    assert np.argmax(expected) == 0


@pytest.mark.parametrize("propagation", ["far", "near"])
def test_scores_side_by_side_are_those_of_one_thread_to_the_last_bit(propagation):
    scan, _, probe, _ = letter_scan(propagation)
    probes = [np.roll(np.squeeze(probe), shift, 0) for shift in range(24)]
    one, five = (
        Agreement(operator, operator.data.statistics.mean_frame)
        for operator in (operator_of(scan, 1, threads=count) for count in (1, 5))
    )
    expected = [one(each) for each in probes]
    assert five.map(five, probes) == expected and len(set(expected)) == len(probes)


def test_a_poor_fit_suggests_the_search_which_names_the_twin_and_can_be_resumed(caplog, tmp_path):
    scan = letter_scan()[0]
    scan = replace(scan, frames=scan.frames.read() * 100)
    reconstruct(scan, threads=1)
    assert "--find-geometry" not in caplog.text
    swapped = replace(scan, positions_m=scan.positions_m[:, ::-1])
    reconstruct(swapped, threads=1)
    assert "--find-geometry" in caplog.text
    options = {"find_geometry": True, "threads": 1, "output": tmp_path / "r.h5"}
    with caplog.at_level("INFO", "ptychonb"):
        reconstruct(swapped, passes=4, **options)
    assert "conjugates the object" in caplog.text
    assert reconstruct(swapped, resume=True, **options).misfit[-1] < 1e-4


def test_what_the_search_reports_can_be_given_as_flags(tmp_path):
    scan = letter_scan()[0]
    write_cxi(tmp_path / "scan.cxi", scan)
    turned = load(tmp_path / "scan.cxi", scan_axes="y,-x", scan_rotation="33deg")
    assert turned.positions_m == pytest.approx(scan.positions_m @ Axes(True, 33).matrix.T, rel=1e-9)


def matter(rng, shape):
    """As X-rays see it: its phase falls where it absorbs."""
    return kinds.tissue(rng, shape).conj()


@pytest.mark.parametrize("axes", [Axes(True, 0), Axes(True, 180), Axes(False, 90), Axes(False, -90)], ids=str)
def test_of_two_twins_that_of_real_matter_is_taken(axes):
    case = kinds.plain(np.random.default_rng(0), make_object=matter)
    turned = replace(case.scan, positions_m=case.scan.positions_m @ axes.matrix)
    result = reconstruct(turned, find_geometry=True, threads=1)
    assert case.error(result) < 0.01 and "half a turn more" in result.verdict["reasons"][-1]


@pytest.mark.parametrize(("mirrored", "angle_deg", "widths_px"), [(True, 0, (20, -6)), (False, 25, (6, -20))])
def test_a_beam_with_two_line_foci_is_not_taken_for_a_round_one_on_a_mirrored_scan(
    mirrored, angle_deg, widths_px
):
    probe = kinds.focused((48, 48), 0.18, widths_px)
    case = kinds.measured(np.random.default_rng(0), probe, 3 * fermat(260), matter)
    turned = replace(case.scan, positions_m=case.scan.positions_m @ Axes(mirrored, angle_deg).matrix)
    result = reconstruct(turned, find_geometry=True, passes=1, threads=1)
    assert (result.positions_px - case.truth.positions_px).std(axis=0).max() < 0.3


@pytest.mark.parametrize(("seed", "angle_deg", "is_known"), [(0, 0, False), (1, 3, False), (2, -40, True)])
def test_the_angle_is_found_to_a_fifth_of_a_degree(seed, angle_deg, is_known):
    case = kinds.plain(np.random.default_rng(seed))
    turned = replace(case.scan, positions_m=case.scan.positions_m @ Axes(False, angle_deg).matrix)
    probe = case.truth.probe if is_known else None
    found = reconstruct(turned, find_geometry=True, probe=probe, passes=1, threads=1).positions_px
    found, true = ((each - each.mean(axis=0)) @ (1, 1j) for each in (found, case.truth.positions_px))
    assert abs(np.angle(np.vdot(true, found), deg=True)) < 0.21
