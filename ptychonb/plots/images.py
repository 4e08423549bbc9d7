"""Panels that show an image, with its scale bar and its key."""

import math

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from ..units import format_length
from .figure import Box, add_axes

Limits = tuple[float, float]

_GREYS = colormaps["gray"].with_extremes(bad="#dbe5f0")  # no grey, so that it is not taken for a value


def show_image(axes: Axes, image: np.ndarray, limits: Limits = (0, 1)) -> None:
    """Fill the axes with greys or RGB. NaN is pale blue. Pixels stay sharp unless they must shrink."""
    axes.set_axis_off()
    shrinks = image.shape[1] > axes.bbox.width
    axes.imshow(
        image,
        _GREYS,
        vmin=limits[0],
        vmax=limits[1],
        aspect="auto",
        interpolation="hanning" if shrinks else "nearest",
        interpolation_stage="data",
    )


def square_panel(figure: Figure, left: float, top: float, side_px: float, size: np.ndarray) -> Axes:
    """Axes in the middle of a square, in the proportions of `size`, a physical height and width."""
    height, width = (max(round(side_px * extent / size.max()), 1) for extent in size)
    return add_axes(figure, (left + (side_px - width) // 2, top + (side_px - height) // 2, width, height))


def add_key(figure: Figure, box: Box, colours: np.ndarray, limits: Limits) -> Axes:
    """Add a colour key: a strip of greys or RGB over an axis that spans `limits`."""
    axes = add_axes(figure, box)
    extent = (*limits, 0, 1)
    axes.imshow(colours[None], "gray", extent=extent, aspect="auto", interpolation="nearest")
    axes.yaxis.set_visible(False)
    axes.set_frame_on(False)
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.xaxis.set_major_formatter(lambda value, _: f"{round(value, 12):g}".replace("-", "\N{MINUS SIGN}"))
    return axes


def add_tag(axes: Axes, text: str, corner: tuple[int, int] = (0, 1), offset_px: Limits = (7, -20)) -> None:
    """Write text on a dark patch, so that it shows on any image."""
    ground = {"facecolor": "#000000a6", "linewidth": 0, "pad": 3}
    axes.annotate(text, corner, offset_px, "axes fraction", "offset pixels", color="white", bbox=ground)


def add_scale_bar(axes: Axes, width_m: float) -> None:
    decade = 10.0 ** math.floor(math.log10(0.3 * width_m))
    length_m = max(k * decade for k in (1, 2, 5) if k == 1 or k * decade <= 0.3 * width_m)
    width, height = axes.bbox.size
    inset = max(min(width, height) // 30, 4)
    rise = inset if height > 60 else -36  # below an image too thin for it
    bar = Rectangle((inset / width, rise / height), length_m / width_m, 6 / height, fc="white", ec="black")
    axes.add_artist(bar).set(transform=axes.transAxes, clip_on=False)
    add_tag(axes, length_label(length_m), (0, 0), (inset + 3, rise + 15))


def complex_colours(field: np.ndarray) -> np.ndarray:
    """RGB, with hue for phase and lightness for amplitude."""
    amplitude = np.abs(field)
    lightness = np.minimum(amplitude / (quantiles(amplitude, 0.999)[0] or amplitude.max() or 1), 1)
    hue = 0.6 + 0.4 * np.cos(np.angle(field)[..., None] - 2 * np.pi / 3 * np.arange(3, dtype=np.float32))
    return np.clip(hue * lightness[..., None], 0, 1)


def grey_limits(values: np.ndarray) -> Limits:
    """The values of black and white. Outliers do not set them, nor does the rounding in a flat image."""
    low, high = quantiles(np.nan_to_num(values, posinf=0, neginf=0), 0.003, 0.997)
    margin = max(0.04 * (high - low), 1e-4 * max(abs(high), 0.1))
    return low - margin if low < 0 else max(low - margin, 0), high + margin


def quantiles(values: np.ndarray, *shares: float) -> list[float]:
    """These quantiles of the values, by the nearest ranks, which is faster than `np.quantile`."""
    ordered = np.sort(values, axis=None)
    return [float(ordered[round(share * (len(ordered) - 1))]) for share in shares]


def length_label(length_m: float) -> str:
    return format_length(length_m).replace("um", "µm")
