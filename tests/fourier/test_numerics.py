"""What the default start uses in place of SciPy's slow imports."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import ndimage, optimize

from ptychonb.simulation.fourier import simulate_fourier
from ptychonb.start.fourier.numerics import box_mean, minimise


@pytest.mark.parametrize(("ours", "theirs"), [("symmetric", "reflect"), ("wrap", "wrap")])
def test_the_box_mean_is_scipy_s(ours, theirs):
    images = np.random.default_rng(0).random((2, 9, 14), np.float32)
    wanted = ndimage.uniform_filter(images, (1, 3, 7), mode=theirs)
    assert box_mean(images, (3, 7), ours) == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize("start", [(-1.2, 1), (1, 1)])
def test_the_minimiser_follows_a_curved_valley(start):
    found, value = minimise(lambda x: (optimize.rosen(x), optimize.rosen_der(x)), np.array(start), 1e-12, 200)
    assert found == pytest.approx([1, 1], abs=1e-3) and value < 1e-6


def test_a_default_run_does_without_those_imports(tmp_path):
    simulate_fourier(leds=5, frame_shape=32).save(tmp_path / "leds.cxi")
    code = "import sys, ptychonb as p; p.reconstruct(p.load(sys.argv[1]), threads=1); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code, tmp_path / "leds.cxi"], text=True).split()
    assert "ptychonb.start.fourier.numerics" in modules
    assert not {"scipy.optimize", "scipy.ndimage"} & set(modules)
