"""Merlin and DM4 files of 2 GB, against the same frames in plain HDF5."""

import sys

import h5py
import numpy as np
import pytest

import ptychonb
from ptychonb.formats.options import flag
from ptychonb.parallel.communicator import SERIAL
from tests.detector_files import save_dm, save_merlin

from .cases import default_pass, measure
from .large import RASTER, RASTER_BYTES
from .peak import peak_mb_and_seconds

COMMAND = """
from ptychonb.cli import main
assert main(sys.argv[1:]) == 0
"""


@pytest.fixture
def folder(tmp_path):
    """For large files, which pytest would otherwise keep for three runs."""
    yield tmp_path
    for path in tmp_path.iterdir():
        path.unlink()


def write_repeats(path, repeats):
    """The small scan again and again. Gives the keywords that `load` needs."""
    scan, _ = measure(RASTER)
    frames, geometry = scan.frames.read(), scan.geometry
    shape = (repeats * len(frames), *RASTER.shape)
    if path.suffix == ".mib":
        save_merlin(path, (frame for _ in range(repeats) for frame in frames))
    elif path.suffix == ".dm4":
        save_dm(path, shape, frames.dtype, [frames] * repeats)
    else:
        with h5py.File(path, "w") as file:
            data = file.create_dataset("data", shape, frames.dtype)
            for start in range(0, len(data), len(frames)):
                data[start : start + len(frames)] = frames
    np.save(positions := path.with_name("positions.npy"), np.tile(scan.positions_m, (repeats, 1)))
    optics = {"wavelength": geometry.wavelength_m, "distance": geometry.distance_m}
    return optics | {
        "detector_pixel": geometry.detector_pixel_m[0],
        "positions": positions,
        "position_unit": "m",
    }


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("suffix", ["mib", "dm4"])
def test_peak_memory(benchmark, record, folder, scale, budget_bytes, suffix):
    """Of the whole command, with its picture."""
    path = folder / f"scan.{suffix}"

    def command(repeats):
        options = write_repeats(path, repeats) | {
            "passes": 2,
            "threads": 1,
            "memory": f"{budget_bytes / 1e6}MB",
        }
        flags = [f"{flag(name)}={value}" for name, value in options.items()]
        return peak_mb_and_seconds(COMMAND, "reconstruct", path, "-o", folder / "r.h5", *flags)[0]

    command(1)  # compiles
    peak_mb = benchmark.pedantic(command, (round(2e9 * scale / RASTER_BYTES),))
    record(peak_mb, f"MB for {path.stat().st_size / 1e9:.2f} GB")


@pytest.mark.slow
@pytest.mark.parametrize("threads", sorted({1, SERIAL.cores()}), ids="{}threads".format)
@pytest.mark.parametrize("suffix", ["mib", "dm4"])
def test_pass(compare, folder, scale, budget_bytes, suffix, threads):
    def streamed(path):
        scan = ptychonb.load(path, **write_repeats(path, round(2e9 * scale / RASTER_BYTES)))
        return default_pass(scan, measure(RASTER)[1], threads, memory=budget_bytes)

    compare(
        streamed(folder / f"scan.{suffix}"),
        streamed(folder / "scan.h5"),
        "x a pass from plain HDF5",
        rounds=3,
    )
