"""Panels of curves: the misfit of each pass, and what was fitted frame by frame."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from ..result import Result
from .figure import BLUE, RED, add_axes

ROW_PX = 230
_MOST_POINTS = 2000


def draw_misfit(axes: Axes, misfit: np.ndarray) -> None:
    if not (shown := np.isfinite(misfit) & (misfit > 0)).any():
        axes.set_axis_off()
        return
    axes.set_title(f"Misfit {misfit[-1]:.4g} at pass {len(misfit)}")
    decades = np.ptp(np.log10(misfit[shown]))
    margin = 10 ** max(0.06 * decades, 0.02)
    axes.set(yscale="log", ylim=(misfit[shown].min() / margin, misfit[shown].max() * margin))
    axes.set(xlim=(0, max(1.04 * len(misfit), len(misfit) + 0.5)), xlabel="pass")
    axes.plot(np.flatnonzero(shown) + 1, misfit[shown], "o-", color=BLUE, markevery=[-1])
    ticks = LogLocator(subs=(1,) if decades > 2 else (1, 2, 5), numticks=8)
    axes.yaxis.set_major_locator(ticks if decades > 0.8 else MaxNLocator(4))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter("{x:.3g}")
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], integer=True))
    axes.grid(axis="y")


def fitted_curves(result: Result) -> dict[str, np.ndarray]:
    """What the run fitted frame by frame, by title: each is (N,), or (N, 2) for rows and columns."""
    shifts_px = result.positions_px - result.initial_positions_px
    curves = {
        "Position shifts (px)": shifts_px if shifts_px.any() else None,
        "Frame intensities": result.frame_scale,
        "The beam's direction (px)": result.probe_tilts_px,
    }
    return {title: values for title, values in curves.items() if values is not None}


def draw_fitted(figure: Figure, curves: dict[str, np.ndarray], top: int) -> None:
    for k, (title, values) in enumerate(curves.items()):
        axes = add_axes(figure, (84 + 540 * k, top + 34, 450, 145))
        axes.set(title=title, xlabel="frame", xmargin=0, prop_cycle=cycler(color=[BLUE, RED]))
        axes.locator_params(nbins=4)
        frames = np.arange(0, len(values), -(-len(values) // _MOST_POINTS))
        if len(lines := axes.plot(frames, values[frames], linewidth=1.5)) == 2:
            names = ["row", "column"]
            axes.legend(lines, names, loc=(0.54, 1.02), ncols=2, handlelength=1, columnspacing=1)
