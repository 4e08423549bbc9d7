"""A folder into which another program is writing TIFF files."""

import logging
import re
import time
from collections import deque
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..scan.frames import ArrayFrames
from .contents import Contents
from .detect import read_contents
from .folders import without_taken
from .request import Taken
from .stacks import natural_key

log = logging.getLogger(__name__)

GRACE_S = 2.0
"""How long a file may stay broken or missing after later ones have come: writers can work in parallel."""
_LONGEST_SKIP = 100  # between the numbers of two files: time stamps differ by more
_TIFF_NAME = re.compile(r"[^.].*\.tiff?", re.IGNORECASE)


class LastingError(InputError):
    """A fault of a growing source that no later look can mend."""


class GrowingFolder:
    """Files in natural order. A broken one costs one frame, and the others keep their positions.

    `others` are the files that the options name, such as a dark frame, which may lie among the frames.
    """

    def __init__(self, folder: Path, others: Taken) -> None:
        self._others = others
        self._folder, self._seen, self._waiting = folder, set[str](), deque[str]()
        self._done, self._pages_taken = "", 0
        self._stuck_since: float | None = None
        self._has_stacks = False
        self.taken = 0

    @property
    def announced(self) -> int:
        """How many frames the writer has begun, at the least."""
        return self.taken + len(self._waiting) - bool(self._pages_taken)

    def has_begun(self) -> bool:
        self._look()
        return bool(self._waiting)

    def contents(self) -> Contents:
        """One frame, from the first file that can be read."""
        for name in self._waiting:
            try:
                first = read_contents(self._folder / name).frames.read(0, 1)
                return Contents("TIFF folder", ArrayFrames(first))
            except InputError as error:
                problem = error
        raise problem

    def frames(self, most: int, is_over: bool) -> list[np.ndarray | None]:
        """Up to `most` further (H, W) frames, which then count as `taken`. None stands for a lost one."""
        if len(self._waiting) < 2 or self._stuck_since:
            self._look()
        if not self._waiting:
            return []
        name, is_last = self._waiting[0], len(self._waiting) == 1
        if not self._pages_taken and _skips_a_number(self._done, name):
            if self._is_worth_waiting(is_over):
                return []
            log.warning(
                "%s follows %s: frames take the positions in the order that they come", name, self._done
            )
        frames: list[np.ndarray | None]
        try:
            stack = read_contents(self._folder / name).frames
            frames = list(stack.read(self._pages_taken, self._pages_taken + min(most, stack.block_frames())))
            is_used_up = self._pages_taken + len(frames) >= len(stack)
            self._has_stacks |= len(stack) > 1
        except InputError as error:
            if is_last or self._is_worth_waiting(is_over):
                return []
            if self._has_stacks:
                raise LastingError(f"{error}: there is no telling how many positions to skip") from error
            log.warning("%s", error)
            frames, is_used_up = [None], True
        self._stuck_since, self._pages_taken = None, self._pages_taken + len(frames)
        self.taken += len(frames)
        if is_used_up and not is_last:  # the last may yet get more pages
            self._done, self._pages_taken = self._waiting.popleft(), 0
            return frames or self.frames(most, is_over)
        return frames

    def _is_worth_waiting(self, is_over: bool) -> bool:
        self._stuck_since = self._stuck_since or time.monotonic()
        return not is_over and time.monotonic() < self._stuck_since + GRACE_S

    def _look(self) -> None:
        """Put the files that have come since the last look in line."""
        files = [path for path in self._folder.iterdir() if _TIFF_NAME.fullmatch(path.name)]
        new = {path.name for path in without_taken(files, self._others)} - self._seen
        self._seen |= new
        begun = self._waiting[0] if self._pages_taken else self._done
        for name in new:
            if natural_key(name) < natural_key(begun):
                raise LastingError(f"{name} came after {begun} had been given its position")
        self._waiting = deque(sorted([*self._waiting, *new], key=natural_key))


def _skips_a_number(before: str, name: str) -> bool:
    """Whether two names differ only in their last number, and leave out a few."""
    a, b = natural_key(before), natural_key(name)
    return len(a) == len(b) > 2 and a[:-2] == b[:-2] and 1 < b[-2] - a[-2] < _LONGEST_SKIP
