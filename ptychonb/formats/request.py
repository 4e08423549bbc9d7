"""What a reader is asked for, and which of a file's arrays that means."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError

log = logging.getLogger(__name__)

Shapes = Mapping[str, tuple[int, ...]]
Taken = tuple[tuple[Path, str | None], ...]
"""Files, each with the name of an array in it or None."""

_SHORTEST_AXIS = 4  # a shorter one counts coordinates or a few darks, not a scan's frames or pixels
_MOST_LISTED = 8


@dataclass(frozen=True)
class RawLayout:
    """Of plain binary. `shape` is (H, W), (N, H, W) or (slow, fast, H, W)."""

    shape: tuple[int, ...]
    dtype: np.dtype
    header_bytes: int
    frame_header_bytes: int
    frame_footer_bytes: int


@dataclass(frozen=True)
class Request:
    dataset: str | None = None
    frame_axis: str | None = None
    raw: RawLayout | None = None
    is_image: bool = False
    """Whether one image will do, as for a mask or a file in a folder."""
    image_shape: tuple[int, ...] | None = None
    taken: Taken = ()
    """What other options name, and so is not the frames."""

    def choose(self, path: Path, shapes: Shapes) -> str:
        """The array that was named, or else the only one that fits."""
        ranks = (2, 3) if self.is_image else (3, 4)
        fitting = [key for key, s in shapes.items() if len(s) in ranks and sum(n > 1 for n in s) > 1]
        if self.dataset is not None:
            return named(self.dataset, shapes, fitting)
        if not fitting:
            what = "an image" if self.is_image else "a ptychography scan"
            raise InputError(f"not {what}: no array has {ranks[0]} axes (it holds {listing(shapes)})")
        likely = [key for key in fitting if self._is_likely(path, key, shapes[key])] or fitting
        *others, largest = sorted(likely, key=lambda key: math.prod(shapes[key]))
        if len(shapes[largest]) == 4 and all(len(shapes[key]) == 3 for key in others):  # a raster of frames
            likely = [largest]
        if len(likely) > 1:
            names = listing({key: shapes[key] for key in likely})
            how = "as FILE:NAME" if self.image_shape else "with --dataset"
            raise InputError(f"several arrays could be meant: name one of {names} {how}")
        if len(fitting) > 1:
            log.info("reading %s of %s", likely[0], path.name)
        return likely[0]

    def _is_likely(self, path: Path, name: str, shape: tuple[int, ...]) -> bool:
        if self.image_shape:  # in either order, for MATLAB's are reversed
            return sorted(self.image_shape) in (sorted(shape[:2]), sorted(shape[-2:]))
        if any(other and name in _spellings(other) and path.samefile(file) for file, other in self.taken):
            return False
        return min(sorted(shape)[-3:]) >= _SHORTEST_AXIS


def named(name: str, shapes: Shapes, fitting: list[str]) -> str:
    """The key of `shapes` that the user means by `name`. If none, the error suggests the `fitting` ones."""
    if (key := next((key for key in _spellings(name) if key in shapes), None)) is None:
        names = listing({key: shapes[key] for key in fitting} or shapes)
        raise InputError(f"there is no array {name}: name one of {names}")
    return key


def listing(shapes: Shapes) -> str:
    return ", ".join(f"{key} {shapes[key]}" for key in list(shapes)[:_MOST_LISTED]) or "nothing"


def _spellings(name: str) -> tuple[str, ...]:
    """A MATLAB field is written p.mask."""
    return name, name.strip("/"), name.replace(".", "/")
