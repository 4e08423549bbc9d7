"""Peak resident memory, each time of a whole process."""

import sys

import kinds
import numpy as np
import pytest

from ptychonb import Result
from ptychonb.formats.cxi import write_cxi
from ptychonb.simulation.patterns import raster

from .cases import Raster, measure
from .large import RASTER_BYTES, write_repeats
from .peak import peak_mb_and_seconds

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

COMMAND = """
from ptychonb.cli import main
assert main(["reconstruct", sys.argv[1], "-o", sys.argv[2], "--passes", "2", "--memory", sys.argv[3]]) == 0
"""
WHOLE = """
from ptychonb.cli import main
flags = ["--passes", "9", "--memory", "4MB", "--threads", "1", *sys.argv[3:]]
assert main(["reconstruct", sys.argv[1], "-o", sys.argv[2], *flags]) == 0
"""
# No picture: its peak would hide what the threads add.
LIBRARY = """
import ptychonb
scan = ptychonb.load(sys.argv[1])
ptychonb.reconstruct(scan, engine=sys.argv[2], threads=int(sys.argv[3]), passes=2, defocus=0)
"""


@pytest.mark.slow
def test_ten_times_the_frames(benchmark, record, scan_path, scale, budget_bytes):
    """One power iteration and one pass of refinement, on 0.8 GB and on 8 GB."""

    def command(repeats):
        write_repeats(scan_path, repeats)
        return peak_mb_and_seconds(COMMAND, scan_path, scan_path.with_name("r.h5"), f"{budget_bytes / 1e6}MB")

    repeats = round(0.8e9 * scale / RASTER_BYTES)
    command(1)  # compiles
    (_, fixed_s), (short_mb, short_s) = command(1), command(repeats)
    long_mb, long_s = benchmark.pedantic(command, (10 * repeats,))
    record(long_mb, f"MB for {10 * repeats * RASTER_BYTES / 1e9:.1f} GB")
    record(long_mb / short_mb, f"x the memory for a tenth of the frames ({short_mb:.0f} MB)")
    record(long_s / short_s, f"x the time ({long_s:.1f} s and {short_s:.1f} s)")
    record((long_s - fixed_s) / (short_s - fixed_s), f"x the time, less the {fixed_s:.1f} s of a tiny scan")


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["rpie", "gd"])
def test_sixteen_threads(benchmark, record, scan_path, scale, engine):
    rows = round(31 * scale**0.5)
    scan, truth = measure(Raster((256, 256), pixels=(rows * 256) ** 2, step=0.5))
    write_cxi(scan_path, scan.select(slice(4)))
    peak_mb_and_seconds(LIBRARY, scan_path, engine, 1)  # compiles
    write_cxi(scan_path, scan)
    one_mb, _ = peak_mb_and_seconds(LIBRARY, scan_path, engine, 1)
    many_mb, _ = benchmark.pedantic(peak_mb_and_seconds, (LIBRARY, scan_path, engine, 16))
    sizes = f"a wave is {truth.probe.nbytes / 1e6:.2f} MB, the object {truth.object.nbytes / 1e6:.0f} MB"
    record((many_mb - one_mb) / 15, f"MB a thread, on top of {one_mb:.0f} MB ({sizes})")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("photons", "flags"), [(1e6, ""), (1e6, "--frc"), (2e4, "")], ids=["bright", "frc", "regularised"]
)
def test_large_object(benchmark, record, scan_path, scale, photons, flags):
    """Nine passes over 4096 x 4096 pixels, which include a look at the noise, with checkpoints."""

    def peak_mb(steps):
        rng = np.random.default_rng(0)
        path_px = 17 * raster(steps, steps) + rng.integers(-2, 3, (steps**2, 2))
        case = kinds.measured(rng, kinds.focused((64, 64), 0.2, (44, 44)), path_px, photons=photons)
        write_cxi(scan_path, case.with_frames(case.scan.frames.read().astype(np.uint16)).scan)
        return peak_mb_and_seconds(WHOLE, scan_path, scan_path.with_name("r.h5"), *flags.split())[0]

    fixed_mb = min(peak_mb(12) for _ in range(2))  # the first compiles
    large_mb = benchmark.pedantic(peak_mb, (round(237 * scale**0.5),))
    object_mb = Result.load(scan_path.with_name("r.h5")).object.nbytes / 1e6
    record(
        (large_mb - fixed_mb) / object_mb,
        f"x the object's {object_mb:.0f} MB, beyond a tiny scan's {fixed_mb:.0f} MB",
    )
