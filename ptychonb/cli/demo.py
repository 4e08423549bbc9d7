"""`ptychonb demo`."""

import argparse
import tempfile
from pathlib import Path

from ..metrics.images import error_against_truth
from ..result import Result
from ..simulation.scans import simulate
from . import parse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "-o",
        "--output",
        metavar="RESULT.h5",
        type=Path,
        default="ptychonb_demo.h5",
        help="(default: %(default)s)",
    )


def run(args: argparse.Namespace) -> int:
    truth = simulate()
    with tempfile.TemporaryDirectory() as folder:
        truth.save(path := Path(folder) / "demo.cxi")
        print(f"simulated {len(truth.scan)} noisy frames; the probe will be found from them", flush=True)
        command = parse(["reconstruct", str(path), f"--output={args.output}"])
        if status := command.run(command):
            return status
    error = error_against_truth(Result.load(args.output), truth.object, truth.positions_px)
    print(f"error against the truth: {error:.2g} (squared difference over squared truth, where well lit)")
    return 0
