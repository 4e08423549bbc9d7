"""The picture of a Fourier ring correlation."""

from ..files import PathLike
from ..metrics.resolution import RingCorrelation
from ..units import UNITS, format_length
from .figure import BLUE, RED, add_axes, drawing


def draw_ring_correlation(rings: RingCorrelation, path: PathLike) -> None:
    """Write a PNG of the correlation and its threshold, with the resolution marked."""
    unit = format_length(100 / rings.frequency_per_m[-1]).split()[1]
    unit_m = UNITS["length"][unit]
    frequency = rings.frequency_per_m * unit_m
    with drawing((1040, 624), path) as figure:
        axes = add_axes(figure, (80, 50, 930, 510))
        axes.plot(frequency, rings.correlation, color=BLUE, label="between the halves")
        axes.plot(frequency, rings.threshold, "--", color="0.45", label="half-bit threshold")
        if rings.resolution_m and not rings.is_pixel_limited:
            axes.axvline(0.5 * unit_m / rings.resolution_m, color=RED, linewidth=1, label="resolution")
        axes.set(
            title=str(rings).replace(" um", " µm"),
            xlabel=f"Spatial frequency (cycles per {unit.replace('um', 'µm')})",
            ylabel="Fourier ring correlation",
            xlim=(0, frequency[-1]),
            ylim=(min(rings.correlation.min(), 0) - 0.02, 1.02),
        )
        axes.grid()
        axes.legend()
