"""`ptychonb reconstruct`."""

import argparse
import logging
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np
from tqdm import tqdm

from ..errors import printable
from ..files import check_output
from ..metrics.resolution import RingCorrelation
from ..parallel.communicator import SERIAL, Communicator, MpiCommunicator
from ..run.options import CHOICES, Options
from ..run.reconstruction import Reconstruction
from ..run.stages import Run
from .model_arguments import add_model_arguments
from .output import add_output_argument, picture_path
from .ranks import on_all_ranks
from .scan_arguments import add_scan_arguments, input_paths, load_scan

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_output_argument(parser, "the result; a summary PNG goes beside it")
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
    add_scan_arguments(parser)


def run(args: argparse.Namespace) -> int:
    return on_all_ranks(partial(_reconstruct, args)) if args.mpi else _reconstruct(args, None)


def _reconstruct(args: argparse.Namespace, communicator: Any) -> int:
    started, comm = time.monotonic(), SERIAL if communicator is None else MpiCommunicator(communicator)
    picture, rings_picture = picture_path(args.output), picture_path(args.output, "_frc")
    with comm.collective():
        scan = load_scan(args)
        inputs = [*input_paths(args), *([args.probe] if args.probe and not args.resume else [])]
        for path in (args.output, picture, *[rings_picture] * args.frc) if comm.rank == 0 else ():
            check_output(path, inputs)
    # The scan has its propagation already.
    given = vars(args) | {"near_field": None, "focus_distance": None, "communicator": communicator}
    options = {option.name: given[option.name] for option in fields(Options)}
    with Reconstruction(scan, **options) as reconstruction, ExitStack() as deferring:
        signal_number = _follow(reconstruction._run, deferring.enter_context(_deferred_signals()), comm)
        if args.frc and not signal_number:  # the result is saved first, and the halves take long
            deferring.close()
        result = reconstruction.result()
    if signal_number:
        log.warning("stopped after pass %d and saved: continue with --resume", len(result.misfit))
        return 128 + signal_number
    if comm.rank:
        return 0

    from ..plots.summary import draw_summary  # slow to import, so bad input is reported without it

    draw_summary(result, picture)
    elapsed_s = time.monotonic() - started
    print(f"misfit {result.misfit[-1]:.4g} after {len(result.misfit)} passes, in {elapsed_s:.1f} s")
    if result.verdict and "found" in result.verdict:
        print(*result.verdict["found"], sep="\n")
        print("to repeat this without the search:", " ".join(result.verdict["flags"]) or "leave out --auto")
    if len(result.probe) > 1:
        print("mode powers:", ", ".join(f"{power:.1%}" for power in result.mode_powers))
    if result.frc is not None:
        from ..plots.resolution import draw_ring_correlation

        draw_ring_correlation(rings := RingCorrelation(*result.frc), rings_picture)
        print(printable(f"{rings}: see {rings_picture}"))
    print(printable(f"wrote {args.output} and {picture}"))
    return 0


def _follow(run: Run, signals: list[int], comm: Communicator) -> int:
    """Show the passes until they end, or until any rank has a signal, whose number is then returned."""
    style, received = "{percentage:3.0f}%|{bar}| pass {n}{postfix}, {remaining} left", np.zeros(signal.NSIG)
    with tqdm(total=1, bar_format=style, leave=False, disable=True if comm.rank else None) as bar:
        for _ in run.passes:  # without a copy of the object each time
            bar.total = run.expected_passes
            bar.set_postfix_str(f"misfit {run.state.misfits[-1]:.4g}", refresh=False)
            bar.update(len(run.state.misfits) - bar.n)
            received[signals] = 1
            comm.allreduce(received)
            if received.any():
                break
    return int(received.argmax())


@contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Note Ctrl-C and SIGTERM, so that the pass can end and be saved. A second one stops at once."""
    received: list[int] = []

    def note(number: int, _: object) -> None:
        if received:
            raise KeyboardInterrupt
        received.append(number)

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, note) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
