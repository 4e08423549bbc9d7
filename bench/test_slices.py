"""A pass through a thick object against its FFTs alone, and the memory of a whole run."""

import sys

import numpy as np
import pytest

from ptychonb.model.operator import Operator
from ptychonb.model.slab import Slab
from ptychonb.scan.measurements import Measurements
from ptychonb.solvers.engines import ENGINES
from ptychonb.solvers.problem import Problem

from .cases import Raster, measure
from .floor import floor
from .peak import peak_mb_and_seconds

SLICES = 16
THICK_CRYSTAL = """
from ptychonb.cli import main
optics = "--voltage 200kV --semi-angle 25mrad --angular-pixel 1.25mrad --step 0.055nm"
slab = "--dataset data --slices 16 --thickness 15.62nm"
assert main(["reconstruct", sys.argv[1], "-o", sys.argv[2], *optics.split(), *slab.split()]) == 0
"""


@pytest.mark.parametrize("side", [64, 96, 128])
@pytest.mark.parametrize("pure_phase", [False, True], ids=["absorbing", "pure_phase"])
def test_pass(compare, side, pure_phase):
    scan, estimate = measure(Raster((side, side), fractional=True, pixels=2**21, step=1 / 32))
    estimate = estimate.copy(positions_move=False)
    estimate.object = np.ones((SLICES, *estimate.field_shape), np.complex64)
    slab = Slab(SLICES * scan.pixel_size_m[0] ** 2 / scan.geometry.wavelength_m)
    problem = Problem(
        Operator(Measurements(scan), slab=slab), np.random.default_rng(0), pure_phase=pure_phase
    )
    ffts = 4 * SLICES * len(scan)  # into each slice and out of it, there and back
    compare(
        lambda: ENGINES["rpie"](problem, estimate, 0.1), floor((side, side), ffts), "x the floor", rounds=5
    )


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_memory(benchmark, record, data, tmp_path):
    arguments = (THICK_CRYSTAL, data / "electron" / "thick.h5", tmp_path / "r.h5")
    peak_mb_and_seconds(*arguments)  # compiles
    peak_mb, seconds = benchmark.pedantic(peak_mb_and_seconds, arguments)
    record(peak_mb, f"MB for {SLICES} slices, in {seconds:.1f} s")
