"""How far a command has come: a bar on a terminal, and a line now and then in a log file."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

log = logging.getLogger(__name__)

LINE_S = 30.0

Show = Callable[[int, int, str], None]
"""Takes the steps that are done, those expected in all, and a note."""


@contextmanager
def progress(unit: str) -> Iterator[Show]:
    if not (sys.stderr and sys.stderr.isatty() and log.isEnabledFor(logging.INFO)):  # MPI's others are quiet
        yield _lines(unit)
        return
    from tqdm import tqdm

    style = "{percentage:3.0f}%|{bar}| " + unit + " {n}{postfix}, {remaining} left"
    with tqdm(total=1, bar_format=style, leave=False) as bar:

        def show(done: int, total: int, note: str) -> None:
            bar.total = total
            bar.set_postfix_str(note, refresh=False)
            bar.update(done - bar.n)

        yield show


def _lines(unit: str) -> Show:
    started = last = time.monotonic()

    def show(done: int, total: int, note: str) -> None:
        nonlocal last
        if (now := time.monotonic()) >= last + LINE_S:
            parts, last = (f"{unit} {done} of about {total}", note, f"after {now - started:.0f} s"), now
            log.info("%s", ", ".join(filter(None, parts)))

    return show
