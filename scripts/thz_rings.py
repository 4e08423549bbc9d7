"""The terahertz rings of arXiv:2007.14139: spectral starts against flat ones, at three noise levels.

Every method gets the settings and the stopping pass with the least error against the truth.
"""

import argparse
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, product
from pathlib import Path
from typing import Any

import numpy as np
from experiment import Truth, in_memory, print_table, save, show, start_passes
from matplotlib.figure import Figure

from ptychonb import Geometry, InputError, Scan, optics
from ptychonb.files import check_output
from ptychonb.plots.images import complex_colours
from ptychonb.scan.corrections import subtract_dark
from ptychonb.simulation import simulate

WAVELENGTH_M, PITCH_M, DETECTOR_PX = 96.5e-6, 17e-6, np.array([480, 640])
APERTURE_M, APERTURE_TO_OBJECT_M, OBJECT_TO_DETECTOR_M = 3e-3, 12e-3, 9.1e-3
SCAN, STEP_PX = (7, 21), np.array([36, 24])  # overlaps of 80 % and 86 %, in whole pixels when binned
THICKNESS_M, INDEX, ABSORPTION_PER_M = 2e-3, 1.51, 150
RING_RADIUS_M, RING_WIDTH_M = 1.5e-3, 0.4e-3
RINGS_M = ((-0.5e-3, -2.2e-3, 37e-6), (0.5e-3, 0, 135e-6), (-0.5e-3, 2.2e-3, 234e-6))  # row, column, depth
BIASES = {"high": 1 / 30, "middle": 1 / 10, "low": 1 / 3}
"""For each SNR, as a share of the central intensity."""
NOISE_PER_BIAS = 1 / 3
THRESHOLD_SIGMAS = 2
QUICK_BINNING = 4
MOST_PASSES = 200
PATIENCE = 4
"""A run ends when this many passes have not lowered its least error by 0.1 %."""

Keywords = dict[str, Any]
Condition = tuple[str, str]
"""The SNR, and whether the frames are raw or denoised."""


def grid(**choices: Iterable[Any]) -> list[Keywords]:
    return [dict(zip(choices, values, strict=True)) for values in product(*choices.values())]


STARTS: dict[str, list[Keywords]] = {
    "Published": grid(
        init=["published"], amplitude_correction=[True], power_iterations=[1, 2, 3], beta=[0.5, 0.9]
    ),
    "Iterated": grid(power_iterations=[2, 3, 4, 6]),
    "Default": [{}],
}
TWO_STEPS = grid(engine=["gd"], step_rule=["fixed"], step_size=[0.25, 1, 2])
PIE = grid(engine=["pie"], step_rule=["fixed"], step_size=[0.03, 0.1, 0.3, 1])
FLAT_STARTS = {
    "Wirtinger flow": grid(engine=["wirtinger"]),
    "Wirtinger flow, best step": grid(engine=["wirtinger"], step_size=[3, 8, 20, 50]),
    "Descent": [
        *grid(engine=["gd"], step_rule=["decay"], step_size=[1.7, 2], step_decay=[0.3, 0.6]),
        *grid(engine=["gd"], step_rule=["decay"], step_size=[2, 2.5], step_decay=[1]),
    ],
    "PIE": PIE,
}
LEFT_TO_STOP: dict[str, Keywords] = {
    "Wirtinger flow, left to stop": {"init": "flat", "engine": "wirtinger"},
    "Descent, left to stop": {"init": "flat", "engine": "gd", "step_rule": "decay"},
    "rPIE from default": {"background": False},
    "rPIE from flat": {"background": False, "init": "flat"},
    "rPIE from default, background": {"background": True},
    "rPIE from flat, background": {"background": True, "init": "flat"},
    "No options at all": {},
}


def ringed_plate(pitch_m: float) -> np.ndarray:
    """The transmission of the engraved plate. Its edges are blurred over half a wavelength."""

    def transmission(depth_m: float) -> complex:
        return np.exp(
            (2j * np.pi * (INDEX - 1) / WAVELENGTH_M - ABSORPTION_PER_M / 2) * (THICKNESS_M - depth_m)
        )

    y, x = (pitch_m * np.arange(-(n := round(reach_m / pitch_m)), n) for reach_m in (6.5e-3, 10e-3))
    plate = np.full((len(y), len(x)), transmission(0))
    for row_m, col_m, depth_m in RINGS_M:  # where rings cross, the deeper one counts
        inside_m = RING_WIDTH_M / 2 - np.abs(np.hypot(y[:, None] - row_m, x - col_m) - RING_RADIUS_M)
        plate += (1 + np.tanh(2 * inside_m / WAVELENGTH_M)) / 2 * (transmission(depth_m) - plate)
    return plate


class Experiment:
    """The scan on a detector whose pixels are `binning` times as wide as the real one's."""

    def __init__(self, binning: int) -> None:
        pitch_m, (rows, cols) = binning * PITCH_M, DETECTOR_PX // binning
        simulation = simulate(
            object=ringed_plate(pitch_m),
            probe=optics.airy(
                (rows, cols), np.full(2, pitch_m), APERTURE_M, WAVELENGTH_M, APERTURE_TO_OBJECT_M
            ),
            geometry=Geometry(WAVELENGTH_M, OBJECT_TO_DETECTOR_M, pitch_m, "near"),
            pattern="raster",
            frames=SCAN,
            step_px=tuple(STEP_PX / binning),
            poisson=False,
        )
        self.truth, self._scan, self._clean = (
            Truth(simulation),
            simulation.scan,
            simulation.scan.frames.read(),
        )

    def scan(self, condition: Condition, seed: int = 0) -> Scan:
        """A thermal detector adds a bias and read noise, and counts no photons."""
        level, kind = condition
        bias = BIASES[level] * central_intensity(self._clean)
        frames = np.random.default_rng(seed).standard_normal(self._clean.shape, np.float32)
        frames *= NOISE_PER_BIAS * bias
        frames += self._clean + bias
        scan = Scan(np.maximum(frames, 0, out=frames), self._scan.positions_m, self._scan.geometry)
        if kind == "raw":
            return scan
        return in_memory(subtract_dark(scan, np.array(bias), THRESHOLD_SIGMAS * NOISE_PER_BIAS * bias))


def central_intensity(frames: np.ndarray) -> float:
    _, rows, cols = frames.shape
    return float(frames[:, 7 * rows // 16 : 9 * rows // 16, 7 * cols // 16 : 9 * cols // 16].mean())


@dataclass(frozen=True)
class Run:
    keywords: Keywords
    first: int
    """The first pass that it may be stopped at."""
    errors: list[float]
    passes: int
    """The pass that it is stopped at."""
    estimate: np.ndarray

    @property
    def error(self) -> float:
        return self.errors[self.passes - 1]

    def __str__(self) -> str:
        return f"{self.error:.3f} ({self.passes})"


def score(scan: Scan, truth: Truth, keywords: Keywords, first: int = 1) -> Run:
    """Stop at the best pass from `first` on, or at the last if there are fewer."""
    errors: list[float] = []
    passes = 0
    with suppress(InputError), np.errstate(all="ignore"):  # a step that diverges may have done well before
        for count, estimate in enumerate(islice(truth.estimates(scan, **keywords), MOST_PASSES), 1):
            errors.append(truth.error(estimate))
            if count <= first or errors[-1] < 0.999 * errors[passes - 1]:
                passes, best = count, estimate
            elif count - passes >= PATIENCE:
                break
    return Run(keywords, first, errors, passes, best)


def best_of(runs: Iterable[Run]) -> Run:
    return min(runs, key=lambda each: each.error)


def try_settings(scan: Scan, truth: Truth, passes: int) -> Iterator[tuple[str, Iterable[Run]]]:
    """Each method's runs of at most `passes`, one for each of its settings. None fits a background."""

    def runs(start: Keywords, settings: list[Keywords], first: int, last: int) -> Iterator[Run]:
        for each in settings:
            yield score(scan, truth, start | each | {"passes": last, "background": False}, first)

    for name, settings in STARTS.items():
        estimates = [
            run
            for each in settings
            if (n := start_passes(each)) + 2 <= passes
            for run in runs({}, [each], n, n)
        ]
        start = best_of(estimates)
        yield f"{name} estimate", estimates
        yield f"{name} + 2 steps", runs(start.keywords, TWO_STEPS, start.passes + 2, start.passes + 2)
        yield f"{name} + PIE", runs(start.keywords, PIE, start.passes + 1, passes)
    for name, settings in FLAT_STARTS.items():
        yield name, runs({"init": "flat"}, settings, 1, passes)


def compare(binning: int, levels: list[str], passes: int, output: Path) -> None:
    """The paper's comparison. Settings are never tried at more than quarter sampling."""
    coarse = Experiment(max(binning, QUICK_BINNING))
    conditions = [(level, kind) for kind in ("denoised", "raw") for level in levels]
    tried = {
        each: {name: list(runs) for name, runs in try_settings(coarse.scan(each), coarse.truth, passes)}
        for each in conditions
    }
    best = {each: {name: best_of(runs) for name, runs in tried[each].items()} for each in conditions}
    experiment = coarse
    if binning < QUICK_BINNING:
        experiment = Experiment(binning)
        for condition, chosen in best.items():
            scan = experiment.scan(condition)
            for name, old in chosen.items():
                chosen[name] = score(scan, experiment.truth, old.keywords | {"passes": old.passes}, old.first)

    titles = [f"{level.capitalize()} SNR, {kind}" for level, kind in conditions]
    print_table(
        ["Error (pass)", *titles],
        ([name, *(str(best[c][name]) for c in conditions)] for name in best[conditions[0]]),
    )
    if experiment is coarse:
        print_table(
            ["Passes to match", "Rival", *titles],
            (
                [ours, rival, *(passes_to_match(best[c][ours], tried[c][rival]) for c in conditions)]
                for ours in (f"{name} + 2 steps" for name in STARTS)
                for rival in ("Wirtinger flow", "Wirtinger flow, best step", "Descent")
            ),
        )
    save(draw(experiment.truth, dict(zip(titles, best.values(), strict=True))), output)


def passes_to_match(target: Run, rivals: list[Run]) -> str:
    reached = [count for rival in rivals for count, e in enumerate(rival.errors, 1) if e <= target.error]
    return f"{min(reached, default='none')} / {target.passes}"


def repeat_lowest_snr(binning: int, passes: int, seeds: int) -> None:
    """Settings are chosen on seed 0 and kept for the next `seeds`, each with its own best pass."""
    experiment = Experiment(binning)
    truth = experiment.truth
    cells: dict[str, list[str]] = {}
    for kind in ("denoised", "raw"):
        tried = try_settings(experiment.scan(("low", kind)), truth, passes)
        chosen = {name: best_of(runs) for name, runs in tried if "PIE" not in name}
        methods = {name: (best.keywords, best.first) for name, best in chosen.items()}
        methods |= {name: (keywords, MOST_PASSES) for name, keywords in LEFT_TO_STOP.items()}
        scans = [experiment.scan(("low", kind), seed) for seed in range(1, seeds + 1)]
        for name, method in methods.items():
            runs = [score(scan, truth, *method) for scan in scans]
            errors, stop = [each.error for each in runs], round(np.mean([each.passes for each in runs]))
            cell = f"{np.mean(errors):.4f} ± {np.std(errors):.4f} ({stop})"
            cells.setdefault(name, []).extend([cell, describe(method[0])])
    print_table(
        ["Error (pass)", "Denoised", "Settings", "Raw", "Settings"],
        ([name, *row] for name, row in cells.items()),
    )


def describe(keywords: Keywords) -> str:
    short = {
        "power_iterations": "M",
        "beta": "β",
        "step_size": "step",
        "step_decay": "decay",
    }
    return ", ".join(f"{name} {keywords[key]}" for key, name in short.items() if key in keywords)


def draw(truth: Truth, best: dict[str, dict[str, Run]]) -> Figure:
    """A column for each condition: the methods' objects, and below them the error curves."""
    names = [name for name in next(iter(best.values())) if not name.startswith("Iterated +")]
    colours = [*(f"C{k}" for k in range(10)), "black"]
    figure = Figure(figsize=(1.5 + 1.9 * max(len(best), 2), 15.5), dpi=80, layout="constrained")
    top, *panels, curves = figure.subplots(
        len(names) + 2, len(best), height_ratios=[1] * (len(names) + 1) + [2.2], squeeze=False
    )
    show(top[0], complex_colours(truth.object), "Object: hue is phase")
    show(top[1], complex_colours(truth.probe[0]), "Probe")
    for axes in top[2:]:
        axes.set_axis_off()
    for column, (title, runs) in enumerate(best.items()):
        panels[0][column].set_title(title, size=10)
        for name, line, colour in zip(names, panels, colours, strict=True):
            run = runs[name]
            show(line[column], complex_colours(truth.matched(run.estimate)), str(run))
            passes = np.arange(1, len(run.errors) + 1)
            curves[column].loglog(passes, run.errors, color=colour, marker=".", markevery=[run.passes - 1])
        curves[column].set(xlabel="pass", ylim=(0.005, 1))
        curves[column].tick_params(which="minor", labelbottom=False)
        curves[column].label_outer()
    curves[0].set_ylabel("error")
    for name, line, colour in zip(names, panels, colours, strict=True):  # the labels are the curves' legend
        label = name.replace(", ", ",\n").replace(" + ", "\n+ ")
        line[0].set_ylabel(label, color=colour, weight="bold", rotation=0, ha="right", va="center")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("thz_rings.png"), help="the figure")
    parser.add_argument("--binning", type=int, default=1, choices=[1, 2, 4, 8, 16], help="of the detector")
    parser.add_argument(
        "--quick", dest="binning", action="store_const", const=QUICK_BINNING, help="quarter sampling"
    )
    parser.add_argument("--passes", type=int, default=8, help="the most that a method gets (default 8)")
    parser.add_argument("--snr", nargs="+", choices=BIASES, default=list(BIASES), help="the noise levels")
    parser.add_argument("--seeds", type=int, help="instead, repeat the lowest SNR with this many noise seeds")
    arguments = parser.parse_args()
    if arguments.passes < 4:
        parser.error("--passes must be at least 4")
    if arguments.seeds:
        repeat_lowest_snr(arguments.binning, arguments.passes, arguments.seeds)
    else:
        check_output(arguments.output, ())
        compare(arguments.binning, arguments.snr, arguments.passes, arguments.output)


if __name__ == "__main__":
    main()
