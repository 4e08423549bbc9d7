"""Save a baseline of this checkout's speed, or compare with it. The exit status is 1 for a regression."""

import argparse
import json
import multiprocessing
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from ptychonb.model.operator import Operator

from .cases import Case, Raster
from .verdict import TOLERANCE, Ratios, investigate, ratios, slowdown, typical

ROUNDS = 20
BASELINE_PROCESSES = 3
_short = partial(Raster, pixels=2**21)  # a round of milliseconds has a fair chance of a quiet moment
CASES = {
    str(case): case
    for case in (
        Case("gradient_sweep", _short()),
        Case("power", _short()),
        Case("default", _short()),
        Case("whole_run", _short()),
        Case("rpie", _short(fractional=True)),
        Case("gradient_sweep", _short(near=True)),
        Case("default", _short(near=True)),
        Case("rpie", _short(modes=4)),
        Case("gradient_sweep", _short((256, 256))),
    )
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("task", choices=["baseline", "compare"])
    add(
        "--folder",
        type=Path,
        default=Path(__file__).parents[1] / ".benchmarks" / "gate",
        help="of the baseline",
    )
    add("--plant", metavar="PERCENT", type=float, default=0, help="with compare: make every sweep slower")
    args = parser.parse_args()
    if args.task == "baseline":
        if args.plant:
            parser.error("--plant goes with compare")
        save_baseline(args.folder)
        return 0
    saved = args.folder / "ratios.json"
    baseline = json.loads(saved.read_text()) if saved.exists() else {}
    if baseline.keys() != CASES.keys():
        parser.error(f"{args.folder} holds no baseline of these cases: save one first")
    return compare({name: Ratios(*pair) for name, pair in baseline.items()}, args.folder, args.plant / 100)


def save_baseline(folder: Path) -> None:
    """The first process chooses the FFT plans, and all later ones, of comparisons too, use the same."""
    with tempfile.TemporaryDirectory() as plans:
        samples = [in_fresh_process(list(CASES), Path(plans), 0) for _ in range(BASELINE_PROCESSES)]
        shutil.copytree(plans, folder / "plans", dirs_exist_ok=True)
    baseline = {name: typical([sample[name] for sample in samples]) for name in CASES}
    (folder / "ratios.json").write_text(json.dumps(baseline, indent=1))
    for name in CASES:
        print(f"{name:<32}", *(f"{sample[name].best:5.2f}" for sample in samples), "x the floor")
    print(f"saved the baseline in {folder}")


def compare(baseline: dict[str, Ratios], folder: Path, planted: float) -> int:
    def measure(names: list[str]) -> dict[str, Ratios]:
        with (
            tempfile.TemporaryDirectory() as plans
        ):  # a plan that changed code needs is chosen anew each time
            shutil.copytree(folder / "plans", plans, dirs_exist_ok=True)
            return in_fresh_process(names, Path(plans), planted)

    slower = 0
    for name, samples in investigate(baseline, measure).items():
        factor = slowdown(baseline[name], samples)
        slower += factor > TOLERANCE
        print(
            f"{name:<32} {baseline[name].best:5.2f} -> {typical(samples).best:5.2f} x the floor",
            f"{factor - 1:+5.0%} in {len(samples)} process{'es' * (len(samples) > 1)}",
            *(["SLOWER"] if factor > TOLERANCE else []),
        )
    print(f"{slower} of {len(baseline)} cases are over {TOLERANCE - 1:.0%} slower than the baseline")
    return 1 if slower else 0


def in_fresh_process(names: list[str], plans: Path, planted: float) -> dict[str, Ratios]:
    """Where arrays and code land in memory changes their speed, and differs from one process to the next."""
    print(f"measuring {len(names)} of {len(CASES)} cases", file=sys.stderr, flush=True)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_measure, names, plans, planted).result()


def _measure(names: list[str], plans: Path, planted: float) -> dict[str, Ratios]:
    os.environ["PTYCHONB_CACHE"] = str(plans)
    if planted:
        Operator.sweep = _slowed(Operator.sweep, planted)
    pairs = {name: (CASES[name].build(), CASES[name].floor(plans)) for name in names}
    # Cases take turns, so that a burst of noise costs each a few rounds. The first round warms up.
    rounds = [{name: [*map(_cpu_seconds, pair)] for name, pair in pairs.items()} for _ in range(1 + ROUNDS)]
    return {name: ratios(*zip(*(seconds[name] for seconds in rounds[1:]), strict=True)) for name in names}


def _cpu_seconds(function: Callable[[], object]) -> float:
    """The time that other processes take from this one is not counted."""
    start = time.process_time()
    function()
    return time.process_time() - start


def _slowed(function: Callable[..., object], share: float) -> Callable[..., object]:
    """The function, followed by idle work for a share of the time that it took."""

    def slow(*arguments: object, **keywords: object) -> object:
        start = time.process_time()
        result = function(*arguments, **keywords)
        end = start + (1 + share) * (time.process_time() - start)
        while time.process_time() < end:
            pass
        return result

    return slow


if __name__ == "__main__":
    sys.exit(main())
