"""A picture of a scan as it was measured."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.ticker import NullLocator

from ..errors import printable
from ..scan.inspection import Inspection
from ..scan.scan import masked_pixels
from .figure import Target, add_axes, add_text, drawing

_MOST_POINTS = 50_000


def draw_scan(inspection: Inspection, title: str, path: Target) -> None:
    """The mean frame, one frame, and each position coloured by its frame's brightness, as PNG."""
    scan, statistics = inspection.scan, inspection.statistics
    middle = len(scan) // 2
    images = {"Mean frame": statistics.mean_frame, "Middle frame": scan.frames.read(middle, middle + 1)[0]}
    mask = masked_pixels(scan)
    peak = statistics.mean_frame.max()
    floor = max(statistics.mean_frame[statistics.mean_frame > 0].min(), 1e-7 * peak) / 2
    with drawing((1560, 500), path) as figure:
        add_text(figure, 24, 24, printable(title), 18)
        for left, (name, image) in zip((70, 510), images.items(), strict=True):
            axes = add_axes(figure, (left, 80, 360, 360))
            shown = axes.imshow(np.ma.masked_array(np.maximum(image, floor), mask), norm=LogNorm(floor, peak))
            axes.set(title=name, xlabel="column", ylabel="row")
        key = figure.colorbar(shown, add_axes(figure, (885, 80, 14, 360)), label="counts", format="%g")
        key.ax.yaxis.set_minor_locator(NullLocator())

        some = slice(None, None, len(scan) // _MOST_POINTS + 1)
        rows, cols = (scan.positions_m / scan.pixel_size_m)[some].T
        axes, size = add_axes(figure, (1070, 80, 360, 360)), np.clip(40_000 / len(rows), 2, 120)
        dots = axes.scatter(cols, rows, c=statistics.frame_means[some], s=size, linewidths=0)
        axes.set(title="Positions", xlabel="column (pixels)", ylabel="row (pixels)")
        axes.set_aspect("equal", adjustable="datalim")
        axes.invert_yaxis()
        figure.colorbar(dots, add_axes(figure, (1445, 80, 14, 360)), label="mean counts a pixel")
