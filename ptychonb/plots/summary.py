"""The summary picture of a result. It ends every run, so it does without Matplotlib, which loads slowly."""

import math
import textwrap
from dataclasses import replace

import numpy as np

from ..errors import printable
from ..files import PathLike
from ..metrics.images import WELL_LIT, lit_thumbnail
from ..result import Result
from ..units import format_length
from .canvas import INK, Box, Canvas
from .fitted import ROW_PX, draw_fitted, fitted_panels

_SIZE_PX = (1640, 800)
_PANEL_PX = 600
_MOST_MODES = 6
_SLICES_PX, _MOST_SLICES = 480, 24
_HEADING = 17
_VERDICT_COLOURS = {"good": "#2e8b57", "doubtful": "#e69f00", "poor": "#c0392b"}


def draw_summary(result: Result, path: PathLike, title: str = "") -> None:
    """Write a PNG of the lit region's phase and amplitude, the probe and the misfit."""
    panels = fitted_panels(result)
    bottom = _SIZE_PX[1] + ROW_PX * bool(panels)
    canvas = Canvas((_SIZE_PX[0], bottom + _SLICES_PX * (result.slices is not None)))
    draw_fitted(canvas, panels, _SIZE_PX[1])
    obj, light, shape = lit_thumbnail(result, _PANEL_PX)
    pixel = " x ".join(dict.fromkeys(map(_length, result.pixel_size_m)))
    facts = f"{len(result.positions_px)} frames, {shape[0]} x {shape[1]} lit pixels of {pixel}"
    canvas.text(24, 24, f"{printable(title)}:  {facts}" if title else facts, size=18)

    if result.verdict:
        _draw_verdict(canvas, result.verdict["image"], result.verdict["reasons"])

    size_m = result.pixel_size_m * shape
    well_lit = light >= WELL_LIT * _quantiles(light, 0.95)[0]
    phase = np.angle(obj) if result.slices is None else _draw_slices(canvas, result, well_lit, size_m, bottom)
    for left, name, image in ((24, "Phase (rad)", phase), (648, "Amplitude", np.abs(obj))):
        canvas.text(left, 60, name, _HEADING)
        low, high = _limits(image[well_lit])
        box = _fitted(left, 76, _PANEL_PX, size_m)
        canvas.image(box, (image - low) / (high - low))
        _scale_bar(canvas, box, size_m[1])
        _key(canvas, (left + 150, 698, 300, 12), np.linspace(0, 1, 300), *_distinct([low, high], 3))
    _draw_probe(canvas, result)
    _draw_misfit(canvas, result.misfit)
    canvas.save(path)


def complex_colours(field: np.ndarray) -> np.ndarray:
    """RGB, with hue for phase and lightness for amplitude."""
    amplitude = np.abs(field)
    lightness = np.minimum(amplitude / (_quantiles(amplitude, 0.999)[0] or amplitude.max() or 1), 1)
    hue = 0.6 + 0.4 * np.cos(np.angle(field)[..., None] - 2 * np.pi / 3 * np.arange(3, dtype=np.float32))
    return np.clip(hue * lightness[..., None], 0, 1)


def _draw_verdict(canvas: Canvas, image: str, reasons: list[str]) -> None:
    canvas.fill((24, 736, 12, 52), _VERDICT_COLOURS.get(image, INK))
    lines = textwrap.wrap(printable(" ".join([f"The image is {image}.", *reasons])), 185, max_lines=3)
    for k, line in enumerate(lines):
        canvas.text(46, 762 + 19 * (k - (len(lines) - 1) / 2), line, 15)


def _draw_slices(
    canvas: Canvas, result: Result, well_lit: np.ndarray, size_m: np.ndarray, top: int
) -> np.ndarray:
    """Their phases side by side, and a section.

    Gives the sum, which wraps far later than the product's phase.
    """
    assert result.slices is not None and result.slice_spacing_m
    phases = np.array(
        [np.angle(lit_thumbnail(replace(result, object=each), _PANEL_PX)[0]) for each in result.slices]
    )
    low, high = _limits(phases[:, well_lit])
    greys, count = (phases - low) / (high - low), len(phases)
    shown = np.linspace(0, count - 1, min(count, _MOST_SLICES)).round().astype(int)
    name = f"{count} slices" if count == len(shown) else f"{len(shown)} of {count} slices"
    canvas.text(24, top + 12, f"Phase of {name} (rad), by depth", _HEADING)
    width, height = 1232, _SLICES_PX - 80
    pitch = max(min(height // rows, width // math.ceil(len(shown) / rows)) for rows in (1, 2, 3))
    for k, depth in enumerate(shown):
        row, col = divmod(k, width // pitch)
        canvas.image(
            box := _fitted(24 + col * pitch, top + 30 + row * pitch, pitch - 4, size_m), greys[depth]
        )
        canvas.tag(box[0] + 4, box[1] + 12, _length(depth * result.slice_spacing_m) if depth else "entrance")
    _key(canvas, (174, top + height + 46, 300, 12), np.linspace(0, 1, 300), *_distinct([low, high], 3))

    row = int((phases.var(axis=0) * well_lit).sum(axis=1).argmax())  # where the slices differ most
    canvas.text(1280, top + 12, f"Section {_length(row / len(well_lit) * size_m[0])} from the top", _HEADING)
    canvas.image(box := (1280, top + 30, 336, height), greys[:, row].repeat(-(-height // count), axis=0))
    canvas.tag(box[0] + 4, box[1] + 12, "entrance")
    canvas.text(
        1280, top + height + 52, f"{_length(size_m[1])} wide, {_length(count * result.slice_spacing_m)} deep"
    )
    return phases.sum(axis=0)


def _draw_probe(canvas: Canvas, result: Result) -> None:
    is_pupil, modes = result.geometry.propagation == "fourier", result.probe[:_MOST_MODES]
    name = "Pupil" if is_pupil else "Probe"
    if len(result.probe) > len(modes):
        name += f": {len(modes)} of {len(result.probe)} modes"
    canvas.text(1280, 60, name, _HEADING)
    # A pupil's pitch is the inverse of the field of view.
    size = 1 / result.pixel_size_m if is_pupil else result.pixel_size_m * modes.shape[1:]
    across = math.ceil(math.sqrt(len(modes)))
    pitch = 340 // across
    for k, (mode, power) in enumerate(zip(modes, result.mode_powers, strict=False)):
        box = _fitted(1280 + k % across * pitch, 76 + k // across * pitch, pitch - 4, size)
        canvas.image(box, complex_colours(mode))
        if len(modes) > 1:
            canvas.tag(box[0] + 4, box[1] + 12, f"{power:.1%}")
        if k == 0 and not is_pupil:
            _scale_bar(canvas, box, size[1])
    wheel = complex_colours(np.exp(1j * np.linspace(-np.pi, np.pi, 160)))
    _key(canvas, (1368, 422, 160, 12), wheel, "\N{MINUS SIGN}π", "π")


def _draw_misfit(canvas: Canvas, misfit: np.ndarray) -> None:
    if not (shown := np.isfinite(misfit) & (misfit > 0)).any():
        return
    canvas.text(1280, 470, f"Misfit {misfit[-1]:.4g} at pass {len(misfit)}", _HEADING)
    left, top, width, height = 1336, 492, 280, 184
    passes, logs = np.flatnonzero(shown) + 1, np.log10(misfit[shown])
    margin = max(0.06 * np.ptp(logs), 0.02)
    low, high = logs.min() - margin, logs.max() + margin

    def x(number: np.ndarray) -> np.ndarray:
        return left + width * number / max(1.04 * len(misfit), len(misfit) + 0.5)

    def y(log: np.ndarray) -> np.ndarray:
        return top + height * (high - log) / (high - low)

    levels = _log_ticks(low, high)
    for row, label in zip(np.round(y(np.log10(levels))), _distinct(levels.tolist(), 3), strict=True):
        canvas.fill((left, int(row), width, 1), "#e5e5e5")
        canvas.text(left - 7, row, label, 13, "rm")
    numbers = np.arange(0, len(misfit) + 1, int(_round_below(max(len(misfit) / 2.4, 1))))
    for column, number in zip(np.round(x(numbers)), numbers, strict=True):
        canvas.fill((int(column), top + height, 1, 5), INK)
        canvas.text(column, top + height + 14, str(number), 13, "mm")
    canvas.fill((left, top, 1, height), INK)
    canvas.fill((left, top + height, width, 1), INK)
    canvas.text(left + width / 2, top + height + 34, "pass", anchor="mm")
    canvas.curve(np.c_[x(passes), y(logs)], "#1f6fb2")


def _log_ticks(low: float, high: float) -> np.ndarray:
    """A few round numbers whose logarithms lie between these."""
    if high - low > 2:
        return 10.0 ** np.arange(math.ceil(low), high, 1 + (high - low) // 6)
    if high - low > 0.8:
        ticks = np.outer(10.0 ** np.arange(math.floor(low), high), (1, 2, 5)).ravel()
    else:
        step = _round_below((10**high - 10**low) / 2.5)
        ticks = step * np.arange(1, 10**high / step)
    return ticks[(ticks >= 10**low) & (ticks <= 10**high)]


def _limits(values: np.ndarray) -> tuple[float, float]:
    """Grey limits that stray pixels do not set, and that do not blow up the rounding in a flat image."""
    low, high = _quantiles(values, 0.003, 0.997)
    margin = max(0.04 * (high - low), 1e-5 * max(abs(high), 0.1))
    return low - margin if low < 0 else max(low - margin, 0), high + margin


def _quantiles(values: np.ndarray, *shares: float) -> list[float]:
    """Faster than NumPy's own, which interpolates and loads masked arrays to do so."""
    ordered = np.sort(values, axis=None)
    return [float(ordered[round(share * (len(ordered) - 1))]) for share in shares]


def _distinct(values: list[float], digits: int) -> list[str]:
    """Labels with at least these digits, and as many as it takes to tell them apart."""
    labels = [f"{value:.{digits}g}" for value in values]
    return labels if len(set(labels)) == len(labels) or digits > 8 else _distinct(values, digits + 1)


def _fitted(left: int, top: int, side_px: int, size: np.ndarray) -> Box:
    """The middle of a square, in the proportions of a physical height and width."""
    height, width = (max(round(side_px * extent / size.max()), 1) for extent in size)
    return left + (side_px - width) // 2, top + (side_px - height) // 2, width, height


def _key(canvas: Canvas, box: Box, colours: np.ndarray, low: str, high: str) -> None:
    left, top, width, height = box
    canvas.image(box, colours[None])
    canvas.text(left - 8, top + height / 2, low, anchor="rm")
    canvas.text(left + width + 8, top + height / 2, high)


def _scale_bar(canvas: Canvas, box: Box, width_m: float) -> None:
    left, top, width, height = box
    length_m = _round_below(0.3 * width_m)
    length, inset = max(round(width * length_m / width_m), 1), max(min(width, height) // 30, 4)
    x, y = left + inset, top + height + (-inset - 5 if height > 60 else 30)  # below an image too thin for it
    canvas.fill((x - 2, y - 2, length + 4, 9), "black")
    canvas.fill((x, y, length, 5), "white")
    canvas.tag(x - 2, y - 14, _length(length_m))


def _round_below(value: float) -> float:
    """The largest of 1, 2 or 5 times a power of ten that does not exceed the value."""
    decade = 10.0 ** math.floor(math.log10(value))
    return max(k * decade for k in (1, 2, 5) if k == 1 or k * decade <= value)


def _length(length_m: float) -> str:
    return format_length(length_m).replace("um", "µm")
