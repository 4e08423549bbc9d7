"""`ptychonb watch`."""

import argparse
import logging
import math
import time
from pathlib import Path

from ..errors import InputError, printable
from ..files import check_output
from ..formats.growing import GrowingScan
from ..live import LiveReconstruction
from ..result import Result
from ..run.options import Options
from .model_arguments import add_model_arguments, model_options
from .output import Output, add_output_arguments, listed
from .scan_arguments import add_scan_arguments, scan_options

log = logging.getLogger(__name__)

REFRESH_S = 1.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_output_arguments(parser, "kept current, with a PNG beside it")
    parser.add_argument(
        "--idle-timeout",
        metavar="SECONDS",
        type=float,
        default=30,
        help="finish when the source has not grown for this long (default: %(default)s)",
    )
    add_model_arguments(parser)
    add = parser.add_argument_group("solver").add_argument
    add("--passes", metavar="N", type=int, help="exactly N passes to finish (default: until converged)")
    add("--threads", metavar="N", type=int, help="(default: one during the scan, then one per core)")
    add(
        "--memory",
        metavar="SIZE",
        help=f"for frames; the rest go to a temporary file (default: {Options.memory})",
    )
    add("--seed", metavar="N", type=int, help="for the order of the frames (default: 0)")
    add_scan_arguments(parser)


def run(args: argparse.Namespace) -> None:
    output = Output(args.output, args.picture)
    if not 0 < args.idle_timeout < math.inf:
        raise InputError(f"--idle-timeout must be a positive number of seconds, not {args.idle_timeout:g}")
    check_output(args.output)  # before the wait
    source = GrowingScan(args.input, scan_options(args), args.idle_timeout)
    output.prepare([*source.inputs, args.probe, args.settings])
    output.import_ahead()
    blank = source.blank
    options = model_options(args) | {
        name: getattr(args, name) for name in ("passes", "threads", "memory", "seed")
    }
    with LiveReconstruction(
        blank.geometry, blank.frame_shape, when_full="block", mask=blank.mask, gain=blank.gain, **options
    ) as live:
        _follow(source, live, output)
        log.info("the source is idle: finishing with %d frames", live.frames_added)
        result = live.finish()
    written = _publish(result, output)
    print(f"misfit {result.misfit[-1]:.4g} after {len(result.misfit)} passes over {live.frames_added} frames")
    print(printable(f"wrote {listed(written)}"))


def _follow(source: GrowingScan, live: LiveReconstruction, output: Output) -> None:
    """Add frames until the source is idle, and publish the preview whenever it is due and has changed."""
    due_at, published = 0.0, None
    for arrival in source:
        if arrival is not None:
            number, frame, position_m = arrival
            try:
                live.add(frame, position_m)
            except InputError as error:
                live.snapshot()  # raises again if it is the run that failed, and not this frame
                log.warning("frame %d is left out: %s", number, error)
        if (now := time.monotonic()) >= due_at and (result := live.snapshot()):
            if published != (state := (len(result.positions_px), result.misfit[-1])):
                _publish(result, output)
            published, due_at = state, now + max(REFRESH_S, 4 * (time.monotonic() - now))


def _publish(result: Result, output: Output) -> list[Path]:
    result.save(output.result)
    return output.draw(result)
