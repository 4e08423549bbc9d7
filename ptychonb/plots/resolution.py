"""The picture of a Fourier ring correlation."""

from matplotlib.figure import Figure

from ..files import PathLike, replacing
from ..metrics.resolution import RingCorrelation
from ..units import UNITS, format_length


def draw_ring_correlation(rings: RingCorrelation, path: PathLike) -> None:
    """Write a PNG of the correlation and its threshold, with the resolution marked."""
    unit = format_length(100 / rings.frequency_per_m[-1]).split()[1]
    unit_m = UNITS["length"][unit]
    frequency = rings.frequency_per_m * unit_m
    figure = Figure(figsize=(8, 4.8), layout="constrained")
    axes = figure.subplots()
    axes.plot(frequency, rings.correlation, color="#1f6fb2", label="between the halves")
    axes.plot(frequency, rings.threshold, "--", color="0.45", label="half-bit threshold")
    if rings.resolution_m and not rings.is_pixel_limited:
        axes.axvline(0.5 * unit_m / rings.resolution_m, color="#c8553d", linewidth=1, label="resolution")
    axes.set(
        xlabel=f"Spatial frequency (cycles per {unit.replace('um', 'µm')})",
        ylabel="Fourier ring correlation",
        xlim=(0, frequency[-1]),
        ylim=(min(rings.correlation.min(), 0) - 0.02, 1.02),
    )
    axes.set_title(str(rings).replace(" um", " µm"), loc="left", size=11)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.92")
    axes.legend(frameon=False)
    with replacing(path) as scratch:
        figure.savefig(scratch, format="png", dpi=130)
