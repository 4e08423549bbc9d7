"""The summary picture of a result.

It ends every run, so it avoids what is slow in Matplotlib: pyplot, automatic layout and mathematical text.
"""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .errors import printable
from .files import PathLike, replacing
from .metrics import WELL_LIT, lit_object
from .result import Result
from .units import format_length

Box = tuple[float, float, float, float]
"""Left, bottom, width and height, in pixels of the picture."""

_SIZE_PX = (1640, 740)
_DPI = 100
_PANEL_PX = 600
_MOST_MODES = 6
_INK = "#30343b"


def draw_summary(result: Result, path: PathLike, title: str = "") -> None:
    """Write a PNG of the lit region's phase and amplitude, the probe and the misfit."""
    figure = Figure(figsize=(_SIZE_PX[0] / _DPI, _SIZE_PX[1] / _DPI), dpi=_DPI)
    obj, light = lit_object(result)
    pixel = " x ".join(dict.fromkeys(map(format_length, result.pixel_size_m)))
    facts = f"{len(result.positions_px)} frames, {obj.shape[0]} x {obj.shape[1]} lit pixels of {pixel}"
    _label(figure, 24, 710, f"{printable(title)}:  {facts}" if title else facts, size=13)

    size_m = result.pixel_size_m * obj.shape
    obj, light = _shrunk(obj), _shrunk(light)
    well_lit = light >= WELL_LIT * np.percentile(light, 95)
    for left, name, image in ((24, "Phase (rad)", np.angle(obj)), (648, "Amplitude", np.abs(obj))):
        _label(figure, left, 674, name)
        low, high = _limits(image[well_lit])
        grey = np.clip((image - low) / (high - low), 0, 1)
        _scale_bar(_show(figure, (left, 64, _PANEL_PX, _PANEL_PX), grey, size_m), size_m)
        _key(figure, (left + 150, 30, 300, 12), np.linspace(0, 1, 256)[None], f"{low:.3g}", f"{high:.3g}")
    _draw_probe(figure, result)
    _draw_misfit(figure, result.misfit)
    with replacing(path) as scratch:
        FigureCanvasAgg(figure).print_png(scratch, pil_kwargs={"compress_level": 2})


def complex_colours(field: np.ndarray) -> np.ndarray:
    """RGB, with hue for phase and lightness for amplitude."""
    amplitude = np.abs(field)
    lightness = np.minimum(amplitude / (np.percentile(amplitude, 99.9) or amplitude.max() or 1), 1)
    hue = 0.6 + 0.4 * np.cos(np.angle(field)[..., None] - 2 * np.pi / 3 * np.arange(3))
    return np.clip(hue * lightness[..., None], 0, 1)


def _draw_probe(figure: Figure, result: Result) -> None:
    is_pupil, modes = result.geometry.propagation == "fourier", result.probe[:_MOST_MODES]
    name = "Pupil" if is_pupil else "Probe"
    if len(result.probe) > len(modes):
        name += f": {len(modes)} of {len(result.probe)} modes"
    _label(figure, 1280, 674, name)
    # A pupil's pitch is the inverse of the field of view.
    size = 1 / result.pixel_size_m if is_pupil else result.pixel_size_m * modes.shape[1:]
    across = math.ceil(math.sqrt(len(modes)))
    pitch = 340 / across
    for k, (mode, power) in enumerate(zip(modes, result.mode_powers, strict=False)):
        box = (1280 + k % across * pitch, 668 - (k // across + 1) * pitch, pitch - 4, pitch - 4)
        axes = _show(figure, box, _shrunk(complex_colours(mode)), size)
        if len(modes) > 1:
            axes.text(0.04, 0.96, f"{power:.1%}", color="white", va="top", transform=axes.transAxes)
        if k == 0 and not is_pupil:
            _scale_bar(axes, size)
    wheel = complex_colours(np.exp(1j * np.linspace(-np.pi, np.pi, 128))[None])
    _key(figure, (1368, 306, 160, 12), wheel, "\N{MINUS SIGN}π", "π")


def _draw_misfit(figure: Figure, misfit: np.ndarray) -> None:
    if not (shown := np.isfinite(misfit) & (misfit > 0)).any():
        return
    _label(figure, 1280, 262, f"Misfit {misfit[-1]:.4g} at pass {len(misfit)}")
    axes = _axes(figure, (1330, 64, 286, 184))
    logs = np.log10(misfit[shown])  # a logarithmic axis would label itself in mathematical text
    axes.plot(np.flatnonzero(shown) + 1, logs, color="#1f6fb2", marker="o", markersize=4, markevery=[-1])
    low, high = axes.get_ylim()
    if high - low > 2:
        ticks = 10.0 ** np.arange(math.ceil(low), high, 1 + (high - low) // 5)
    else:
        ticks = np.array([float(f"{x:.{1 if high - low > 0.7 else 3}g}") for x in np.logspace(low, high, 4)])
    axes.set_yticks(np.log10(ticks), [f"{tick:g}" for tick in ticks])
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    axes.tick_params(colors=_INK, labelsize=9)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="0.9")
    _label(figure, 1458, 24, "pass", size=10)


def _limits(values: np.ndarray) -> tuple[float, float]:
    """Grey limits that stray pixels do not set, and that do not blow up the rounding in a flat image."""
    low, high = np.percentile(values, (0.3, 99.7))
    margin = max(0.04 * (high - low), 1e-5 * max(abs(high), 0.1))
    return low - margin if low < 0 else max(low - margin, 0), high + margin


def _shrunk(image: np.ndarray) -> np.ndarray:
    """Block means, of an image with far more pixels than a panel."""
    for _ in range(2):
        if (step := len(image) // _PANEL_PX) > 1:
            image = image[: len(image) // step * step].reshape(-1, step, *image.shape[1:]).mean(axis=1)
        image = image.swapaxes(0, 1)
    return image


def _axes(figure: Figure, box: Box) -> Axes:
    (left, bottom, width, height), (across, up) = box, _SIZE_PX
    return figure.add_axes((left / across, bottom / up, width / across, height / up))


def _label(figure: Figure, x_px: float, y_px: float, text: str, size: int = 12, align: str = "left") -> None:
    figure.text(
        x_px / _SIZE_PX[0], y_px / _SIZE_PX[1], text, size=size, color=_INK, ha=align, parse_math=False
    )


def _show(figure: Figure, box: Box, image: np.ndarray, size: np.ndarray) -> Axes:
    """An image of values from 0 to 1, in the proportions of its physical height and width."""
    axes = _axes(figure, box)
    axes.imshow(image, cmap="gray", vmin=0, vmax=1, aspect=size[0] / size[1], extent=(0, 1, 0, 1))
    axes.set_axis_off()
    axes.set_title("", y=1)  # or Matplotlib measures every tick to place it
    return axes


def _key(figure: Figure, box: Box, colours: np.ndarray, low: str, high: str) -> None:
    left, bottom, width, height = box
    _show(figure, box, colours, np.array([height, width]))
    _label(figure, left - 8, bottom + 1, low, size=10, align="right")
    _label(figure, left + width + 8, bottom + 1, high, size=10)


def _scale_bar(axes: Axes, size_m: np.ndarray) -> None:
    most_m = 0.3 * size_m[1]
    decade_m = 10.0 ** math.floor(math.log10(most_m))
    length_m = max(k * decade_m for k in (1, 2, 5) if k == 1 or k * decade_m <= most_m)
    ends = (0.04, 0.04 + length_m / size_m[1])
    for colour, width, cap in (("black", 6, "projecting"), ("white", 3.5, "butt")):  # shows on any ground
        axes.plot(ends, (0.04, 0.04), color=colour, lw=width, solid_capstyle=cap, scalex=False, scaley=False)
    axes.annotate(
        format_length(length_m).replace("um", "µm"),
        (ends[0], 0.04),
        xytext=(0, 9),
        textcoords="offset points",
        color="white",
        bbox={"facecolor": "black", "alpha": 0.65, "linewidth": 0, "pad": 2},
    )
