"""A row of panels for what was fitted frame by frame, each along the scan."""

from typing import NamedTuple

import numpy as np

from ..result import Result
from .canvas import INK, Canvas

ROW_PX = 230
_PANEL_PX = (450, 150)
_COLOURS = ("#1f6fb2", "#d55e00")
_MOST_POINTS = 2000


class Panel(NamedTuple):
    title: str
    curves: np.ndarray
    """(1 or 2, N)."""


def fitted_panels(result: Result) -> list[Panel]:
    panels, shifts_px = [], result.positions_px - result.initial_positions_px
    if shifts_px.any():
        panels.append(Panel("Position shifts (px): rows blue, columns red", shifts_px.T))
    if result.frame_scale is not None:
        panels.append(Panel("Frame intensities", result.frame_scale[None]))
    if result.probe_tilts_px is not None:
        panels.append(Panel("The beam's direction (px): rows blue, columns red", result.probe_tilts_px.T))
    return panels


def draw_fitted(canvas: Canvas, panels: list[Panel], top: int) -> None:
    (width, height), top = _PANEL_PX, top + 34
    for k, (title, curves) in enumerate(panels):
        left, count = 84 + k * (width + 90), curves.shape[1]
        frames = np.arange(0, count, -(-count // _MOST_POINTS))
        shown = np.nan_to_num(curves[:, frames], posinf=0, neginf=0)
        low, high = shown.min() - 1e-6, shown.max() + 1e-6
        canvas.text(left, top - 18, title, 17)
        canvas.fill((left, top, 1, height), INK)
        canvas.fill((left, top + height, width, 1), INK)
        for y, value in ((top, high), (top + height, low)):
            canvas.text(left - 7, y, f"{value:.3g}", 13, "rm")
        for x, label in ((left, "0"), (left + width / 2, "frame"), (left + width, str(count - 1))):
            canvas.text(x, top + height + 14, label, 13, "mm")
        for curve, colour in zip(shown, _COLOURS, strict=False):
            points = np.c_[
                left + width * frames / max(count - 1, 1), top + height * (high - curve) / (high - low)
            ]
            canvas.curve(points, colour)
