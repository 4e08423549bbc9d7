"""What pyFFTW and Numba have done to other people's processes, each tried in a process of its own."""

import json
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest

import ptychonb

PACKAGE = Path(ptychonb.__file__).parent

PRELUDE = """
import numpy as np, ptychonb
from ptychonb.simulation import simulate

truth = simulate(frame_shape=32, frames=30)
scan = truth.scan

def live(**options):
    options["probe"] = truth.probe
    run = ptychonb.LiveReconstruction(scan.geometry, (32, 32), when_full="block", **options)
    for frame, position_m in zip(scan.frames.read(), scan.positions_m):
        run.add(frame, position_m)
    return run

def reconstructs():
    return live(passes=10, threads=2).finish().misfit[-1] < 0.01

def transforms_as_numpy_does(side):
    wave = np.random.default_rng(0).normal(size=(side, side))
    ours = ptychonb.ScanOperator(scan.geometry, wave, [(0, 0)] * 3, wave.shape).forward(np.ones(wave.shape))
    return np.allclose(ours, np.fft.fftshift(np.fft.fft2(wave, norm="ortho")), atol=1e-4)
"""


def run(code, first="", cwd=None, **environment):
    """The program must exit by itself, and print nothing."""
    environment = {
        name: str(value) for name, value in (os.environ | environment).items() if value is not None
    }
    command = [sys.executable, "-W", "ignore::DeprecationWarning", "-c", first + PRELUDE + code]
    done = subprocess.run(command, env=environment, cwd=cwd, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_two_threads_reconstruct_without_numbas_threading_layer_and_a_forgotten_run_exits():
    code = """
import threading, numba, pytest
from concurrent.futures import ThreadPoolExecutor
with ThreadPoolExecutor(2) as pool:
    assert all(pool.map(lambda _: reconstructs(), range(2)))
assert threading.active_count() == 1
with pytest.raises(ValueError, match="not initialized"):
    numba.threading_layer()
forgotten = live()
"""
    run(code, NUMBA_THREADING_LAYER="workqueue")


@pytest.mark.skipif(sys.platform != "linux", reason="fork is safe only on Linux")
def test_a_child_forked_from_any_thread_reconstructs_while_its_parent_does():
    code = """
import os, signal, pytest
from concurrent.futures import ThreadPoolExecutor
def child_status():
    if pid := os.fork():
        return os.waitpid(pid, 0)[1]
    signal.alarm(120)
    try:
        with pytest.raises(RuntimeError, match="fork"):
            parent.snapshot()
        parent.close()
        os._exit(not reconstructs())
    finally:
        os._exit(2)
assert reconstructs()
parent = live(passes=10)
assert child_status() == ThreadPoolExecutor(1).submit(child_status).result() == 0
assert parent.finish().misfit[-1] < 0.01
"""
    run(code, NUMBA_THREADING_LAYER="omp")


@pytest.mark.parametrize("first", ["import pyfftw, numpy", "import numpy, scipy.fft, pyfftw"])
def test_threads_plan_and_save_wisdom_at_once_over_an_estimate_in_a_read_only_file(tmp_path, first):
    code = f"""
import json, pathlib
from concurrent.futures import ThreadPoolExecutor
rows = pyfftw.zeros_aligned((8, 24), "complex64", n=64)[:, :12]
pyfftw.FFTW(rows, rows, (1,), flags=("FFTW_ESTIMATE", "FFTW_DESTROY_INPUT"))
wisdom = pathlib.Path({str(tmp_path / "wisdom.json")!r})
wisdom.write_text(json.dumps([text.decode() for text in pyfftw.export_wisdom()]))
wisdom.chmod(0o444)
pyfftw.forget_wisdom()
with ThreadPoolExecutor(4) as pool:
    assert all(pool.map(transforms_as_numpy_does, (12, 9, 16, 20)))
"""
    run(code, first, PTYCHONB_CACHE=tmp_path)
    assert "fftwf_codelet" in json.loads((tmp_path / "wisdom.json").read_text())[1]


def test_a_read_only_install_without_a_home_compiles_everything_in_the_warm_up(tmp_path):
    install = shutil.copytree(PACKAGE, tmp_path / "ptychonb", ignore=shutil.ignore_patterns("__pycache__"))
    folders = [install, *filter(Path.is_dir, install.rglob("*"))]
    for folder in folders:  # permissions do not stop root, but a file in a folder's place does
        (folder / "__pycache__").touch()
        folder.chmod(0o555)
    (home := tmp_path / "home").touch()
    before = sorted(tmp_path.rglob("*"))
    code = f"""
from numba.core import event
from ptychonb.kernels.fft import plans
assert ptychonb.__file__.startswith({str(install)!r})
ptychonb.warm_up((32, 32))
with event.install_recorder("numba:compile") as compiled:
    assert reconstructs()
    ptychonb.reconstruct(scan, probe=truth.probe, find_geometry=True, passes=1)
    ptychonb.reconstruct(scan, regularise=1, passes=4)
assert not compiled.buffer and plans._plan.cache_info().misses == 2
"""
    caches = dict.fromkeys(("NUMBA_CACHE_DIR", "PTYCHONB_CACHE", "XDG_CACHE_HOME"))
    try:
        run(code, cwd=tmp_path, HOME=home, **caches)
    finally:
        for folder in folders:
            folder.chmod(0o755)
    assert sorted(tmp_path.rglob("*")) == before


def test_the_example_runs_without_a_screen(capsys):
    matplotlib.use("agg")  # MPLBACKEND would come too late, once another test has imported it
    example = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "live_example.py"))
    example["main"](["--frames", "40", "--rate", "100"])
    assert float(capsys.readouterr().out.split()[-1]) < 0.01
