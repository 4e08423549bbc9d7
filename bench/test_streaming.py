"""Default passes over a file of three times the cache's budget, against the same frames in memory."""

from dataclasses import replace

import pytest

import ptychonb
from ptychonb.parallel.communicator import SERIAL

from .cases import default_pass, measure
from .large import RASTER, RASTER_BYTES, write_repeats


@pytest.mark.parametrize("threads", sorted({1, SERIAL.cores()}), ids="{}threads".format)
@pytest.mark.parametrize("layout", ["uncompressed", "gzip"])
def test_streamed_pass(compare, scan_path, budget_bytes, layout, threads):
    write_repeats(scan_path, round(3 * budget_bytes / RASTER_BYTES), gzip=layout == "gzip")
    on_disk, (_, truth) = ptychonb.load(scan_path), measure(RASTER)
    streamed = default_pass(on_disk, truth, threads, memory=budget_bytes)
    from_memory = default_pass(replace(on_disk, frames=on_disk.frames.read()), truth, threads)
    compare(streamed, from_memory, "x a pass from memory", rounds=4)
