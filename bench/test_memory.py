"""Peak resident memory of the whole command, on scans beyond the cache's budget."""

import subprocess
import sys

import numpy as np
import pytest

from ptychonb import Scan
from ptychonb.formats.cxi import write_cxi
from ptychonb.simulation import simulate

MEASURE = """
import re, sys
from ptychonb.cli import main
assert main(["reconstruct", sys.argv[1], "-o", sys.argv[2], "--passes", "2"]) == 0
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_ten_times_the_frames(benchmark, record, tmp_path):
    small = simulate(frame_shape=128, frames=100).scan
    small = Scan(small.frames.read().astype(np.uint16), small.positions_m, small.geometry)

    def peak_mb(count):
        write_cxi(path := tmp_path / "scan.cxi", small.select(np.arange(count) % len(small)))
        output = subprocess.check_output([sys.executable, "-c", MEASURE, path, tmp_path / "r.h5"])
        path.unlink()
        return int(output.split()[-1]) * 1024 / 1e6

    peak_mb(100)  # compiles
    short_mb, long_mb = peak_mb(6_000), benchmark.pedantic(peak_mb, (60_000,))
    record(long_mb / short_mb, f"x the memory ({short_mb:.0f} MB for 0.2 GB, {long_mb:.0f} MB for 2 GB)")
