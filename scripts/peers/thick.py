"""Race phaser and ptychonb to the same scores on a thick electron scan, each as a whole command.

phaser is given the true defocus, and ptychonb searches for it. The scan has `data` and its parameters as
attributes. The scorer is a script that takes the scan and results, and prints a line of JSON for each.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

HERE = Path(__file__).resolve().parent
GOALS = {"r": 0.997, "r_depth": 0.97}
FLAGS = {
    "voltage": "voltage_V",
    "semi-angle": "semi_angle_rad",
    "angular-pixel": "angular_pixel_rad",
    "step": "step_m",
    "thickness": "thickness_m",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("scan", type=Path)
    add("--scorer", type=Path, required=True)
    add(
        "--python", type=Path, help="an interpreter with requirements_thick.txt (default: run ptychonb alone)"
    )
    add("--slices", type=int, default=16)
    add("--passes", type=int, default=20, help="the most that phaser makes")
    args = parser.parse_args()
    with h5py.File(args.scan) as file:
        flags = [f"--{flag}={file.attrs[name]}" for flag, name in FLAGS.items()]

    def scores(*results: Path) -> list[dict]:
        lines = subprocess.check_output([sys.executable, args.scorer, args.scan, *results], text=True)
        return [json.loads(line) for line in lines.splitlines()]

    print("| Program | Passes | r | gain | r_depth | s in all | MB |\n|---|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        result = Path(scratch, "result.h5")
        ours = [sys.executable, "-m", "ptychonb", "reconstruct", args.scan, "--dataset=data", "-o", result]
        ours += [*flags, f"--slices={args.slices}"]
        run(ours)  # compiles and plans
        started_s, peak_mb = time.time(), run(ours)
        seconds = time.time() - started_s
        with h5py.File(result) as file:
            report("ptychonb", len(file["misfit"]), scores(result)[0], seconds, peak_mb)
        if args.python:
            theirs = [args.python, HERE / "run_phaser.py", args.scan, args.slices, args.passes, scratch]
            started_s, peak_mb = time.time(), run(theirs)
            found = scores(*(paths := sorted(Path(scratch).glob("*.npz"))))
            reached = (k for k, each in enumerate(found) if all(each[name] >= GOALS[name] for name in GOALS))
            last = next(reached, len(found) - 1)
            report("phaser", last + 1, found[last], np.load(paths[last])["ended_s"] - started_s, peak_mb)


def run(command: list) -> float:
    """Gives its peak memory in MB."""
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(list(map(str, command)), stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            log.seek(0)
            sys.exit(log.read())
    return usage.ru_maxrss * 1024 / 1e6


def report(name: str, passes: int, score: dict, seconds: float, peak_mb: float) -> None:
    figures = (*(f"{score[key]:.4f}" for key in ("r", "gain", "r_depth")), f"{seconds:.1f}", f"{peak_mb:.0f}")
    print(f"| {name} | {passes} |", " | ".join(figures), "|", flush=True)


if __name__ == "__main__":
    main()
