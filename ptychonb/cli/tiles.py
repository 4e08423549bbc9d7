"""`ptychonb tiles`."""

import argparse
import logging
import time

from ..errors import printable
from ..run.fourier.tiles import folder_of, reconstruct_tiles
from ..run.options import Options
from ..run.verdict import Verdict
from .model_arguments import add_model_arguments, model_options
from .output import Output, add_output_arguments, listed
from .progress import progress
from .scan_arguments import add_scan_arguments, input_paths, load_scan

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_output_arguments(parser, "the joined result; a summary PNG and a folder of the tiles' go beside it")
    add = parser.add_argument
    add("--tile", metavar="PIXELS", type=int, default=256, help="a tile's side (default: %(default)s)")
    add(
        "--overlap", metavar="PIXELS", type=int, help="of neighbours, at least (default: an eighth of a tile)"
    )
    add("--auto", action="store_true", help="calibrate on one tile, and then find each tile's own offset")
    add("--resume", action="store_true", help="keep the tiles that are done")
    add("--passes", metavar="N", type=int, help="exactly N for each tile (default: until converged)")
    add("--threads", metavar="N", type=int, help="tiles at a time (default: one per core)")
    add_model_arguments(parser)
    add_scan_arguments(parser)


def run(args: argparse.Namespace) -> None:
    started, output, scan = time.monotonic(), Output(args.output, args.picture), load_scan(args)
    output.prepare([*input_paths(args), args.probe])
    output.import_ahead()
    given = {name: getattr(args, name) for name in ("auto", "resume", "passes", "threads", "output")}
    options = Options.from_keywords(given | model_options(args))
    overlap_px = args.tile // 8 if args.overlap is None else args.overlap
    with progress("tile") as show:
        result = reconstruct_tiles(scan, options, args.tile, overlap_px, lambda n, of: show(n, of, ""))
    stored = result.verdict or {}
    verdict = Verdict(stored["image"], stored["reasons"], stored["evidence"])
    log.log(logging.INFO if verdict.image == "good" else logging.WARNING, "%s", verdict)
    files = listed([*output.draw(result), folder_of(args.output)])
    print(printable(f"wrote {files}, in {time.monotonic() - started:.1f} s"))
