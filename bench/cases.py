"""What is timed: one kind of pass over one made-up scan."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from ptychonb import Geometry, Reconstruction, Scan, reconstruct
from ptychonb.kernels import detector
from ptychonb.model.estimate import Estimate
from ptychonb.model.operator import Operator
from ptychonb.model.sweep import Accumulate, Rule, Sweep
from ptychonb.parallel.threads import Threads
from ptychonb.scan.measurements import Measurements
from ptychonb.solvers.engines import ENGINES
from ptychonb.solvers.near_field_step import PASSES_PER_STEP
from ptychonb.solvers.problem import Problem
from ptychonb.start.spectral import Spectral, spectral_start

from .floor import floor

Pass = Callable[[], object]
ENDLESS = 10**6


@dataclass(frozen=True)
class Raster:
    """Counts as uint16, on a square raster. The probe is speckle, with no empty row or column to skip."""

    shape: tuple[int, int] = (128, 128)
    near: bool = False
    fractional: bool = False
    modes: int = 1
    pixels: int = 2**24
    """In all frames and modes together, so that every case takes about as long."""
    step: float = 1 / 8
    """As a share of the frame."""
    noisy: bool = False
    """With the noise of counting, about 50 counts in a pixel. Default passes may then round positions."""

    def __len__(self) -> int:
        return self.pixels // (self.shape[0] * self.shape[1] * self.modes)


@lru_cache(maxsize=1)
def measure(raster: Raster) -> tuple[Scan, Estimate]:
    """The scan of a weak phase object, and the truth. Data that can be fitted keep the solvers on course."""
    rng, count, shape = np.random.default_rng(0), len(raster), np.array(raster.shape)
    positions_px = np.stack(np.divmod(np.arange(count), round(count**0.5)), axis=1)
    positions_px = positions_px * (np.floor(shape * raster.step) + 1) + raster.fractional * rng.random(
        (count, 2)
    )
    phase = rng.random(positions_px.max(axis=0).astype(int) + shape + 1, np.float32)
    probe = 5 * rng.standard_normal((raster.modes, *shape, 2), np.float32).view(np.complex64)[..., 0]
    truth = Estimate(np.exp(1j * phase), probe, positions_px)

    geometry = Geometry(1e-10, 1, 1e-5, "near" if raster.near else "far")
    frames = np.ones((count, *shape), np.uint16)
    scan = Scan(frames, positions_px * geometry.pixel_size_m(raster.shape), geometry)
    expected = (np.abs(Operator(Measurements(scan), raster.modes).forward(truth)) ** 2).sum(axis=1)
    frames[...] = rng.poisson(expected) if raster.noisy else expected.round()
    return scan, truth


@dataclass(frozen=True)
class Case:
    kind: str
    """A key of `KINDS`."""
    raster: Raster = Raster()
    threads: int = 1

    def __str__(self) -> str:
        raster = self.raster
        traits = {
            "near": raster.near,
            "fractional": raster.fractional,
            "noisy": raster.noisy,
            f"{raster.modes}modes": raster.modes > 1,
            f"{self.threads}threads": self.threads > 1,
        }
        return "-".join([self.kind, "{}x{}".format(*raster.shape), *(t for t, has in traits.items() if has)])

    def build(self) -> Pass:
        scan, truth = measure(self.raster)
        start = replace(truth, object=np.ones_like(truth.object), probe=truth.probe.copy())
        one = KINDS[self.kind](scan, start, self.threads)
        return lambda: [one() for _ in range(self._passes)]

    @property
    def _passes(self) -> int:
        """In a round. Where they take turns, the best time would be that of the cheaper one."""
        return PASSES_PER_STEP if self.kind == "default" and self.raster.near else 1

    def floor(self, folder: Path | None = None) -> Pass:
        """One thread's share of the FFTs. Those that we add for fractional positions do not count."""
        ways = 1 if self.kind in ("forward", "adjoint") else 2
        ffts = len(self.raster) * self.raster.modes * ways * (2 if self.raster.near else 1)
        return floor(self.raster.shape, self._passes * ffts // self.threads, folder)


def _operator(scan: Scan, start: Estimate, threads: int) -> Operator:
    return Operator(Measurements(scan), len(start.probe), Threads(threads))


def sweep(rule: int, scan: Scan, start: Estimate, threads: int) -> Pass:
    """The frame loop alone, with the probe fixed, into arrays that are there already."""
    operator = _operator(scan, start, threads)
    waves = operator.forward(start) if rule in (detector.EMIT, detector.INJECT) else None
    total = None if rule == detector.EMIT else Accumulate(np.zeros_like(start.object))
    return partial(operator.sweep, start, Sweep(Rule(rule, Spectral.beta, waves=waves), total))


def power_iteration(scan: Scan, start: Estimate, threads: int) -> Pass:
    operator, rng = _operator(scan, start, threads), np.random.default_rng(0)
    return partial(next, spectral_start(operator, start, Spectral(), rng, ENDLESS, exactly=True))


def engine(name: str, scan: Scan, start: Estimate, threads: int, fix_probe: bool = False) -> Pass:
    problem = Problem(_operator(scan, start, threads), np.random.default_rng(0), fix_probe)
    return partial(ENGINES[name], problem, start, 0.5)


def default_pass(scan: Scan, start: Estimate, threads: int, **options: object) -> Pass:
    """A step of the user's loop once refinement is under way: the sweep, the work around it, and a result."""
    run = Reconstruction(scan, probe=start.probe, threads=threads, init="flat", passes=ENDLESS, **options)
    return partial(next, run)


def whole_run(scan: Scan, start: Estimate, threads: int) -> Pass:
    """Screening, the start, eight passes in all, and the verdict."""
    return partial(reconstruct, scan, probe=start.probe, threads=threads, passes=8)


KINDS: dict[str, Callable[[Scan, Estimate, int], Pass]] = {
    "forward": partial(sweep, detector.EMIT),
    "adjoint": partial(sweep, detector.INJECT),
    "power_sweep": partial(sweep, detector.OPTIMAL),
    "gradient_sweep": partial(sweep, detector.AMPLITUDE),
    "power": power_iteration,
    "gradient": partial(engine, "gd", fix_probe=True),
    "epie": partial(engine, "epie"),
    "rpie": partial(engine, "rpie"),
    "default": default_pass,
    "whole_run": whole_run,
}
