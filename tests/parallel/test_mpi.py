"""Runs under mpiexec, on this machine, against one process."""

import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import kinds
import numpy as np
import pytest
from reference import assert_close
from scipy.ndimage import gaussian_filter

from ptychonb import InputError, Result, load, reconstruct
from ptychonb.cli import main
from ptychonb.formats.cxi import write_cxi
from ptychonb.parallel.communicator import Communicator
from ptychonb.simulation import simulate

MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
needs_mpi = pytest.mark.skipif(MPIEXEC is None, reason="no mpiexec: install the test extra")


def launch(ranks, *arguments):
    command = [MPIEXEC, "-n", str(ranks), sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=200, stdin=subprocess.DEVNULL)


def command(ranks, path, output, *flags):
    return launch(ranks, "-m", "ptychonb", "reconstruct", path, "-o", output, "--mpi", *flags)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    """Its edges are blurred: sharp ones alias, and the misfit then hangs on where the pixel grid ends up."""
    path = tmp_path_factory.mktemp("mpi") / "scan.cxi"
    star = gaussian_filter(simulate(object="siemens-star", position_error_px=0.7).object, 1)
    scan = simulate(object=star, position_error_px=0.7).scan
    write_cxi(path, replace(scan, frames=scan.frames.read()))
    reconstruct(load(path), passes=2)  # compiles once, not on every rank
    return path


@pytest.mark.parametrize("size", [1, 2, 3, 4, 7, 144])
def test_regions_are_even_and_compact_and_cover_the_scan(size):
    positions = np.random.default_rng(0).permutation(np.argwhere(np.ones((12, 12))))
    regions = [
        type("Member", (Communicator,), {"rank": k, "size": size})().region(positions) for k in range(size)
    ]
    assert sorted(np.concatenate(regions)) == list(range(144))
    assert np.ptp([len(region) for region in regions]) <= 1
    assert all(np.prod(np.ptp(positions[region], axis=0) + 1) <= 2 * len(region) for region in regions)


BATCH_RUNS = [
    {"engine": "gd", "passes": 6, "refine_positions": True, "frame_scale": True, "background": True},
    {
        "init": "published",
        "preprocessing": "threshold",
        "amplitude_correction": True,
        "passes": 4,
        "engine": "gd",
    },
    {"power_batch": 2, "power_iterations": 1, "passes": 2, "engine": "gd", "memory": "100kB"},
]
SCRIPT = f"""
import sys
from mpi4py import MPI
import ptychonb
from ptychonb.scan.frames import ArrayFrames

class Watched(ArrayFrames):
    seen = set()
    def read_into(self, start, out):
        self.seen.update(range(start, start + len(out)))
        super().read_into(start, out)

scan = ptychonb.load(sys.argv[1])
scan = ptychonb.Scan(Watched(scan.frames.read()), scan.positions_m, scan.geometry)
for k, options in enumerate({BATCH_RUNS}):
    result = ptychonb.reconstruct(scan, communicator=MPI.COMM_WORLD, **options)
    result.save(f"{{sys.argv[2]}}/{{k}}_{{MPI.COMM_WORLD.rank}}.h5")
assert len(Watched.seen) == len(scan) // 3
"""


@needs_mpi
def test_ranks_read_only_their_frames_and_batch_methods_agree_to_rounding(path, tmp_path):
    ran = launch(3, "-c", SCRIPT, path, tmp_path)
    assert ran.returncode == 0, ran.stderr
    for k, options in enumerate(BATCH_RUNS):
        alone = reconstruct(load(path), **options)
        for rank in range(3):
            shared = Result.load(tmp_path / f"{k}_{rank}.h5")
            for name in ("object", "probe", "positions_px", "misfit"):
                assert_close(getattr(shared, name), getattr(alone, name), 1e-4)


@needs_mpi
def test_the_default_engine_resumes_on_other_ranks_and_fits_as_well_as_alone(path, tmp_path):
    output, alone = tmp_path / "r.h5", reconstruct(load(path), refine_positions=True, threads=1)
    assert command(3, path, output, "--refine-positions", "--passes", "4").returncode == 0
    first = Result.load(output)
    ran = command(2, path, output, "--refine-positions", "--resume")
    assert ran.returncode == 0 and ran.stdout.count("wrote") == 1
    shared = Result.load(output)
    np.testing.assert_array_equal(shared.misfit[:4], first.misfit)
    assert shared.misfit[-1] == pytest.approx(alone.misfit[-1], rel=0.02)
    assert output.with_suffix(".png").exists()


FAILING = """
import sys
from mpi4py import MPI
from ptychonb import InputError, cli
from ptychonb.model.operator import Operator
from ptychonb.run import solver, stages

stages.CHECKPOINT_S = 0
owner, name = (Operator, "_run") if sys.argv[1] == "reading" else (solver, "scale_frames")
original, calls = getattr(owner, name), []

def failing(*arguments):
    calls.append(1)
    if MPI.COMM_WORLD.rank == 1 and len(calls) == 12:
        raise (InputError if sys.argv[1] == "reading" else MemoryError)("planted")
    return original(*arguments)

setattr(owner, name, failing)
sys.exit(cli.main(sys.argv[2:]))
"""


@needs_mpi
@pytest.mark.parametrize(("place", "status"), [("reading", 2), ("anywhere", 1)])
def test_an_error_on_one_rank_ends_all_with_one_message(place, status, path, tmp_path):
    flags = ["--mpi", "--init", "flat", "--defocus", "290um", "--passes", "100", "--no-background"]
    ran = launch(2, "-c", FAILING, place, "reconstruct", path, "-o", tmp_path / "r.h5", *flags)
    assert ran.returncode == status
    assert ran.stderr.count("planted") == 1 and "Traceback" not in ran.stderr
    assert len(Result.load(tmp_path / "r.h5").misfit) >= 1


@needs_mpi
def test_more_ranks_than_frames(path, tmp_path):
    ran = command(3, path, tmp_path / "r.h5", "--frames", "0:2")
    assert ran.returncode == 2 and ran.stderr.count("3 ranks but only 2 frames") == 1


def test_without_mpi4py_or_a_communicator(path, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    assert main(["reconstruct", str(path), "-o", str(tmp_path / "r.h5"), "--mpi"]) == 2
    assert "needs mpi4py" in capsys.readouterr().err
    with pytest.raises(InputError, match="communicator must be"):
        reconstruct(load(path), communicator=2)


NEAR_FIELD = """
import sys
from mpi4py import MPI
import ptychonb

result = ptychonb.reconstruct(ptychonb.load(sys.argv[1], near_field=True), communicator=MPI.COMM_WORLD)
result.save(f"{sys.argv[2]}/{MPI.COMM_WORLD.rank}.h5")
"""


@needs_mpi
def test_ranks_take_the_same_long_step_in_the_near_field(tmp_path):
    case = kinds.overfilled_detector(np.random.default_rng(0))
    write_cxi(tmp_path / "scan.cxi", case.scan)
    ran = launch(2, "-c", NEAR_FIELD, tmp_path / "scan.cxi", tmp_path)
    assert ran.returncode == 0, ran.stderr
    first, second = (Result.load(tmp_path / f"{rank}.h5") for rank in range(2))
    assert_close(first.object, second.object)
    assert_close(first.probe, second.probe)
    assert case.error(first) < case.limit
