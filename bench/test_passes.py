"""Passes over frames in memory, against their FFTs alone and against each other."""

from functools import partial

import numba
import numpy as np
import pyfftw
import pytest

from ptychonb import Geometry, Scan
from ptychonb.kernels import detector, fftw, machine
from ptychonb.operator import Estimate, Operator
from ptychonb.solvers.engines import Problem, rpie

PIXELS = 1024 * 128 * 128


def raster(side, propagation="far", fractional=False, threads=1):
    """Counts as uint16, on a square raster with a step of an eighth of the frame."""
    rng, count = np.random.default_rng(0), PIXELS // side**2
    positions_px = np.stack(np.divmod(np.arange(count), round(count**0.5)), axis=1) * (side // 8 + 1.0)
    positions_px += fractional * rng.random((count, 2))
    frames = rng.integers(0, 100, (count, side, side), np.uint16)
    operator = Operator(Scan(frames, positions_px, Geometry(1e-10, 1, 1e-5, propagation)), threads=threads)
    obj = np.ones(positions_px.max(axis=0).astype(int) + side + 1, np.complex64)
    return operator, Estimate(obj, 10 * rng.random((1, side, side)).astype(np.complex64), positions_px)


def batch_pass(operator, estimate, rule=detector.AMPLITUDE):
    return partial(operator.sweep, estimate, rule, beta=0.5, into_object=np.zeros_like(estimate.object))


def rpie_pass(operator, estimate):
    return partial(rpie, Problem(operator, np.random.default_rng(0)), estimate, 0.1)


@numba.njit
def repeat(count, execute, forward, backward, wave):
    for _ in range(count):
        machine.call(execute, (forward, wave, wave))
        machine.call(execute, (backward, wave, wave))


def floor(side, propagation="far"):
    """Two measured 2-D FFTs per frame, or four in the near field, on padded rows, with no Python between."""
    wave = pyfftw.zeros_aligned((side, side + 8), np.complex64, n=64)[:, :side]
    plans = [pyfftw.FFTW(wave, wave, (0, 1), d, ("FFTW_MEASURE",)) for d in ("FFTW_FORWARD", "FFTW_BACKWARD")]
    wave[...] = 0

    def run():
        forward, backward = map(fftw.executor, plans)
        count = PIXELS // side**2 * (2 if propagation == "near" else 1)
        repeat(count, forward.execute, forward.plan, backward.plan, wave.ctypes.data)

    return run


@pytest.mark.parametrize(("side", "propagation"), [(64, "far"), (128, "far"), (256, "far"), (128, "near")])
def test_gradient(compare, side, propagation):
    compare(batch_pass(*raster(side, propagation)), floor(side, propagation), "x the floor")


@pytest.mark.parametrize("positions", ["whole", "fractional"])
def test_rpie_with_probe(compare, positions):
    compare(rpie_pass(*raster(128, fractional=positions == "fractional")), floor(128), "x the floor")


def test_power_iteration(compare):
    problem = raster(128)
    compare(batch_pass(*problem, detector.OPTIMAL), batch_pass(*problem), "x a gradient pass")


@pytest.mark.parametrize("make", [batch_pass, rpie_pass])
def test_two_threads(compare, make):
    compare(make(*raster(128, threads=2)), make(*raster(128)), "x as fast as one thread", invert=True)
