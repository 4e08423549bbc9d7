"""A picture of a scan as it was measured."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ..errors import printable
from ..files import PathLike, replacing
from ..scan.inspection import Inspection

_MOST_POINTS = 50_000


def draw_scan(inspection: Inspection, title: str, path: PathLike) -> None:
    """The mean frame, one frame, and each position coloured by its frame's brightness, as PNG."""
    scan, statistics = inspection.scan, inspection.statistics
    figure = Figure(figsize=(13, 4.2), layout="constrained")
    figure.suptitle(printable(title), parse_math=False)
    *image_axes, scan_axes = figure.subplots(1, 3)
    middle = len(scan) // 2
    images = {"mean frame": statistics.mean_frame, f"frame {middle}": scan.frames.read(middle, middle + 1)[0]}
    mask = False if scan.mask is None else scan.mask
    peak = statistics.mean_frame.max()
    norm = LogNorm(max(statistics.mean_frame[statistics.mean_frame > 0].min(), 1e-7 * peak) / 2, peak)
    for axes, (name, image) in zip(image_axes, images.items(), strict=True):
        shown = axes.imshow(np.ma.masked_array(np.maximum(image, norm.vmin or 0), mask), norm=norm)
        axes.set(title=name, xlabel="column", ylabel="row")
    figure.colorbar(shown, ax=image_axes, label="counts")

    some = slice(None, None, len(scan) // _MOST_POINTS + 1)
    rows, cols = (scan.positions_m / scan.pixel_size_m)[some].T
    size = np.clip(20_000 / len(rows), 1, 60)
    dots = scan_axes.scatter(cols, rows, c=statistics.frame_means[some], s=size, linewidths=0)
    scan_axes.set(title="positions", xlabel="column (pixels)", ylabel="row (pixels)")
    scan_axes.set_aspect("equal", adjustable="datalim")
    scan_axes.invert_yaxis()
    figure.colorbar(dots, label="mean counts a pixel")
    with replacing(path) as scratch:
        figure.savefig(scratch, format="png", dpi=110)
