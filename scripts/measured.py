"""The measured scans that the studies run on, from PTYCHONB_DATA."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import ptychonb

DATA = Path(os.environ.get("PTYCHONB_DATA", Path(__file__).parents[2] / "shared" / "data"))

# For each: the file, the keywords of `load`, and those of `reconstruct`.
SCANS: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
    "siemens_star": ("siemens_star.cxi", {}, {"probe": DATA / "siemens_star_probe.npy"}),
    "p25_near_field": ("p25_near_field.cxi", {"near_field": True, "focus_distance": "3.65mm"}, {}),
    "electron_4dstem": (
        "electron_4dstem.h5",
        {
            "voltage": "300kV",
            "angular_pixel": "33.08urad",
            "step": "3.125nm",
            "scan_axes": "x,y",
            "scan_rotation": "-126deg",
        },
        {"defocus": "-13.5um"},
    ),
    "bloodsmear_green": (
        "bloodsmear_green.mat",
        {
            "amplitudes": True,
            "directions": DATA / "bloodsmear_green_directions.csv",
            "wavelength": "532nm",
            "detector_pixel": "1.845um",
            "numerical_aperture": 0.1,
        },
        {"defocus": "10um"},
    ),
}


def in_memory(name: str) -> tuple[ptychonb.Scan, dict[str, Any]]:
    """The scan, and the options that it needs."""
    file, reading, options = SCANS[name]
    scan = ptychonb.load(DATA / file, **reading)
    return replace(scan, frames=scan.frames.read()), options
