"""Matplotlib figures that are quick to make.

They do without pyplot, layout engines and mathematical text, each of which costs more than the drawing.
So panels are placed in pixels, from the top left corner.
"""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import matplotlib
import matplotlib.style  # or `rcdefaults` would import it, when a command is waiting
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ..files import PathLike, replacing

Box = tuple[float, float, float, float]
"""Left, top, width and height, in pixels."""
Target = PathLike | io.BytesIO

BLUE, RED, INK = "#1f6fb2", "#d55e00", "#30343b"
HEADING = 17

_DPI = 72  # a point is then a pixel
_STYLE = {
    "font.size": 14,
    "text.color": INK,
    "text.parse_math": False,  # titles hold the names of files
    "axes.edgecolor": INK,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": HEADING,
    "axes.titlepad": 10,
    "axes.titley": 1.0,  # or every tick is measured, to keep the title clear of them
    "grid.color": "0.9",
    "legend.frameon": False,
    "lines.linewidth": 2,
}


@contextmanager
def drawing(size_px: tuple[int, int], target: Target) -> Iterator[Figure]:
    """A figure that is written as a PNG when the block ends. The user's own style does not apply."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # it shows as a box, which says as much
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE)  # type: ignore[arg-type]
        canvas = FigureCanvasAgg(Figure((size_px[0] / _DPI, size_px[1] / _DPI), _DPI))
        yield canvas.figure
        if isinstance(target, io.BytesIO):
            canvas.print_png(target)
        else:
            with replacing(target) as scratch:
                canvas.print_png(scratch, pil_kwargs={"compress_level": 1})


def add_axes(figure: Figure, box: Box) -> Axes:
    (left, top, width, height), (across, down) = box, figure.bbox.size
    return figure.add_axes((left / across, 1 - (top + height) / down, width / across, height / down))


def add_text(figure: Figure, left: float, middle: float, text: str, size: int = HEADING) -> None:
    across, down = figure.bbox.size
    figure.text(left / across, 1 - middle / down, text, size=size, va="center")
