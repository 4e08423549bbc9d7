from dataclasses import replace
from pathlib import Path

import kinds
import numpy as np
import pytest

from ptychonb import Geometry, Result
from ptychonb.cli import main, stoppable
from ptychonb.formats.cxi import write_cxi
from ptychonb.simulation import simulate
from ptychonb.simulation.fourier import simulate_fourier
from ptychonb.simulation.patterns import fermat, raster


@pytest.fixture(autouse=True)
def scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number in (1, 2, 10):
        simulate(frames=60, frame_shape=32, seed=number).save(f"scan_{number}.cxi")


def series(line):
    return main(["series", "--threads", "1", *line.split()])


def started_from(name):
    probe = Result.load(f"out/{name}.h5").settings["probe"]
    return probe and Path(probe).stem


def test_each_scan_starts_from_the_last_probe_and_a_bad_file_is_passed(capsys):
    Path("scan_3.cxi").write_bytes(Path("scan_2.cxi").read_bytes()[:5000])
    assert series("scan_*.cxi -o out --defocus 0.3mm") == 2
    assert [started_from(f"scan_{number}") for number in (1, 2, 10)] == [None, "scan_1", "scan_2"]
    assert len(list(Path("out").glob("*.png"))) == 3
    out, err = capsys.readouterr()
    assert [line.split()[0] for line in out.splitlines()[-4:]] == ["good", "good", "failed", "good"]
    assert err.count("the image is good") == 3


def test_a_poor_scan_does_not_pass_its_probe_on():
    scan = simulate(frames=60, frame_shape=32).scan
    write_cxi("scan_2.cxi", replace(scan, positions_m=scan.positions_m[[*range(1, 60, 2), *range(0, 60, 2)]]))
    assert series("scan_1.cxi scan_2.cxi scan_10.cxi -o out --no-picture") == 0
    assert Result.load("out/scan_2.h5").verdict["image"] == "poor"
    assert started_from("scan_10") == "scan_1"


def written(name, probe, make_object=kinds.tissue, **settings):
    case = kinds.measured(np.random.default_rng(1), probe, 3.5 * fermat(70), make_object, **settings)
    write_cxi(f"{name}.cxi", case.scan)
    return case


def beam(width_px):
    return kinds.focused((32, 32), 0.2, (width_px, width_px))


def test_a_scan_beyond_the_focus_is_run_alone_even_after_a_signal(monkeypatch, capsys):
    written("before", beam(14))
    case, line = written("beyond", beam(-14)), "before.cxi beyond.cxi -o out --no-picture"
    with monkeypatch.context() as patch:
        follow, signals = stoppable._follow, iter([0, 0, 15])
        patch.setattr(
            stoppable,
            "_follow",
            lambda run, *more: next(run.passes) or 15 if next(signals) else follow(run, *more),
        )
        assert series(line) == 143
    for _ in range(2):
        assert series(f"{line} --resume") == 0
        assert case.error(Result.load("out/beyond.h5")) < case.limit and started_from("beyond") is None
    assert sorted(path.name for path in Path("out").iterdir()) == ["before.h5", "beyond.h5"]
    assert "ignores the new" not in capsys.readouterr().err


def test_a_faint_scan_keeps_a_good_probe_and_does_not_pass_its_own_on():
    probe = beam(14) * np.exp(1.5j * kinds.smooth_noise(np.random.default_rng(0), (32, 32), 2.5))
    written("bright", probe)
    written("faint", probe, kinds.weak, photons=2000)
    Path("again.cxi").write_bytes(Path("bright.cxi").read_bytes())
    assert series("bright.cxi faint.cxi again.cxi -o out --no-picture") == 0
    assert Result.load("out/faint.h5").verdict["image"] == "doubtful"
    assert started_from("faint") == started_from("again") == "bright"


def test_a_near_field_raster_is_as_good_with_the_last_probe_as_alone(capsys):
    rng, geometry = np.random.default_rng(0), Geometry(1e-10, 0.1, 1e-6, "near")
    probe = np.exp(0.8j * kinds.smooth_noise(rng, (64, 64), 2))
    for name, path_px in (("spiral", 6 * fermat(49)), ("grid", 6 * raster(7, 7))):
        case = kinds.measured(rng, probe, path_px, geometry=geometry, photons=2e7).without_rim(12)
        write_cxi(f"{name}.cxi", case.scan)
    assert series("spiral.cxi grid.cxi -o out --no-picture") == 0
    assert started_from("grid") == "spiral" and "trying without" not in capsys.readouterr().err
    assert series("grid.cxi -o alone --no-picture") == 0
    assert case.error(Result.load("out/grid.h5")) < 1.5 * case.error(Result.load("alone/grid.h5"))


def test_the_flags_of_a_search_include_the_modes_that_came_with_the_probe(capsys):
    assert series("scan_1.cxi -o first --modes 3 --no-picture") == 0
    assert series("scan_1.cxi scan_2.cxi -o out --probe first/scan_1.h5 --auto --no-picture") == 0
    assert started_from("scan_2") == "scan_1"
    assert capsys.readouterr().out.split("to repeat this without the search:")[-1].startswith(" --modes 3")


def test_a_pupil_of_another_size_is_not_passed_on():
    for side in (32, 24):
        simulate_fourier(frame_shape=side, leds=5).save(f"leds_{side}.cxi")
    assert series("leds_32.cxi leds_24.cxi -o out --no-picture") == 0


def test_a_signal_stops_the_series_and_resume_finishes_it(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(stoppable, "_follow", lambda run, *_: next(run.passes) or 15)
        assert series("scan_?.cxi -o out --no-picture") == 143
    assert [path.name for path in Path("out").iterdir()] == ["scan_1.h5"]
    assert series("scan_?.cxi -o out --no-picture --resume") == 0
    assert started_from("scan_2") == "scan_1" and Result.load("out/scan_1.h5").verdict["image"] == "good"


def test_scans_of_one_name_are_told_apart_by_their_folders():
    for number in (1, 2):
        Path(f"day{number}").mkdir()
        Path(f"scan_{number}.cxi").rename(f"day{number}/scan.cxi")
    assert series("day*/scan.cxi -o out --passes 1 --no-picture") == 0
    assert sorted(path.name for path in Path("out").iterdir()) == ["day1_scan.h5", "day2_scan.h5"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("scan_1.cxi scan_1.cxi -o out", "2 of the scans would be written to"),
        ("scan_1.cxi scan_2.cxi -o out --passes 0", "passes must be"),
        ("scan_1.cxi scan_2.cxi -o out --mpi", "does not run under MPI"),
        ("scan_1.cxi -o scan_2.cxi", "not a folder"),
        ("scan_1.cxi raw.h5 -o .", "it is an input"),
    ],
)
def test_what_cannot_work_is_refused_once_and_before_any_scan(capsys, line, cause):
    Path("raw.h5").write_text("precious")
    assert series(line) == 2
    (said,) = capsys.readouterr().err.splitlines()
    assert cause in said


def test_a_probe_is_not_passed_between_the_kinds_of_ptychography(capsys):
    simulate_fourier(frame_shape=32, leds=5).save("leds.cxi")
    assert series("scan_1.cxi leds.cxi scan_2.cxi -o out --no-picture") == 0
    assert [started_from(name) for name in ("leds", "scan_2")] == [None, "scan_1"]
    for scan, probe, cause in (("leds", "scan_1", "needs a pupil"), ("scan_1", "leds", "holds a pupil")):
        assert main(["reconstruct", f"{scan}.cxi", "-o", "r.h5", "--probe", f"out/{probe}.h5"]) == 2
        assert cause in capsys.readouterr().err
    assert series("leds.cxi scan_2.cxi -o out --no-picture --passes 2 --probe out/scan_1.h5") == 0
    assert "starts without a probe" in capsys.readouterr().err
    assert [started_from(name) for name in ("leds", "scan_2")] == [None, "scan_1"]


def test_a_pupil_does_not_turn_the_next_scan_s_leds_round():
    for name, defocus_m in (("over", 150e-6), ("under", -150e-6)):
        simulate_fourier(leds=7, defocus_m=defocus_m).save(f"{name}.cxi")
    assert series("over.cxi under.cxi -o out --find-geometry --passes 3 --no-picture") == 0
    over, under = (Result.load(f"out/{name}.h5").positions_px for name in ("over", "under"))
    assert abs(over - under).max() <= 2
