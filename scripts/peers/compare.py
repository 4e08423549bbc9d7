"""Run PtyLab, Pty-Chi, cdtools and ptychonb in turn on the same data and cores, and compare them."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import venv
from fnmatch import fnmatch
from pathlib import Path

import numpy as np
from entries import ENTRIES, Entry, Race, Run
from race import Problem
from report import draw, tables
from score import misfit

import ptychonb

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
MARGIN_PX = 10


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"Entries: {', '.join(ENTRIES)}.")
    add = parser.add_argument
    add("names", nargs="*", metavar="ENTRY", help="run only these, such as '*-ptychonb' (default: all)")
    add("--report", action="store_true", help="run nothing: only report the saved results")
    add("--python", type=Path, help="an interpreter that has the peers (default: install in .venv-peers)")
    add("--data", type=Path, default=os.environ.get("PTYCHONB_DATA", ROOT.parent / "shared" / "data"))
    add("--results", type=Path, default=ROOT / ".benchmarks" / "peers", help="the folder for results")
    args = parser.parse_args()
    for pattern in args.names:
        if not any(fnmatch(name, pattern) for name in ENTRIES):
            parser.error(f"no entry matches {pattern}: choose from {', '.join(ENTRIES)}")
    chosen = [n for n in ENTRIES if not args.report and any(fnmatch(n, p) for p in args.names or "*")]
    if chosen and not args.data.is_dir():
        parser.error(f"no measured data in {args.data}: give --data")

    paths = {entry: args.results / f"{name}.json" for name, entry in ENTRIES.items()}
    if args.report and not any(path.exists() for path in paths.values()):
        parser.error(f"no results are saved in {args.results}: run without --report first")

    args.results.mkdir(parents=True, exist_ok=True)
    if args.python is None and not all(ENTRIES[name].is_ours for name in chosen):
        args.python = install_peers()
    for name in chosen:
        print(f"running {name}", file=sys.stderr, flush=True)
        entry = ENTRIES[name]
        python = sys.executable if entry.is_ours else args.python.absolute()
        run = contend(entry, pose(entry.race, args.data), python, args.results / f"{name}.log")
        (args.results / f"{name}.json").write_text(json.dumps(vars(run)))

    runs = {entry: Run(**json.loads(path.read_text())) for entry, path in paths.items() if path.exists()}
    print(tables(runs))
    draw(runs, picture := args.results / "misfit.png")
    print(f"\nwrote {picture}", file=sys.stderr)


def install_peers() -> Path:
    python = ROOT / ".venv-peers" / "bin" / "python"
    if not python.exists():
        venv.create(python.parents[1], with_pip=True)
    print("installing the peers in .venv-peers", file=sys.stderr, flush=True)
    if status := subprocess.call(
        [python, "-m", "pip", "install", "--quiet", "-r", HERE / "requirements.txt"]
    ):
        sys.exit(status)
    return python


def pose(race: Race, data: Path) -> Problem:
    if race.focus_distance_m is None:
        scan = ptychonb.load(data / f"{race.data}.cxi")
        probe = np.load(data / f"{race.data}_probe.npy").squeeze()
    else:
        scan = ptychonb.load(data / f"{race.data}.cxi", near_field=True, focus_distance=race.focus_distance_m)
        probe = None
    frames, geometry = np.maximum(scan.frames.read(), 0), scan.geometry
    if probe is not None:
        probe = (probe * np.sqrt(frames.sum(dtype=float) / len(frames)) / np.linalg.norm(probe)).astype("F")
    positions_px, shape = scan.layout(MARGIN_PX)
    return Problem(
        frames=frames,
        good=np.ones(scan.frame_shape, bool) if scan.mask is None else ~scan.mask,
        positions_px=positions_px.round() if race.whole_pixels else positions_px,
        object_shape=np.array(shape),
        pixel_size_m=scan.pixel_size_m[0],
        wavelength_m=geometry.wavelength_m,
        distance_m=geometry.distance_m,
        detector_pixel_m=geometry.detector_pixel_m[0],
        probe=probe,
        focus_distance_m=race.focus_distance_m,
    )


def contend(entry: Entry, problem: Problem, python: Path | str, log_path: Path) -> Run:
    """Run the entry in a process of its own, and score its states after that has ended."""
    with tempfile.TemporaryDirectory() as scratch, log_path.open("w") as log:
        folder = Path(scratch)
        problem.save(folder / "problem.npz")
        environment = os.environ | {"MPLBACKEND": "Agg", "PTYCHONB_CACHE": scratch}
        # Our first process only compiles and plans, or the compiler would set the peak memory.
        for passes in (0, entry.passes) if entry.is_ours else (entry.passes,):
            command = [python, HERE / entry.script, folder, entry.engine, str(passes)]
            if subprocess.call(command, env=environment, stdout=log, stderr=log):
                sys.exit(f"{entry.package} failed: see {log_path}")
        timing, misfits = json.loads((folder / "timing.json").read_text()), []
        for count in range(1, len(timing["seconds"]) + 1):
            with np.load(folder / f"{count}.npz") as state:
                if problem.focus_distance_m is None and np.max(state.get("background", 0)) > 1e-6:
                    sys.exit(f"{entry.package} fitted a background, which is not in this race's model")
                misfits.append(misfit(problem, **state))
    return Run(**timing, misfits=misfits)


if __name__ == "__main__":
    main()
