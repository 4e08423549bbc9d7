"""`ptychonb tiles`."""

import argparse
import logging
import time

from tqdm import tqdm

from ..errors import printable
from ..files import check_output
from ..run.fourier.tiles import folder_of, reconstruct_tiles
from ..run.options import Options
from ..run.verdict import Verdict
from .model_arguments import add_model_arguments, model_options
from .output import add_output_argument, picture_path
from .scan_arguments import add_scan_arguments, input_paths, load_scan

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_output_argument(parser, "the joined result; a summary PNG and a folder of the tiles' go beside it")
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
    started, picture, scan = time.monotonic(), picture_path(args.output), load_scan(args)
    for path in (args.output, picture):
        check_output(path, [*input_paths(args), *filter(None, [args.probe])])
    given = {name: getattr(args, name) for name in ("auto", "resume", "passes", "threads", "output")}
    options = Options.from_keywords(given | model_options(args))
    with tqdm(unit="tile", leave=False, disable=None) as bar:

        def show(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        overlap_px = args.tile // 8 if args.overlap is None else args.overlap
        result = reconstruct_tiles(scan, options, args.tile, overlap_px, show)
    verdict = Verdict(**result.verdict or {})
    log.log(logging.INFO if verdict.image == "good" else logging.WARNING, "%s", verdict)

    from ..plots.summary import draw_summary  # slow to import

    draw_summary(result, picture)
    files = f"{args.output}, {picture} and {folder_of(args.output)}"
    print(printable(f"wrote {files}, in {time.monotonic() - started:.1f} s"))
