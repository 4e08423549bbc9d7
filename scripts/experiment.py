"""What the published experiments share: scoring a run against the truth, tables and figures."""

import io
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

import ptychonb
from ptychonb.files import replacing
from ptychonb.metrics.images import WELL_LIT, normalised_error, probe_illumination
from ptychonb.simulation.scans import Simulation


class Truth:
    """A simulation's object, cropped to the box around its well-lit region."""

    def __init__(self, simulation: Simulation) -> None:
        light = probe_illumination(simulation.probe, simulation.positions_px, simulation.object.shape)
        well_lit = light > WELL_LIT * light.max()
        pixels = np.argwhere(well_lit)
        box = tuple(map(slice, pixels.min(axis=0), pixels.max(axis=0) + 1))
        self.object, self.region, self.probe = simulation.object[box], well_lit[box], simulation.probe
        self._corner_px = pixels.min(axis=0) - simulation.positions_px[0]

    def estimates(self, scan: ptychonb.Scan, **keywords: Any) -> Iterator[np.ndarray]:
        """The same box of a reconstruction with the true probe, after each pass."""
        known = {"probe": self.probe, "fix_probe": True, "threads": 1, "memory": "1GB"}
        with ptychonb.Reconstruction(scan, **known, **keywords) as run:
            for result in run:
                corner = np.round(self._corner_px + result.positions_px[0]).astype(int)
                yield result.object[tuple(map(slice, corner, corner + self.object.shape))]

    def error(self, estimate: np.ndarray) -> float:
        return normalised_error(self.object, estimate, self.region)

    def matched(self, estimate: np.ndarray) -> np.ndarray:
        """The estimate times the complex factor that the error allows it."""
        lit = estimate[self.region]
        return estimate * (np.vdot(lit, self.object[self.region]) / np.vdot(lit, lit))


def start_passes(keywords: dict[str, Any]) -> int:
    """The amplitude correction repeats every power iteration, on frames with no object."""
    return keywords.get("power_iterations", 1) * (2 if keywords.get("amplitude_correction") else 1)


def in_memory(scan: ptychonb.Scan) -> ptychonb.Scan:
    """So that frames are not computed again for each run."""
    return ptychonb.Scan(scan.frames.read(), scan.positions_m, scan.geometry)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """In Markdown, to paste into docs/experiments.md."""
    lines = [f"| {' | '.join(cells)} |" for cells in (header, *rows)]
    print(lines[0], "|---" * len(header) + "|", *lines[1:], "", sep="\n", flush=True)


def show(axes: Axes, image: np.ndarray, caption: str = "") -> None:
    """A picture of values from 0 to 1."""
    axes.imshow(image, cmap="gray", vmin=0, vmax=1, interpolation="antialiased")
    axes.set(xticks=[], yticks=[], frame_on=False)
    axes.set_xlabel(caption, labelpad=2)


def save(figure: Figure, path: Path) -> None:
    """As a PNG with a palette, which is a third of the size."""
    figure.savefig(picture := io.BytesIO(), format="png")
    with replacing(path) as scratch:
        Image.open(picture).convert("RGB").quantize(256, Image.Quantize.FASTOCTREE).save(
            scratch, "png", optimize=True
        )
