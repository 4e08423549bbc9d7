"""Whole commands on one thread, side by side with those of the last release, which git supplies."""

import compileall
import io
import os
import subprocess
import sys
import tarfile
import time
from functools import partial
from pathlib import Path

import kinds
import numpy as np
import pytest

from ptychonb import Result, load, reconstruct
from ptychonb.formats.cxi import write_cxi
from ptychonb.parallel.threads import Threads
from ptychonb.simulation.patterns import fermat, raster

RELEASE, ROOT = "5822207", Path(__file__).parents[1]
MEASURED = {
    "siemens_star.cxi": "",
    "p25_near_field.cxi": "--near-field --focus-distance 3.65mm",
    "electron_4dstem.h5": "--voltage 300kV --semi-angle 1.03mrad --angular-pixel 33.08urad --step 3.125nm",
    "bloodsmear_green.mat": "--amplitudes --directions {}/bloodsmear_green_directions.csv --wavelength 532nm "
    "--detector-pixel 1.845um --numerical-aperture 0.1 --defocus 10um",
}

pytestmark = pytest.mark.slow


def dense_and_dark(rng):
    """As in an electron microscope: a small probe in a large window, and a count or so in a pixel."""

    def smooth(rng, shape):
        return np.exp((0.4j - 0.05) * kinds.smooth_noise(rng, shape, 4))

    case = kinds.measured(
        rng, kinds.focused((256, 256), 0.2, (56, 56)), 6.6 * raster(60, 60), smooth, photons=8e4
    )
    return case.with_frames(case.scan.frames.read().astype(np.uint8))


def wide_and_bright(rng):
    """Nothing can be skipped."""
    return kinds.measured(rng, kinds.focused((256, 256), 0.15, (130, 130)), 11 * fermat(400), photons=1e8)


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    archive = subprocess.run(["git", "archive", RELEASE, "ptychonb"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"this checkout has no commit {RELEASE}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder := tmp_path_factory.mktemp("release"), filter="data")
    for source in (folder, ROOT):  # as pip does. Without bytecode, each command would compile the package
        compileall.compile_dir(source / "ptychonb", quiet=1)
    return folder


def command(source, scan, output, flags="", **environment):
    """Gives its seconds."""
    start, arguments = time.perf_counter(), ["reconstruct", scan, "-o", output, "--threads=1", *flags.split()]
    subprocess.run(
        [sys.executable, "-m", "ptychonb", *arguments], cwd=source, env=os.environ | environment, check=True
    )
    return time.perf_counter() - start


@pytest.mark.parametrize("name", MEASURED)
def test_measured_scan(benchmark, compare, record, release, data, tmp_path, name):
    arguments = (data / name, tmp_path / "r.h5", MEASURED[name].format(data))
    compare(partial(command, ROOT, *arguments), partial(command, release, *arguments), "x as long", rounds=2)
    result = Result.load(tmp_path / "r.h5")
    record(
        benchmark.stats["min"], f"s for {len(result.misfit)} passes, to a misfit of {result.misfit[-1]:.3g}"
    )


@pytest.mark.parametrize("kind", [dense_and_dark, wide_and_bright], ids=lambda kind: kind.__name__)
def test_large_scan(benchmark, record, release, scan_path, kind):
    case, theirs, ours = (
        kind(np.random.default_rng(0)),
        scan_path.with_name("a.h5"),
        scan_path.with_name("b.h5"),
    )
    write_cxi(scan_path, case.scan)
    for source in (release, ROOT):  # to compile and plan
        command(source, scan_path, ours, "--passes 1")
    their_s, our_s = command(release, scan_path, theirs), benchmark.pedantic(command, (ROOT, scan_path, ours))
    record(their_s / our_s, f"x as fast ({our_s:.1f} s)")
    their_error, our_error = (case.error(Result.load(path)) for path in (theirs, ours))
    record(our_error / their_error, f"x the image's error ({our_error:.2g})")


def test_serial_share(benchmark, record, scan_path, monkeypatch):
    """A run that is cut up for 16 threads, with each job's parts done in turn."""
    write_cxi(scan_path, dense_and_dark(np.random.default_rng(0)).scan)
    run, jobs = partial(reconstruct, load(scan_path), threads=16), []

    def in_turn(threads, job):
        start = time.perf_counter()
        for thread in range(threads.count):
            job(thread)
        jobs.append((time.perf_counter() - start, threads.count))

    run()
    monkeypatch.setattr(Threads, "run", in_turn)
    benchmark.pedantic(run)
    whole_s, (job_s, counts) = benchmark.stats["min"], np.transpose(jobs)
    record(1 - job_s[counts > 1].sum() / whole_s, f"of {whole_s:.1f} s is serial")
    record(whole_s / (whole_s - job_s.sum() + (job_s / counts).sum()), "x as fast on 16 cores, at best")


def test_many_threads_on_a_small_scan(compare):
    """Far more than this machine may have cores, so that what each thread costs shows."""
    run = partial(reconstruct, kinds.plain(np.random.default_rng(0), count=300).scan)
    compare(partial(run, threads=16), partial(run, threads=1), "x as long on 16 threads as on one", rounds=5)


def test_first_run(benchmark, record, release, scan_path):
    write_cxi(scan_path, kinds.plain(np.random.default_rng(0)).scan)

    def run(source, flags=""):
        empty = dict.fromkeys(("NUMBA_CACHE_DIR", "PTYCHONB_CACHE"), str(scan_path.with_name(source.name)))
        return command(source, scan_path, scan_path.with_name("r.h5"), f"--passes 2 {flags}", **empty)

    their_s, our_s = run(release), benchmark.pedantic(run, (ROOT,))
    record(our_s / their_s, f"x as long ({our_s:.0f} s)")
    record(run(ROOT, "--modes 3") - run(ROOT, "--modes 3"), "s more for a new number of modes")
