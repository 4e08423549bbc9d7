"""The time and peak memory of `ptychonb tiles` on a whole camera frame, and of one tile beside PtyLab's.

python -m bench.fourier_field FOLDER [--ptylab PYTHON] [flags of `ptychonb tiles`]
"""

import argparse
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

import ptychonb
from ptychonb.formats.cxi import write_cxi
from ptychonb.geometry import led_tangents
from ptychonb.scan.frames import MappedFrames
from ptychonb.simulation.fourier import MICROSCOPE, simulate_fourier

from .peak import peak_mb_and_seconds

TILE_PX, LEDS, COUNTS = 256, 15, 2e4
PEER_PASSES = 20
COMMAND = """
from ptychonb.cli import main
assert main(["tiles", *sys.argv[1:]]) == 0
"""
PEER = Path(__file__).parents[1] / "scripts" / "peers" / "ptylab_fourier.py"


def write_field(path: Path, tile: ptychonb.Scan, side_px: int) -> None:
    """The tile over and over, in 16 bits. Its LEDs count as far away, since all copies are alike."""

    def repeated(frames: np.ndarray) -> np.ndarray:
        wider = [(0, 0), *[(0, side_px - TILE_PX)] * 2]
        return np.pad(np.minimum(frames, 65534).astype(np.uint16), wider, "wrap")

    source = MappedFrames(tile.frames, repeated)
    write_cxi(path, replace(tile, frames=source, geometry=replace(MICROSCOPE, led_height_m=None)))


def race(folder: Path, tile: ptychonb.Scan, python: str) -> None:
    """Each on one thread, for the same number of passes."""
    with h5py.File(folder / "tile.hdf5", "w") as file:
        file["ptychogram"] = tile.frames.read()
        file["encoder"] = -led_tangents(tile.positions_m) * MICROSCOPE.led_height_m
        file["zled"], file["NA"] = MICROSCOPE.led_height_m, MICROSCOPE.numerical_aperture
        file["wavelength"], file["dxd"] = MICROSCOPE.wavelength_m, MICROSCOPE.detector_pixel_m[0]
        file["magnification"] = 1.0
    ptychonb.reconstruct(tile, passes=2, threads=1)  # compiles and plans
    started = time.perf_counter()
    misfit = ptychonb.reconstruct(tile, passes=PEER_PASSES, threads=1).misfit[-1]
    print(f"ptychonb: {PEER_PASSES} passes in {time.perf_counter() - started:.1f} s, misfit {misfit:.4f}")
    subprocess.run([python, PEER, folder / "tile.hdf5", str(PEER_PASSES)], check=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("folder", type=Path, help="needs 6 GB free")
    parser.add_argument("--side", type=int, default=2048, help="of the camera frame (default: %(default)s)")
    parser.add_argument("--ptylab", metavar="PYTHON", help="instead, race one tile against this one's PtyLab")
    args, flags = parser.parse_known_args()
    args.folder.mkdir(exist_ok=True)
    optics = {"leds": LEDS, "led_pitch_m": 3.6e-3, "defocus_m": 10e-6}
    tile = simulate_fourier(frame_shape=TILE_PX, photons=COUNTS * TILE_PX**2, **optics).scan
    tile = replace(tile, frames=tile.frames.read())
    if args.ptylab:
        return race(args.folder, tile, args.ptylab)
    write_field(scan := args.folder / "field.cxi", tile, args.side)
    peak_mb, seconds = peak_mb_and_seconds(COMMAND, scan, "-o", args.folder / "field.h5", *flags)
    print(f"{args.side} x {args.side} pixels and {LEDS**2} LEDs: {seconds:.0f} s, {peak_mb:.0f} MB at most")


if __name__ == "__main__":
    sys.exit(main())
