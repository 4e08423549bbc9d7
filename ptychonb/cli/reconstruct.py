"""`ptychonb reconstruct`."""

import argparse
import logging
import time
from dataclasses import fields
from functools import partial
from typing import Any

from ..errors import printable
from ..files import PathLike
from ..metrics.resolution import RingCorrelation
from ..parallel.communicator import SERIAL, MpiCommunicator
from ..result import Result
from ..run.options import CHOICES, Options
from .model_arguments import add_model_arguments
from .output import Output, add_output_arguments, listed
from .ranks import on_all_ranks, warn_of_copies
from .scan_arguments import add_scan_arguments, input_paths, load_scan
from .stoppable import StoppableReconstruction

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_output_arguments(parser, "the result; a summary PNG goes beside it")
    add_run_arguments(parser)
    add_scan_arguments(parser)


def add_run_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--auto", action="store_true", help="find what is wrong with the scan, and model it")
    add("--frc", action="store_true", help="measure the resolution on two halves of the scan, and plot it")
    add("--resume", action="store_true", help="continue from the checkpoint at the output path")

    add_model_arguments(parser)

    add = parser.add_argument_group("solver").add_argument
    add(
        "--passes",
        metavar="N",
        type=int,
        help="exactly N passes, power iterations included (default: until converged)",
    )
    add("--init", choices=CHOICES["init"], help="the object's start (default: spectral)")
    add("--engine", choices=CHOICES["engine"], help="for refinement; gd is gradient descent (default: rpie)")
    add("--step-rule", choices=CHOICES["step_rule"], help="all but auto, the default, are the textbook's")
    add("--step-size", metavar="X", type=float, help="the first step (default: 1)")
    add("--step-decay", metavar="X", type=float, help="the rule decay's factor per pass (default: 0.98)")
    add("--precision", choices=CHOICES["precision"], help="of the arithmetic (default: single)")
    add("--threads", metavar="N", type=int, help="(default: one per core)")
    add("--mpi", action="store_true", help="share the scan among the ranks that mpiexec started")
    add("--memory", metavar="SIZE", help=f"the frame cache's budget (default: {Options.memory})")
    add("--seed", metavar="N", type=int, help="for the order of the frames (default: 0)")

    add = parser.add_argument_group(
        "spectral start", "One deconvolved iteration, unless flags from --spectral-from on ask for more."
    ).add_argument
    add("--preprocessing", choices=CHOICES["preprocessing"], help="T(y) (default: optimal)")
    add("--beta", metavar="X", type=float, help="optimal preprocessing stops at -X (default: 0.5)")
    add("--quantile", metavar="X", type=float, help="of each frame, for the threshold (default: 0.8)")
    add("--spectral-from", choices=CHOICES["spectral_from"], help="the first iterate (default: flat)")
    add("--shift", metavar="X", type=float, help="the last iterate's share (default: 0.4; as published, 0)")
    add("--power-iterations", metavar="M", type=int, help="exactly M")
    add("--power-batch", metavar="FRAMES", type=int, help="iterate on mini-batches of this size")
    add("--amplitude-correction", action="store_true", help="divide by the result for no object")
    add("--self-calibrate", action="store_true", help="refine the probe between power iterations")


def run(args: argparse.Namespace) -> int:
    if args.mpi:
        return on_all_ranks(partial(_reconstruct, args))
    warn_of_copies(args.output)
    return _reconstruct(args)


def run_options(args: argparse.Namespace, communicator: Any = None) -> dict[str, Any]:
    """The keywords of `Reconstruction`. The scan has its propagation already."""
    given = vars(args) | {"near_field": None, "focus_distance": None, "communicator": communicator}
    return {option.name: given[option.name] for option in fields(Options)}


def _reconstruct(args: argparse.Namespace, communicator: Any = None) -> int:
    """Gives the exit status, which is not 0 if a signal stopped the run. `communicator` is mpi4py's."""
    started, comm = time.monotonic(), SERIAL if communicator is None else MpiCommunicator(communicator)
    output = Output(args.output, args.picture, has_rings=args.frc)
    with comm.collective():
        scan = load_scan(args)
        if comm.rank == 0:
            output.prepare(files_read(args))
    with StoppableReconstruction(scan, **run_options(args, communicator)) as reconstruction:
        result, signal_number = reconstruction.until_stopped(output, comm)
    if comm.rank:  # a launcher may kill the first rank as it draws, if another ends with a failure
        return 0
    return present(result, signal_number, output, started)


def files_read(args: argparse.Namespace) -> list[PathLike | None]:
    """What no output may replace. A run that resumes may name its own output as its probe or object."""
    return [*input_paths(args), *(() if args.resume else (args.probe, args.object))]


def present(result: Result, signal_number: int, output: Output, started_s: float) -> int:
    """Draw and describe a saved result, and give the exit status. `started_s` is a monotonic time."""
    if signal_number:
        log.warning("stopped after pass %d and saved: continue with --resume", len(result.misfit))
    written = output.draw(result)
    if not signal_number:
        _print_outcome(result, time.monotonic() - started_s)
    print(printable(f"wrote {listed(written)}"), flush=True)
    return 128 + signal_number if signal_number else 0


def _print_outcome(result: Result, elapsed_s: float) -> None:
    print(f"misfit {result.misfit[-1]:.4g} after {len(result.misfit)} passes, in {elapsed_s:.1f} s")
    if result.verdict and "found" in result.verdict:
        print(*result.verdict["found"], sep="\n")
        print("to repeat this without the search:", " ".join(result.verdict["flags"]) or "leave out --auto")
    if len(result.probe) > 1:
        print("mode powers:", ", ".join(f"{power:.1%}" for power in result.mode_powers))
    if result.frc is not None:
        print(RingCorrelation(*result.frc))
