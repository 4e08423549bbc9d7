"""What Windows, macOS and other Pythons do differently, simulated."""

import importlib.util
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numba
import pytest

from ptychonb import InputError, Result, files
from ptychonb.cli import main
from ptychonb.cli.output import picture_path
from ptychonb.kernels import jit
from ptychonb.simulation import simulate


@pytest.fixture
def held(monkeypatch):
    """The names of files that a viewer has open. Windows then refuses to replace, rename or delete them."""
    names = set()

    def guarded(operation):
        def run(*paths, **options):
            if names & {path.name for path in paths}:
                raise PermissionError(13, "Access is denied")
            return operation(*paths, **options)

        return run

    for name in ("replace", "rename", "unlink"):
        monkeypatch.setattr(Path, name, guarded(getattr(Path, name)))
    monkeypatch.setattr(files, "_WAITS_S", (0.001,))
    return names


def write(path, text, **options):
    with files.replacing(path, **options) as scratch:
        scratch.write_text(text)
    return {other.name: other.read_text() for other in path.parent.iterdir()}


@pytest.mark.parametrize("keep_old", [False, True])
def test_a_file_that_a_viewer_holds_open_costs_no_result(tmp_path, held, caplog, keep_old):
    write(path := tmp_path / "r.h5", "old")
    before = write(tmp_path / "r.new.h5", "someone else's")
    held.add("r.h5")
    assert write(path, "first", keep_old=keep_old) == before | {"r.new1.h5": "first"}
    assert write(path, "second") == before | {"r.new1.h5": "second"}
    assert caplog.text.count("the new one is r.new1.h5") == 1
    held.add("r.new1.h5")
    assert write(path, "third") == before | {"r.new1.h5": "second", "r.new2.h5": "third"}
    held.clear()
    assert write(path, "last") == before | {"r.new1.h5": "second", "r.h5": "last"}


def test_a_series_names_the_stand_in_and_goes_on_from_its_probe(tmp_path, held, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name in ("a.cxi", "b.cxi"):
        simulate(frames=60, frame_shape=32).save(name)
    held.update({"a.h5", "a.png"})
    assert main(["series", "a.cxi", "b.cxi", "-o", ".", "--threads", "1"]) == 0
    assert re.search(r"wrote .*a\.new\.h5 and .*a\.new\.png", capsys.readouterr().out)
    assert Result.load("b.h5").settings["probe"].endswith("a.new.h5")


def test_a_brief_hold_is_waited_out(tmp_path, held, monkeypatch):
    write(path := tmp_path / "r.h5", "old")
    held.add("r.h5")
    monkeypatch.setattr(files.time, "sleep", lambda _: held.clear())
    assert write(path, "new") == {"r.h5": "new"}


def test_an_unwritable_folder_is_tried_once(tmp_path, monkeypatch):
    """On Windows, `tempfile` takes a refusal for a name that is in use."""
    tries = []

    def refuse(path, *args, **options):
        tries.append(path)
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(os, "open", refuse)
    monkeypatch.setattr("tempfile._mkstemp_inner", lambda *args: pytest.fail("it would try 2^31 names"))
    with pytest.raises(InputError, match="Access is denied"):
        files.check_output(tmp_path / "r.h5")
    assert len(tries) == 1


def test_the_picture_never_takes_the_result_s_name_in_another_case():
    with pytest.raises(InputError, match="its summary takes that name"):
        picture_path(Path("x.PNG"))


@pytest.fixture
def script(tmp_path, monkeypatch):
    """scripts/run.py in an empty checkout, with what it would run replaced by `statuses`."""
    spec = importlib.util.spec_from_file_location("run", Path(__file__).parents[1] / "scripts" / "run.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    (tmp_path / "pyproject.toml").touch()
    module.ROOT, module.made, module.statuses = tmp_path, [], {"-c": 0, "-m": 0}

    def create(folder, clear, with_pip):
        folder.mkdir(exist_ok=True)
        module.made.append(clear)
        module.statuses["-c"] = 0

    monkeypatch.setattr(module.venv, "create", create)
    monkeypatch.setattr(module.subprocess, "call", lambda command, **_: module.statuses[command[1]])
    return module


def test_an_old_python_is_refused_before_it_leaves_anything(script, monkeypatch):
    script.statuses["-c"] = 1
    monkeypatch.setattr(script, "OLDEST_PYTHON", (sys.version_info.major, sys.version_info.minor + 1))
    with pytest.raises(SystemExit, match=r"needs Python 3\.\d+ or later"):
        script.install(".")
    assert not (script.ROOT / ".venv").exists()


def test_missing_wheels_are_explained_and_the_next_try_starts_afresh(script):
    script.statuses.update({"-c": 1, "-m": 1})  # an old Python's environment is there
    with pytest.raises(SystemExit, match="no wheel for Python"):
        script.install(".")
    script.statuses["-m"] = 0
    script.install(".")
    script.install(".")
    assert script.made == [True, True]


@pytest.mark.parametrize(
    ("given", "found"), [([], ["one", "two"]), (["bench/test_it.py::test_two"], ["two"])]
)
def test_bench_runs_only_the_benchmarks_that_are_named(script, given, found):
    for folder, names in (("bench", ["one", "two"]), ("tests", ["other"])):
        (script.ROOT / folder).mkdir()
        (script.ROOT / folder / "test_it.py").write_text("".join(f"def test_{n}(): pass\n" for n in names))
    (script.ROOT / "pyproject.toml").write_text('[tool.pytest.ini_options]\ntestpaths = ["tests"]\n')
    command = [sys.executable, *script.TASKS["bench"], "--collect-only", "-q", *given]
    listed = subprocess.run(command, cwd=script.ROOT, capture_output=True, text=True).stdout
    assert [line.partition("::test_")[2] for line in listed.splitlines() if "::" in line] == found


def test_the_kernel_cache_does_without_tempfile_and_drops_old_versions(tmp_path, monkeypatch):
    def double(x):
        return 2 * x

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: pytest.fail("this can hang on Windows"))
    compiled = jit.kernel(double)
    folder = Path(compiled._cache.cache_path)
    old, recent = (folder / f"test_platforms.double_{version}-1.py311.nbi" for version in ("0" * 8, "1" * 8))
    old.touch(), recent.touch(), os.utime(old, (0, 0))
    assert compiled(2) == 4
    assert folder.is_relative_to(tmp_path) and len(list(folder.glob("*.nbi"))) == 2 and not old.exists()


@pytest.mark.parametrize(
    ("system", "machine", "macos", "newest", "has_wheels"),
    [
        ("Windows", "AMD64", "", (4, 0), True),
        ("Darwin", "arm64", "14.2", (4, 0), True),
        ("Darwin", "arm64", "13.6", (4, 0), False),
        ("Darwin", "x86_64", "15.0", (4, 0), False),
        ("Windows", "ARM64", "", (4, 0), False),
        ("Linux", "aarch64", "", (3, 10), False),
    ],
)
def test_a_system_without_wheels_hears_so_before_pip_could_build(
    script, monkeypatch, capsys, system, machine, macos, newest, has_wheels
):
    for name, value in {"system": system, "machine": machine, "mac_ver": (macos,)}.items():
        monkeypatch.setattr(script.platform, name, lambda value=value: value)
    script.NEWEST_PYTHON, calls = newest, []

    def call(command, **_):
        calls.append((command, capsys.readouterr().out))
        return int(command[1] == "-c")

    monkeypatch.setattr(script.subprocess, "call", call)
    script.install(".")
    pip, said_before = calls[-1]
    assert ("have wheels for Python" in said_before) == ("--only-binary=:all:" in pip) == (not has_wheels)


def test_a_pipe_that_cannot_encode_a_name_does_not_end_the_run(tmp_path):
    simulate(frames=20, frame_shape=32).save(scan := tmp_path / "scan.cxi")
    output, windows = tmp_path / "5\N{GREEK SMALL LETTER MU}m.h5", os.environ | {"PYTHONIOENCODING": "cp1252"}
    command = [sys.executable, "-m", "ptychonb", "reconstruct", scan, "-o", output, "--passes", "1"]
    assert rb"5\u03bcm.h5" in subprocess.check_output(command, env=windows)
