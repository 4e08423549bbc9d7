"""How many passes the spectral start saves, with a known probe. Prints the table of docs/spectral.md."""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
from measured import in_memory

from ptychonb import Reconstruction, Scan, reconstruct
from ptychonb.metrics.images import WELL_LIT, normalised_error, result_illumination
from ptychonb.model.estimate import MARGIN_PX
from ptychonb.simulation import simulate
from ptychonb.simulation.scans import NEAR_FIELD

LEVEL_PASSES = (6, 12, 24, 40)
PLAIN = {"init": "flat", "engine": "gd", "step_rule": "fixed"}
# Each method's settings, of which the best counts at each level, and the most passes that it gets.
METHODS = {
    "Plain descent, best step": ([PLAIN | {"step_size": step} for step in (1.5, 1.9)], 40),
    "Wirtinger flow, best step": (
        [{"init": "flat", "engine": "wirtinger", "step_size": s} for s in (1, 4, 16, 64)],
        100,
    ),
    "`gd` from flat": ([{"init": "flat", "engine": "gd"}], 20),
    "**`gd` from spectral**": ([{"engine": "gd"}], 20),
}
SIMULATIONS = {
    "weak phase": {"phase_rad": 0.2, "absorption": 0},
    "strong phase": {"phase_rad": 3, "object": "siemens-star"},
    "weak amplitude": {"phase_rad": 0, "absorption": 0.2},
    "strong amplitude": {"phase_rad": 0, "absorption": 0.9, "object": "siemens-star"},
    "Airy probe": {"probe": "airy"},
    "Airy probe, near field": {"probe": "airy", "geometry": NEAR_FIELD},
}


def known_case(name: str) -> tuple[Scan, np.ndarray, np.ndarray]:
    """The scan, its probe and its object: the truth, or what rPIE makes of measured frames."""
    if name in SIMULATIONS:
        truth = simulate(**SIMULATIONS[name])
        return (
            replace(truth.scan, frames=truth.scan.frames.read()),
            truth.probe,
            np.pad(truth.object, MARGIN_PX),
        )
    scan, options = in_memory(name)
    result = reconstruct(scan, **options, init="flat", background=False, passes=60, threads=1)
    return scan, result.probe, result.object


def errors(scan: Scan, probe: np.ndarray, reference: np.ndarray, options: dict) -> Iterator[float]:
    well_lit = None
    with Reconstruction(scan, probe=probe, fix_probe=True, background=False, passes=10**4, **options) as run:
        try:
            for result in run:
                if well_lit is None:
                    well_lit = (light := result_illumination(result)) > WELL_LIT * light.max()
                yield normalised_error(reference, result.object, well_lit)
        except ValueError:  # a step too large to converge
            return


def passes_to(levels: np.ndarray, curve: Iterator[float]) -> np.ndarray:
    passes = np.full(len(levels), np.inf)
    for count, error in enumerate(curve, 1):
        passes[(error <= levels) & np.isinf(passes)] = count
        if np.isfinite(passes).all():
            break
    return passes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = ["siemens_star", "p25_near_field", *SIMULATIONS]
    parser.add_argument("--only", choices=names, help="just this scan")
    only = parser.parse_args().only
    print("| Scan | Errors |", " | ".join(METHODS), "|\n|" + "---|" * (2 + len(METHODS)))
    for name in [only] if only else names:
        case = known_case(name)
        levels = np.array(list(islice(errors(*case, PLAIN), max(LEVEL_PASSES))))[np.subtract(LEVEL_PASSES, 1)]
        cells = [name, " / ".join(f"{level:.2g}" for level in levels)]
        for settings, most in METHODS.values():
            best = np.min([passes_to(levels, islice(errors(*case, each), most)) for each in settings], axis=0)
            cells.append(" / ".join(f"{n:.0f}" if n <= most else f">{most}" for n in best))
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
