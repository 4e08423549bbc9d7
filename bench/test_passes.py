"""Passes over frames in memory, against their FFTs alone and against each other."""

from contextlib import nullcontext

import pytest

from ptychonb.parallel.communicator import SERIAL
from ptychonb.parallel.helpers import keeping_helpers

from .cases import KINDS, Case, Raster

ROUNDS = 8
BOTH = ("gradient_sweep", "default")
MATRIX = [
    Case(kind, raster, threads)
    for raster, threads, kinds in [
        (Raster(), 1, KINDS),
        (Raster(), SERIAL.cores(), BOTH if SERIAL.cores() > 1 else ()),
        (Raster(fractional=True), 1, (*BOTH, "rpie")),
        (Raster(fractional=True, noisy=True), 1, ["default"]),
        (Raster(near=True), 1, BOTH),
        (Raster(near=True, fractional=True), 1, ["default"]),
        (Raster(modes=4), 1, BOTH),
        (Raster((64, 64)), 1, BOTH),
        (Raster((256, 256)), 1, (*BOTH, "power_sweep", "power", "gradient")),
        (Raster((512, 512)), 1, ("gradient_sweep", "rpie")),
        (Raster((480, 640)), 1, ("gradient_sweep", "rpie")),
    ]
    for kind in kinds
]


@pytest.mark.parametrize("case", MATRIX, ids=str)
def test_pass(compare, case):
    compare(case.build(), case.floor(), "x the floor", rounds=ROUNDS)


@pytest.mark.parametrize("side", [128, 256])
@pytest.mark.parametrize("fractional", [False, True], ids=["whole", "fractional"])
def test_packs_in_place_of_fftw(compare, monkeypatch, side, fractional):
    passes = []
    for library in ("packs", "fftw"):
        monkeypatch.setenv("PTYCHONB_FFT", library)
        passes.append(Case("default", Raster((side, side), fractional=fractional)).build())
    compare(*passes, "x as long", rounds=ROUNDS)


def test_power_iteration(compare):
    compare(Case("power").build(), Case("gradient").build(), "x a gradient pass", rounds=4 * ROUNDS)


@pytest.mark.skipif(SERIAL.cores() < 2, reason="needs two cores")
@pytest.mark.parametrize("kind", ["gradient_sweep", "gradient", "power", "default"])
def test_two_threads(compare, kind):
    two, one = Case(kind, threads=2).build(), Case(kind).build()
    with nullcontext() if kind == "default" else keeping_helpers():  # as a run does, and each step of a loop
        compare(two, one, "x as fast as one thread", invert=True, rounds=4 * ROUNDS)
