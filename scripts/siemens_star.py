"""The Siemens star of arXiv:2007.14139: what power iterations give under an Airy and a speckle probe."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from experiment import Truth, in_memory, print_table, save, show, start_passes
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ptychonb import Geometry, Scan, optics
from ptychonb.files import check_output
from ptychonb.plots.images import complex_colours
from ptychonb.simulation import simulate

WAVELENGTH_M, PIXEL_M = 100e-6, 50e-6
FRESNEL_NUMBER, OVERLAP = 3.9, 0.77

PUBLISHED = {"init": "published", "amplitude_correction": True}
METHODS: dict[str, dict[str, Any]] = {
    "Linear": PUBLISHED | {"preprocessing": "linear"},
    "Threshold": PUBLISHED | {"preprocessing": "threshold"},
    "Optimal, β = 0.5": PUBLISHED | {"beta": 0.5},
    "Optimal, β = 0.1": PUBLISHED | {"beta": 0.1},
}


def star_scan(probe_name: str, side_px: int) -> tuple[Scan, Truth]:
    """An opaque star under a beam half as wide as the frames, without noise."""
    diameter_m = side_px / 2 * PIXEL_M
    distance_m = (diameter_m / 2) ** 2 / (WAVELENGTH_M * FRESNEL_NUMBER)
    step_px = round((1 - OVERLAP) * side_px / 2)
    beam = (side_px, side_px), np.full(2, PIXEL_M), diameter_m
    if probe_name == "Airy":
        probe = optics.airy(*beam, WAVELENGTH_M, distance_m)
    else:
        probe = optics.speckle(*beam, step_px / 10 * PIXEL_M, np.random.default_rng(0))
    simulation = simulate(
        object="siemens-star",
        phase_rad=0,
        absorption=1,
        probe=probe,
        geometry=Geometry(WAVELENGTH_M, distance_m, PIXEL_M, "near"),
        pattern="raster",
        frames=(7, 7),
        step_px=step_px,
        poisson=False,
    )
    return in_memory(simulation.scan), Truth(simulation)


def estimate_of(scan: Scan, truth: Truth, **keywords: Any) -> np.ndarray:
    *_, last = truth.estimates(scan, **keywords, passes=start_passes(keywords))
    return last


def show_modulus(axes: Axes, truth: Truth, estimate: np.ndarray, caption: str = "") -> None:
    show(axes, np.abs(estimate) / np.percentile(np.abs(estimate[truth.region]), 99), caption)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("siemens_star.png"), help="the figure")
    parser.add_argument("--quick", action="store_true", help="frames of 40 pixels, and 30 iterations at most")
    arguments = parser.parse_args()
    check_output(arguments.output, ())
    side_px, many = (40, 30) if arguments.quick else (128, 100)
    runs = [("random", 10), ("random", many), ("flat", 2), ("flat", 10)]
    titles = [f"{count} from {start}" for start, count in runs]

    figure, rows, others = Figure(figsize=(11.5, 7.4), dpi=80, layout="constrained"), [], []
    for name, half in zip(("Airy", "Speckle"), figure.subfigures(1, 2, squeeze=False)[0], strict=True):
        scan, truth = star_scan(name, side_px)
        top, *panels = half.subplots(1 + len(METHODS), len(runs))
        show(top[0], np.abs(truth.object), "Object")
        show(top[1], complex_colours(truth.probe[0]), f"{name} probe")
        flat, default = np.ones_like(truth.object), estimate_of(scan, truth)
        show_modulus(top[2], truth, default, "Our default, 1 pass")
        top[3].set_axis_off()
        others.append([name, *(f"{truth.error(each):.3f}" for each in (flat, default))])
        for axes, title in zip(panels[0], titles, strict=True):
            axes.set_title(title, size=10)
        for (label, method), line in zip(METHODS.items(), panels, strict=True):
            line[0].set_ylabel(label)
            cells = []
            for (start, count), axes in zip(runs, line, strict=True):
                estimate = estimate_of(scan, truth, **method, spectral_from=start, power_iterations=count)
                show_modulus(axes, truth, estimate)
                cells.append(f"{truth.error(estimate):.3f} ({truth.error(np.abs(estimate)):.3f})")
            rows.append([name, label, *cells])
    print_table(["Probe", "Method", *titles], rows)
    print_table(["Probe", "A flat object", "Our default"], others)
    save(figure, arguments.output)


if __name__ == "__main__":
    main()
