"""Which engine reaches a misfit soonest on the measured scans. Prints the table of docs/spectral.md."""

import logging
import time
from functools import partial
from unittest.mock import patch

import numpy as np
from measured import SCANS, in_memory

from ptychonb import Reconstruction, Scan
from ptychonb.kernels.windows import sum_windows
from ptychonb.model.estimate import Estimate, Fit
from ptychonb.model.preconditioners import illumination
from ptychonb.model.sweep import Accumulate, Sweep
from ptychonb.run import options
from ptychonb.solvers.engines import ENGINES
from ptychonb.solvers.problem import Problem

MARGINS = (1.15, 1.05)
"""The misfits to reach, over the lowest that any engine does."""


def lsqml(problem: Problem, estimate: Estimate, step: float, batch: int) -> Fit:
    """Least-squares maximum likelihood (Odstrcil, Menzel and Guizar-Sicairos 2018), on random mini-batches.

    The two step lengths minimise sum |chi - a probe d_object - b object d_probe|^2 over the batch.
    """
    operator, fits = problem.operator, []
    count = len(operator.scan)
    for frames in np.array_split(problem.rng.permutation(count), -(-count // batch)):
        obj, probe, positions_px = (
            estimate.object,
            estimate.probe,
            estimate.positions_px[frames],
        )
        g_object, g_probe = np.zeros_like(obj), np.zeros_like(probe)
        task = Sweep(
            problem.loss, Accumulate(g_object), Accumulate(g_probe), problem.refine_positions, frames
        )
        fits.append(operator.sweep(estimate, task))
        on_object, on_probe = (
            illumination(operator, estimate, frames),
            _windows(np.abs(obj) ** 2, positions_px, probe),
        )
        d_object = g_object * (1 / (on_object + 0.05 * on_object.max()))
        d_probe = g_probe * (1 / (on_probe + 0.05 * on_probe.max()))
        product = d_object.conj() * obj
        product = _windows(product.real, positions_px, probe) + 1j * _windows(
            product.imag, positions_px, probe
        )
        mixed = (probe.conj() * d_probe * product).real.sum()
        curvature = np.array(
            [
                [(on_object * np.abs(d_object) ** 2).sum(), mixed],
                [mixed, (on_probe * np.abs(d_probe) ** 2).sum()],
            ],
            float,
        )
        slope = [(d.conj() * g).real.sum() for d, g in ((d_object, g_object), (d_probe, g_probe))]
        a, b = np.linalg.solve(curvature * [[1.1, 1], [1, 1.1]], slope).tolist()
        obj -= step * a * d_object
        probe -= step * b * d_probe
    return Fit(*(sum(values) for values in zip(*(vars(fit).values() for fit in fits), strict=True)))


def _windows(image: np.ndarray, positions_px: np.ndarray, probe: np.ndarray) -> np.ndarray:
    total = np.zeros(probe.shape[1:], np.float32)
    sum_windows(np.ascontiguousarray(image), positions_px, np.arange(len(positions_px)), total, 0)
    return total


def race(scan: Scan, keywords: dict) -> np.ndarray:
    """Seconds and misfit after each pass. The misfit is measured off the clock."""
    rows, seconds = [], 0.0
    with Reconstruction(scan, background=False, regularise=0, **keywords) as run:
        resumed = time.perf_counter()
        for _ in run:
            seconds += time.perf_counter() - resumed
            rows.append((seconds, run.result().misfit[-1]))
            resumed = time.perf_counter()
    return np.array(rows)


def main() -> None:
    logging.getLogger("ptychonb").setLevel(logging.ERROR)
    rivals = {f"LSQML, batches of {batch}": partial(lsqml, batch=batch) for batch in (16, 64)}
    names = ["rpie", "epie", "gd", *rivals]
    print("| Scan | Misfits |", " | ".join(names), "|\n|" + "---|" * (2 + len(names)))
    with patch.dict(ENGINES, rivals), patch.dict(options.CHOICES, engine=names):
        for name in SCANS:
            scan, keywords = in_memory(name)
            next(Reconstruction(scan, **keywords))  # compiles and plans
            curves = [race(scan, keywords | {"engine": engine}) for engine in names]
            goals = min(curve[:, 1].min() for curve in curves) * np.array(MARGINS)
            cells = [
                " / ".join(
                    f"{c[c[:, 1] <= goal][0, 0]:.2f}" if c[:, 1].min() <= goal else "never" for goal in goals
                )
                for c in curves
            ]
            print(
                "|",
                name,
                "|",
                " / ".join(f"{goal:.3g}" for goal in goals),
                "|",
                " | ".join(cells),
                "|",
                flush=True,
            )


if __name__ == "__main__":
    main()
