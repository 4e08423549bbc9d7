"""The logic of the regression gate and of the peer comparison, on made-up numbers. Nothing is timed."""

import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
sys.path.extend([str(ROOT), str(ROOT / "scripts" / "peers")])

import compare  # noqa: E402
import race  # noqa: E402
from entries import ENTRIES, Run  # noqa: E402
from report import tables  # noqa: E402
from score import misfit  # noqa: E402

from bench.verdict import MOST_PROCESSES, TOLERANCE, Ratios, investigate, ratios, slowdown  # noqa: E402

BASELINE = {"a": Ratios(1.5, 1.6), "b": Ratios(3.0, 3.0)}


def judge(**factors):
    """The cases found slower, and what each process measured, given each case's factor in each process."""
    asked = []

    def measure(names):
        asked.append("".join(names))
        return {n: Ratios(*np.multiply(BASELINE[n], factors[n][len(asked) - 1])) for n in names}

    samples = investigate(BASELINE, measure)
    return [name for name in BASELINE if slowdown(BASELINE[name], samples[name]) > TOLERANCE], asked


def test_unchanged_or_faster_code_takes_one_process():
    assert judge(a=[1.05], b=[0.5]) == ([], ["ab"])


def test_an_unlucky_process_is_outvoted():
    assert judge(a=[1.0], b=[1.6, 1.02, 0.99]) == ([], ["ab", "b", "b"])


def test_a_slowdown_survives_a_lucky_process():
    assert judge(a=[1.22, 1.17, 1.0, 1.25, 1.2], b=[1.0]) == (["a"], ["ab", *"a" * (MOST_PROCESSES - 1)])


def test_noise_that_raises_one_view_is_no_slowdown():
    quiet = ratios([15] * 5, [10] * 5)
    only_the_floor_had_a_quiet_round = ratios([30] * 5, [20, 20, 10, 20, 20])
    the_case_was_mostly_disturbed = ratios([15, 25, 25, 25, 15], [10] * 5)
    assert slowdown(quiet, [only_the_floor_had_a_quiet_round]) == 1
    assert slowdown(quiet, [the_case_was_mostly_disturbed]) == 1
    assert slowdown(quiet, [ratios([36] * 5, [20] * 5)]) == pytest.approx(1.2)


def test_the_clock_stops_while_a_state_is_saved(tmp_path, monkeypatch):
    now = [100.0]
    monkeypatch.setattr(race.time, "perf_counter", lambda: now[0])

    def slow_state():
        now[0] += 50
        return {}

    clock = race.Clock(tmp_path)
    now[0] += 1
    clock.set_up()
    for _ in range(2):
        now[0] += 2
        clock.lap(slow_state)
    assert (clock.set_up_s, clock.seconds) == (1, [3, 5])


def test_the_ratios_of_the_peer_table():
    def run(set_up_s, pass_s, goal_at, peak_mb):
        passes = np.arange(1, 11)
        return Run("1", 2, peak_mb, set_up_s, set_up_s + pass_s * passes, 0.013 * goal_at / (passes + 0.5))

    text = tables(
        {
            ENTRIES["star-lsqml"]: run(2, 3, 6, 1000),
            ENTRIES["star-cdtools"]: run(0, 2, 99, 1200),
            ENTRIES["star-ptychonb"]: run(0.5, 0.1, 5, 250),
        }
    )
    assert "| A pass | cdtools 1, Adam | 20.0 |" in text
    assert "| Pty-Chi 1, LSQML | 20.0 (36.0 without either's set-up) |" in text
    assert "| cdtools 1, Adam | they did not reach it |" in text
    assert "| Peak memory | Pty-Chi 1, LSQML | 4.0 |" in text


@pytest.mark.parametrize("focus_distance_m", [None, 1e-3])
def test_the_shared_misfit_of_a_plane_wave(focus_distance_m):
    """Through a flat object it stays flat in the near field, and lights one pixel in the far field."""
    model = np.ones((8, 8)) if focus_distance_m else np.pad([[64.0]], ((4, 3), (4, 3)))
    frames, good = np.array([4 * model] * 2), np.ones((8, 8), bool)
    frames[:, 0, 0], good[0, 0] = 1e6, False
    positions_px = np.array([[1.3, 2.6], [0, 0]])
    problem = race.Problem(frames, good, positions_px, (12, 12), 1e-7, 1e-10, 1, 1e-4, None, focus_distance_m)
    state = (problem, np.ones((12, 12)), np.ones((8, 8)), positions_px)
    assert misfit(*state) == pytest.approx(1 / 4, abs=1e-5)
    assert misfit(*state, frame_scale=np.array([3, 3]), background=model) == pytest.approx(0, abs=1e-5)


def test_a_report_of_nothing_is_refused(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["compare.py", "--report", "--results", str(tmp_path / "none")])
    with pytest.raises(SystemExit):
        compare.main()
    out, err = capsys.readouterr()
    assert not out and "no results are saved" in err and not (tmp_path / "none").exists()
