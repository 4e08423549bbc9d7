import re
import signal
import subprocess
import sys
import time
from dataclasses import replace

import h5py
import numpy as np
import pytest
from reference import letter_scan, misfit

from ptychonb import Result, load
from ptychonb.cli import main, progress
from ptychonb.formats.cxi import write_cxi
from ptychonb.run.auto import choose_model
from ptychonb.run.options import Options

DETECTOR = "entry_1/instrument_1/detector_1"
TRANSLATION = "entry_1/sample_1/geometry_1/translation"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scan = letter_scan()[0]
    write_cxi("scan.cxi", replace(scan, frames=np.random.default_rng(0).poisson(scan.frames.read())))
    return tmp_path


def test_a_file_that_is_no_result_is_never_lost_to_one(folder, capsys):
    scan = (folder / "scan.cxi").read_bytes()
    for old, backup in ((scan, "r.h5.bak"), (b"notes", "r.h5.bak1")):
        (folder / "r.h5").write_bytes(old)
        for _ in range(2):
            assert main(["reconstruct", "scan.cxi", "-o", "r.h5", "--passes", "1"]) == 0
        assert (folder / backup).read_bytes() == old and backup in capsys.readouterr().err
    assert len(list(folder.glob("*.bak*"))) == 2


def test_resuming_with_more_to_fit_takes_a_converged_run_further():
    write_cxi("scan.cxi", letter_scan(errors_px=0.5)[0])
    results = []
    for flags in ([], ["--resume"], ["--resume", "--refine-positions"]):
        assert main(["reconstruct", "scan.cxi", "-o", "r.h5", "--threads", "1", *flags]) == 0
        results.append(Result.load("r.h5").misfit)
    assert len(results[1]) == len(results[0]) and results[2][-1] < 0.2 * results[0][-1]


@pytest.mark.parametrize(
    ("flags", "warning"),
    [
        ("--scan-axes -y,-x", None),
        ("--distance 0.2", "overlap by less than half"),
        ("--near-field", "need --focus-distance"),
        ("--energy 300keV", "give --voltage"),
    ],
)
def test_an_unlikely_geometry_is_pointed_out(capsys, flags, warning):
    assert main(["reconstruct", "scan.cxi", "-o", "r.h5", "--passes", "1", *flags.split()]) == 0
    said = capsys.readouterr().err
    assert warning in said if warning else "warning" not in said


def test_it_writes_a_result_and_a_picture_and_takes_the_result_as_a_probe(folder, capsys):
    assert main(["reconstruct", "scan.cxi", "-o", "r.h5", "--passes", "20", "--modes", "2"]) == 0
    assert "mode powers" in capsys.readouterr().out
    assert (folder / "r.png").read_bytes().startswith(b"\x89PNG")
    with h5py.File("r.h5") as file:
        assert file.attrs["format_version"] == 1
        assert [file[name].shape for name in ("probe", "positions_px", "misfit")] == [
            (2, 32, 32),
            (70, 2),
            (20,),
        ]
    assert (
        main(["reconstruct", "scan.cxi", "-o", "s.h5", "--passes", "1", "--probe", "r.h5", "--fix-probe"])
        == 0
    )
    assert Result.load("s.h5").mode_powers == pytest.approx(Result.load("r.h5").mode_powers, rel=1e-4)


def test_no_picture_spares_the_import_too(folder):
    code = "import sys, ptychonb.cli as c; sys.exit(c.main() or 'matplotlib' in sys.modules)"
    arguments = ["reconstruct", "scan.cxi", "-o", "r.h5", "--passes", "2", "--frc", "--no-picture"]
    subprocess.run([sys.executable, "-c", code, *arguments], check=True)
    assert sorted(path.name for path in folder.iterdir()) == ["r.h5", "scan.cxi"]


def test_the_process_does_without_scipys_fft_but_could_import_it(folder):
    code = "import atexit, sys, ptychonb.cli as c\n"
    code += "atexit.register(lambda: print('scipy.fft' in sys.modules, 'scipy.fftpack' in sys.modules))\n"
    arguments = ["reconstruct", "scan.cxi", "-o", "r.h5", "--passes", "2", "--no-picture"]
    for _ in range(2):  # compiling imports more
        said = subprocess.check_output(
            [sys.executable, "-c", code + "c.run_process()", *arguments], text=True
        )
    assert said.split()[-2:] == ["False", "False"]


def test_a_log_file_gets_a_line_now_and_then(capsys, monkeypatch):
    for line_s, lines in ((progress.LINE_S, 0), (0, 4)):
        monkeypatch.setattr(progress, "LINE_S", line_s)
        assert main(["reconstruct", "scan.cxi", "-o", "r.h5", "--passes", "4", "--no-picture"]) == 0
        said = capsys.readouterr().err
        assert len(re.findall(r"^pass \d of about 4, misfit \S+, after \d+ s$", said, re.MULTILINE)) == lines
        assert "\r" not in said


def test_a_run_that_is_stopped_during_the_halves_keeps_its_result_and_picture(folder, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("ptychonb.run.reconstruction.ring_correlation", interrupt)
    assert main(["reconstruct", "scan.cxi", "-o", "r.h5", "--passes", "3", "--frc"]) == 130
    assert len(Result.load("r.h5").misfit) == 3 and (folder / "r.png").exists()


def drop_distance(file):
    del file[f"{DETECTOR}/distance"]


def drop_a_position(file):
    translation = file.pop(TRANSLATION)[:-1]
    file[TRANSLATION] = translation


def micrometres(file):
    file[TRANSLATION][...] *= 1e6


@pytest.mark.parametrize(
    ("arguments", "damage", "cause"),
    [
        ("absent.cxi", None, "no such file"),
        ("notes.txt", None, "notes.txt"),
        ("scan.cxi", drop_distance, "--distance"),
        ("scan.cxi", drop_a_position, "70 frames but 69 positions"),
        ("scan.cxi", micrometres, "micrometres"),
        ("scan.cxi --probe absent.npy", None, "absent.npy"),
        ("scan.cxi --focus-distance 3mm", None, "--near-field"),
        ("scan.cxi --passes many", None, "--passes"),
        ("scan.cxi --resume", None, "not a whole ptychonb result"),
        ("scan.cxi -o scan.cxi", None, "it is an input"),
        ("scan.cxi -o absent/r.h5", None, "cannot write"),
    ],
)
def test_bad_input_gives_one_line_and_leaves_the_result(folder, capsys, arguments, damage, cause):
    for name in ("r.h5", "notes.txt"):
        (folder / name).write_text("precious")
    if damage:
        with h5py.File("scan.cxi", "r+") as file:
            damage(file)
    assert main(["reconstruct", "-o", "r.h5", *arguments.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert (folder / "r.h5").read_text() == "precious"


@pytest.mark.parametrize(
    ("variable", "size"), [("PMI_SIZE", 2), ("OMPI_COMM_WORLD_SIZE", 4), ("PMI_SIZE", 1)]
)
def test_copies_under_a_launcher_warn_and_still_run(folder, monkeypatch, capsys, variable, size):
    monkeypatch.setenv(variable, str(size))
    assert main(["reconstruct", "scan.cxi", "-o", "r.h5", "--passes", "1", "--no-picture"]) == 0
    assert ("give --mpi" in capsys.readouterr().err) == (size > 1)


def test_a_result_and_a_scan_in_each_other_s_place_are_named(folder, capsys):
    assert main(["reconstruct", "scan.cxi", "-o", "r.h5", "--passes", "1", "--no-picture"]) == 0
    assert main(["info", "r.h5"]) == 2
    assert "a result, not a scan: `ptychonb view`" in capsys.readouterr().err
    assert main(["export", "scan.cxi"]) == 2
    assert capsys.readouterr().err.endswith("if it is a scan, `ptychonb reconstruct` makes one\n")


def start(setup=""):
    """An endless run in another process, which saves after every pass."""
    code = "import sys, ptychonb.cli, ptychonb.run.stages as r; r.CHECKPOINT_S = 0; "
    code += f"{setup}sys.exit(ptychonb.cli.main())"
    arguments = ["reconstruct", "scan.cxi", "-o", "r.h5", "--passes", "1000000", "--threads", "1", "--resume"]
    return subprocess.Popen([sys.executable, "-c", code, *arguments], stderr=subprocess.PIPE, text=True)


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_stopped_run_resumes_to_the_same_quality(folder, name):
    with start() as process:
        try:
            deadline = time.monotonic() + 120
            while not (folder / "r.h5").exists() and process.poll() is None and time.monotonic() < deadline:
                time.sleep(0.01)
            process.send_signal(number := getattr(signal, name))
            assert process.wait(60) == (-number if name == "SIGKILL" else 128 + number)
        finally:
            process.kill()
    assert (folder / "r.png").exists() == (name != "SIGKILL")
    done = len(Result.load("r.h5").misfit)
    assert main(["reconstruct", "scan.cxi", "-o", "r.h5", "--resume"]) == 0
    assert main(["reconstruct", "scan.cxi", "-o", "whole.h5"]) == 0
    resumed, whole = Result.load("r.h5"), Result.load("whole.h5")
    assert len(resumed.misfit) > done
    assert resumed.misfit[-1] < 1.05 * whole.misfit[-1]


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX limits")
def test_a_write_that_fails_leaves_the_last_checkpoint(folder):
    main(["reconstruct", "scan.cxi", "-o", "r.h5", "--passes", "3"])
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with start("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (30000, 30000)); ") as process:
        (line,) = process.communicate(timeout=120)[1].splitlines()
    assert process.returncode == 1
    assert "r.h5" in line
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_the_demo_recovers_its_truth(folder, capsys):
    assert main(["demo"]) == 0
    assert float(capsys.readouterr().out.split("error against the truth:")[1].split()[0]) < 0.01


def test_the_measured_siemens_star(data):
    scan, probe = data / "siemens_star.cxi", data / "siemens_star_probe.npy"
    for flags, target in ((["--probe", str(probe)], 0.013), ([], 0.012)):
        assert main(["reconstruct", str(scan), "-o", "r.h5", *flags]) == 0
        assert misfit(Result.load("r.h5"), load(scan)) <= target


def test_the_measured_near_field_scan(data):
    flags = ["--near-field", "--focus-distance", "3.65mm"]
    assert main(["reconstruct", str(data / "p25_near_field.cxi"), "-o", "r.h5", *flags]) == 0
    assert Result.load("r.h5").misfit[-1] <= 0.004
    assert (
        main(["reconstruct", str(data / "p25_near_field.cxi"), "-o", "r.h5", *flags, "--refine-positions"])
        == 0
    )
    assert Result.load("r.h5").misfit[-1] <= 0.0013


def test_auto_takes_the_measured_near_field_scans_gain_for_no_modes(data):
    scan = load(data / "p25_near_field.cxi", near_field=True, focus_distance="3.65mm")
    assert choose_model(scan, Options(auto=True, threads=1)).flags == ["--refine-positions", "--fit-gain"]


def test_the_measured_electron_scan_finds_its_rotation_and_defocus(data, caplog):
    flags = "--voltage 300kV --semi-angle 1.03mrad --angular-pixel 33.08urad --step 3.125nm"
    assert main(["reconstruct", str(data / "electron_4dstem.h5"), "-o", "r.h5", *flags.split()]) == 0
    fast_px = np.diff(Result.load("r.h5").positions_px[:2], axis=0)[0]
    assert np.degrees(np.arctan2(-fast_px[1], fast_px[0])) == pytest.approx(-126, abs=8)  # as published
    assert float(re.search(r"defocus of (\S+) um", caplog.text)[1]) == pytest.approx(-13.5, abs=1)
