"""`ptychonb simulate`."""

import argparse
import inspect
import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..files import check_output
from ..formats.probes import load_probe
from ..formats.stacks import reading
from ..geometry import Geometry
from ..simulation.scans import FAR_FIELD, NEAR_FIELD, OBJECTS, PATTERNS, PROBES, simulate
from ..units import quantity

log = logging.getLogger(__name__)

_DEFAULTS = {name: parameter.default for name, parameter in inspect.signature(simulate).parameters.items()}
_LENGTHS = {
    "wavelength": "(default: 0.1nm)",
    "distance": "from the object to the detector (default: 2m, or 0.1m in the near field)",
    "detector_pixel": "(default: 150um, or 1um in the near field)",
    "focus_distance": "from the focus to the object, for a cone beam in the near field",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", metavar="SCAN.cxi", type=Path, required=True, help="the file to write"
    )
    default = " (default: %(default)s)"
    add = parser.add_argument_group("object and probe").add_argument
    add("--object", metavar="NAME|FILE", help=f"{', '.join(OBJECTS)}, an image or a .npy file{default}")
    add("--phase-rad", metavar="X", type=float, help=f"the delay of the thickest part{default}")
    add("--absorption", metavar="X", type=float, help=f"the share of the amplitude that it takes{default}")
    add("--thickness", metavar="LENGTH", help="make the object thick")
    add("--slices", metavar="N", type=int, help="each a quarter turn on from the last (default: 2, if thick)")
    add("--probe", metavar="NAME|FILE", help=f"{', '.join(PROBES)}, a .npy file or a result{default}")
    add("--probe-diameter-px", metavar="X", type=float, help="(default: half the frame)")

    add = parser.add_argument_group("scan").add_argument
    add("--pattern", choices=PATTERNS, help=default)
    add("--frames", metavar="N", type=int, nargs="+", help=f"how many, or rows and columns{default}")
    add("--step-px", metavar="X", type=float, nargs="+", help="one or two (default: a fifth of the probe)")
    add("--position-error-px", metavar="X", type=float, help=f"rms, along each axis{default}")

    add = parser.add_argument_group("optics").add_argument
    add("--frame-shape", metavar="N", type=int, nargs="+", help="side, or height and width (default: 64)")
    add("--near-field", action="store_true", help="propagate by the angular spectrum")
    for name, text in _LENGTHS.items():
        add(f"--{name.replace('_', '-')}", metavar="LENGTH", help=text)

    add = parser.add_argument_group("noise").add_argument
    add("--photons", metavar="X", type=float, help="in the probe, for each frame (default: %(default)g)")
    add("--no-poisson", dest="poisson", action="store_false", help="leave out the counting noise")
    add("--read-noise", metavar="COUNTS", type=float, help=f"rms, in each pixel{default}")
    add("--bias", metavar="COUNTS", type=float, help=f"added to each pixel{default}")
    add("--seed", metavar="N", type=int, help=default)
    parser.set_defaults(**_DEFAULTS)


def run(args: argparse.Namespace) -> None:
    options, inputs = {name: getattr(args, name) for name in _DEFAULTS} | {"geometry": _geometry(args)}, []
    if args.thickness is not None:
        options["thickness_m"] = quantity(args.thickness, "length", "thickness")
    for name, names, read in (("object", OBJECTS, _read_image), ("probe", PROBES, load_probe)):
        if options[name] not in names:
            if not (path := Path(options[name])).is_file():
                raise InputError(f"--{name}: {path} is neither a file nor one of {', '.join(names)}")
            options[name] = read(path)
            inputs.append(path)
    check_output(args.output, inputs)
    simulation = simulate(**options)
    simulation.save(args.output)
    log.info("simulated %d frames of %d x %d pixels in %s", *simulation.scan.frames.shape, args.output)


def _geometry(args: argparse.Namespace) -> Geometry:
    given = {name: text for name in _LENGTHS if (text := getattr(args, name)) is not None}
    lengths_m: dict = {
        f"{name}_m": quantity(text, "length", name.replace("_", " ")) for name, text in given.items()
    }
    return replace(NEAR_FIELD if args.near_field else FAR_FIELD, **lengths_m)


def _read_image(path: Path) -> np.ndarray:
    from matplotlib.image import imread
    from tifffile import imread as read_tiff

    readers: dict = {".npy": np.load, ".tif": read_tiff, ".tiff": read_tiff}
    with reading(path):
        try:
            image = readers.get(path.suffix.lower(), imread)(path)
        except SyntaxError as error:  # how Pillow refuses a broken PNG
            raise InputError(str(error)) from error
    is_colour = image.ndim == 3 and image.shape[2] in (3, 4)
    return image[..., :3].mean(axis=2) if is_colour else image
