"""The summary picture of a result."""

import math
import textwrap
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ..errors import printable
from ..metrics.images import WELL_LIT, is_lit, lit_thumbnail
from ..metrics.unwrapping import unwrapped_phase
from ..result import Result
from .curves import ROW_PX, draw_fitted, draw_misfit, fitted_curves
from .figure import INK, Target, add_axes, add_text, drawing
from .images import (
    add_key,
    add_scale_bar,
    add_tag,
    complex_colours,
    grey_limits,
    length_label,
    quantiles,
    show_image,
    square_panel,
)

_WIDTH_PX, _HEIGHT_PX, _VERDICT_PX, _SLICES_PX = 1640, 740, 60, 490
_PANEL_PX = 600
_MOST_MODES, _MOST_SLICES = 6, 24
_GREYS = np.linspace(0, 1, 256)
_VERDICT_COLOURS = {"good": "#2e8b57", "doubtful": "#e69f00", "poor": "#c0392b"}


def draw_summary(result: Result, path: Target, title: str = "") -> None:
    """Write a PNG of the lit region's phase and amplitude, the probe, the misfit and the verdict."""
    curves = fitted_curves(result)
    curves_top = _HEIGHT_PX + _VERDICT_PX * bool(result.verdict)
    slices_top = curves_top + ROW_PX * bool(curves)
    with drawing((_WIDTH_PX, slices_top + _SLICES_PX * (result.slices is not None)), path) as figure:
        _draw_object(figure, result, title, slices_top)
        _draw_probe(figure, result)
        draw_misfit(add_axes(figure, (1350, 505, 266, 180)), result.misfit)
        draw_fitted(figure, curves, curves_top)
        if result.verdict:
            _draw_verdict(figure, result.verdict["image"], result.verdict["reasons"])


def _draw_object(figure: Figure, result: Result, title: str, slices_top: int) -> None:
    obj, light, shape = lit_thumbnail(result, _PANEL_PX)
    pixel = " x ".join(dict.fromkeys(map(length_label, result.pixel_size_m)))
    facts = f"{len(result.positions_px)} frames, {shape[0]} x {shape[1]} lit pixels of {pixel}"
    add_text(figure, 24, 24, f"{printable(title)}:  {facts}" if title else facts, 18)

    size_m, lit = result.pixel_size_m * shape, is_lit(light)
    well_lit = light >= WELL_LIT * quantiles(light, 0.95)[0]
    if result.slices is None:
        phase = unwrapped_phase(obj, light)
        name = "Phase" if np.array_equal(phase, np.angle(obj), equal_nan=True) else "Phase, unwrapped"
    else:
        slices = (lit_thumbnail(replace(result, object=each), _PANEL_PX)[0] for each in result.slices)
        phases = np.array([unwrapped_phase(each, light) for each in slices])
        _draw_slices(figure, phases, well_lit, size_m, result.slice_spacing_m or 0, slices_top)
        name, phase = "Phase, summed over the slices", phases.sum(axis=0)
    for left, heading, image in ((24, f"{name} (rad)", phase), (648, "Amplitude", np.abs(obj))):
        add_text(figure, left, 60, heading)
        axes, limits = square_panel(figure, left, 76, _PANEL_PX, size_m), grey_limits(image[well_lit])
        show_image(axes, np.where(lit, image, np.nan), limits)
        add_scale_bar(axes, size_m[1])
        add_key(figure, (left + 150, 692, 300, 12), _GREYS, limits)


def _draw_verdict(figure: Figure, image: str, reasons: list[str]) -> None:
    """A coloured bar and up to three lines of text, below the main panels."""
    height = 52
    corner, colour = (24, figure.bbox.height - _HEIGHT_PX - height), _VERDICT_COLOURS.get(image, INK)
    figure.add_artist(Rectangle(corner, 12, height, color=colour, transform=None))
    text = textwrap.fill(printable(" ".join([f"The image is {image}.", *reasons])), 185, max_lines=3)
    add_text(figure, 46, _HEIGHT_PX + height / 2, text, 15)


def _draw_slices(
    figure: Figure, phases: np.ndarray, well_lit: np.ndarray, size_m: np.ndarray, spacing_m: float, top: int
) -> None:
    """The (S, rows, cols) phases side by side, and a section along the beam."""
    limits, count = grey_limits(phases[:, well_lit]), len(phases)
    shown = np.linspace(0, count - 1, min(count, _MOST_SLICES)).round().astype(int)
    name = f"{count} slices" if count == len(shown) else f"{len(shown)} of {count} slices"
    add_text(figure, 24, top + 12, f"Phase of {name} (rad), by depth")
    width, height = 1232, 400
    pitch = max(min(height // rows, width // math.ceil(len(shown) / rows)) for rows in (1, 2, 3))
    for k, depth in enumerate(shown):
        row, col = divmod(k, width // pitch)
        axes = square_panel(figure, 24 + col * pitch, top + 30 + row * pitch, pitch - 4, size_m)
        show_image(axes, phases[depth], limits)
        add_tag(axes, length_label(depth * spacing_m) if depth else "entrance")
    add_key(figure, (174, top + height + 42, 300, 12), _GREYS, limits)

    row = int((phases.var(axis=0) * well_lit).sum(axis=1).argmax())  # where the slices differ most
    add_text(figure, 1280, top + 12, f"Section {length_label(row / len(well_lit) * size_m[0])} from the top")
    axes = add_axes(figure, (1280, top + 30, 336, height))
    show_image(axes, phases[:, row].repeat(-(-height // count), axis=0), limits)
    add_tag(axes, "entrance")
    extent = f"{length_label(size_m[1])} wide, {length_label(count * spacing_m)} deep"
    add_text(figure, 1280, top + height + 52, extent, 14)


def _draw_probe(figure: Figure, result: Result) -> None:
    is_pupil, modes = result.geometry.propagation == "fourier", result.probe[:_MOST_MODES]
    name = "Pupil" if is_pupil else "Probe"
    if len(result.probe) > len(modes):
        name += f": {len(modes)} of {len(result.probe)} modes"
    add_text(figure, 1280, 60, name)
    # A pupil's pitch is the inverse of the field of view.
    size = 1 / result.pixel_size_m if is_pupil else result.pixel_size_m * modes.shape[1:]
    across = math.ceil(math.sqrt(len(modes)))
    pitch = 340 // across
    for k, (mode, power) in enumerate(zip(modes, result.mode_powers, strict=False)):
        axes = square_panel(figure, 1280 + k % across * pitch, 76 + k // across * pitch, pitch - 4, size)
        show_image(axes, (255 * np.nan_to_num(complex_colours(mode))).astype(np.uint8))
        if len(modes) > 1:
            add_tag(axes, f"{power:.1%}")
        if k == 0 and not is_pupil:
            add_scale_bar(axes, size[1])
    wheel = complex_colours(np.exp(1j * np.linspace(-np.pi, np.pi, 160)))
    add_key(figure, (1368, 422, 160, 12), wheel, (-1, 1)).set_xticks([-1, 1], ["\N{MINUS SIGN}π", "π"])
