"""The arguments that say what to model. Every command that reconstructs takes them."""

import argparse
from pathlib import Path
from typing import Any

from ..run.options import CHOICES

_FLAGS: dict[str, dict[str, Any]] = {
    "probe": {
        "metavar": "FILE",
        "type": Path,
        "help": "start from this wave, frame through vacuum or earlier result (default: from the data)",
    },
    "defocus": {
        "metavar": "LENGTH",
        "help": "how far the object is downstream of the focus (default: searched for) or of the aperture",
    },
    "aperture": {"metavar": "LENGTH", "help": "start from a plane wave through a pinhole of this diameter"},
    "semi_angle": {
        "metavar": "ANGLE",
        "help": "start from a beam focused with this half angle, as in 20mrad",
    },
    "aberrations": {"metavar": "LIST", "help": "of the starting probe, as in C12=3nm,phi12=30deg,C30=1um"},
    "object": {
        "metavar": "FILE",
        "type": Path,
        "help": "start from this earlier result or .npy transmission",
    },
    "thickness": {"metavar": "LENGTH", "help": "of a thick sample, which is then reconstructed in slices"},
    "slices": {"metavar": "N", "type": int, "help": "in the thickness (default: from the depth resolution)"},
    "pure_phase": {
        "action": argparse.BooleanOptionalAction,
        "help": "the object absorbs nothing (default: for electrons, if thick or at low dose)",
    },
    "fix_probe": {"action": "store_true", "default": None, "help": "do not refine the probe"},
    "modes": {"metavar": "K", "type": int, "help": "incoherent probe modes (default: as in --probe, or 1)"},
    "fit_gain": {
        "action": argparse.BooleanOptionalAction,
        "help": "fit each detector pixel's response (default: no)",
    },
    "vary_probe": {
        "action": argparse.BooleanOptionalAction,
        "help": "let the beam's direction, place, focus and shape change along the scan (default: no)",
    },
    "descan": {
        "action": argparse.BooleanOptionalAction,
        "help": "model a beam that moves on the detector in proportion to the scan (default: no)",
    },
    "refine_positions": {
        "action": argparse.BooleanOptionalAction,
        "help": "correct the scan positions (default: no)",
    },
    "find_geometry": {
        "action": argparse.BooleanOptionalAction,
        "help": "find swapped, flipped or turned scan axes (default: only for electrons with --semi-angle)",
    },
    "frame_scale": {
        "action": argparse.BooleanOptionalAction,
        "help": "fit each frame's intensity (default: no)",
    },
    "background": {
        "action": argparse.BooleanOptionalAction,
        "help": "fit a detector background (default: if the frames show a bias or a haze, or the fit stalls)",
    },
    "noise": {
        "choices": CHOICES["noise"],
        "help": "the loss; poisson needs counts (default: auto, from the data)",
    },
    "regularise": {
        "metavar": "STRENGTH",
        "type": float,
        "help": "1 is as the data suggest, and 0 is never (default: 1 if noise shows in the image)",
    },
    "screen": {
        "action": argparse.BooleanOptionalAction,
        "help": "find faulty pixels, readings and frames, and set them aside (default: yes)",
    },
}


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("model")
    for name, settings in _FLAGS.items():
        group.add_argument("--" + name.replace("_", "-"), **settings)


def model_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of the flags that were given."""
    given = {name: getattr(args, name) for name in _FLAGS}
    return {name: value for name, value in given.items() if value is not None}
