"""Make the pictures of the tutorial and of docs/faults.md, and quote the verdicts on that page."""

import contextlib
import re
import tempfile
import textwrap
from pathlib import Path

import numpy as np
from examples import run_examples
from faults import FAULTS, Fault
from PIL import Image

from ptychonb.metrics.images import is_lit, lit_object
from ptychonb.plots.figure import add_text, drawing
from ptychonb.plots.images import grey_limits, show_image, square_panel
from ptychonb.run.remedies import as_flag

DOCS = Path(__file__).resolve().parents[1] / "docs"


def shrink(source: Path, target: Path, is_grey: bool = False) -> None:
    """With the compression that a run has no time for."""
    target.parent.mkdir(exist_ok=True)
    picture = Image.open(source).convert("RGB")
    (picture.quantize(64, Image.Quantize.MAXCOVERAGE) if is_grey else picture).save(target, optimize=True)


def tutorial() -> None:
    run_examples(page := DOCS / "tutorial.md")
    for name in re.findall(r"figures/tutorial/(\w+\.png)", page.read_text("utf-8")):
        shrink(Path(name), DOCS / "figures" / "tutorial" / name)


def draw_fault(name: str, fault: Fault) -> str:
    """Gives the verdict of the default run."""
    plain, cured = fault.results()
    cure = " ".join(as_flag(*option) for option in fault.cure.items()) or "Measured again"
    with drawing((700, 360), picture := Path(f"{name}.png")) as figure:
        for left, heading, result in ((10, "Default run", plain), (360, cure, cured)):
            obj, light = lit_object(result)
            add_text(figure, left, 16, f"{heading}: {result.verdict['image']}", 15)
            axes = square_panel(figure, left, 34, 320, np.array(obj.shape))
            limits = grey_limits(fault.shown(obj)[is_lit(light, 0.4)])
            show_image(axes, np.where(is_lit(light), fault.shown(obj), np.nan), limits)
    shrink(picture, DOCS / "figures" / "faults" / picture.name, is_grey=True)
    return " ".join([f"The image is {plain.verdict['image']}.", *plain.verdict["reasons"]])


def faults() -> None:
    text = (page := DOCS / "faults.md").read_text("utf-8")
    for name, fault in FAULTS.items():
        verdict = textwrap.fill(draw_fault(name, fault), 116, break_on_hyphens=False)
        quote = textwrap.indent(verdict, "> ")
        text = re.sub(rf"(faults/{name}\.png\)\n\n)(>.*\n)+", rf"\1{quote}\n", text)
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        tutorial()
        faults()
