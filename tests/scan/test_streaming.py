"""Frames beyond the cache's budget, and the caches on disk."""

import os
import subprocess
import sys
import tracemalloc
import weakref
from dataclasses import replace

import numpy as np
import pytest
from reference import assert_close, letter_scan, operator_of, problem

from ptychonb import InputError, reconstruct
from ptychonb.model.sweep import Accumulate, Sweep
from ptychonb.parallel.threads import Threads
from ptychonb.scan.cache import FrameCache
from ptychonb.scan.frames import FrameSource


class Counted(FrameSource):
    """Repeats some frames up to any length, and counts how many are read."""

    def __init__(self, frames, count=None, costly=False, chunk_frames=1):
        self.frames, self.dtype, self.costly, self.chunk_frames = frames, frames.dtype, costly, chunk_frames
        self.shape, self.frames_read = (count or len(frames), *frames.shape[1:]), 0

    def read_into(self, start, out):
        self.frames_read += len(out)
        out[...] = self.frames[np.arange(start, start + len(out)) % len(self.frames)]


@pytest.mark.parametrize("costly", [False, True])
@pytest.mark.parametrize("room", [1, 8, 36, 37, 100])
def test_each_frame_comes_once_within_the_budget(costly, room):
    source = Counted(np.arange(37, dtype=np.uint8).repeat(4).reshape(37, 2, 2), costly=costly, chunk_frames=5)
    cache = FrameCache(source, room * source.frame_bytes)
    assert len(cache.pool) <= room
    for seed in range(3):
        seen = []
        for indices, slots in cache.groups(np.random.default_rng(seed).permutation(37)):
            assert np.array_equal(cache.pool[slots, 1, 1], indices)
            seen += list(indices)
        assert sorted(seen) == list(range(37))
    assert (source.frames_read == 37) == (costly or room >= 37)
    cache.close()


@pytest.mark.parametrize("costly", [False, True])
def test_threads_read_the_right_blocks_and_pass_on_a_failure(costly, monkeypatch):
    monkeypatch.setattr("ptychonb.scan.frames.BLOCK_BYTES", 48)
    source = Counted(np.arange(200, dtype=np.int32).repeat(4).reshape(200, 2, 2), costly=costly)
    cache = FrameCache(source, 60 * source.frame_bytes, Threads(4))
    for seed in range(3):
        order = np.random.default_rng(seed).permutation(200)
        assert all(np.array_equal(cache.pool[slots, 0, 0], indices) for indices, slots in cache.groups(order))
    cache.close()
    source.frames = None
    with pytest.raises(TypeError):
        list(cache.groups(order))


def test_a_streamed_pass_equals_one_from_memory():
    scan, estimate = problem(count=50)
    gradients = np.zeros((2, *estimate.object.shape), np.complex64)
    operator_of(scan).sweep(estimate, Sweep(object=Accumulate(gradients[0])))
    streamed = replace(scan, frames=Counted(scan.frames.read()))
    operator_of(streamed, threads=2, memory_bytes=1000).sweep(
        estimate, Sweep(object=Accumulate(gradients[1]))
    )
    assert_close(*gradients, 1e-6)
    with pytest.raises(InputError, match="at least one frame"):
        operator_of(streamed, memory_bytes=10)


def test_closing_frees_the_pool_of_a_streamed_scan_which_can_still_be_read():
    source = Counted(np.arange(1, 38, dtype=np.uint8).repeat(4).reshape(37, 2, 2))
    cache = FrameCache(source, 8 * source.frame_bytes)
    list(cache.groups(np.arange(8)))
    pool = weakref.ref(cache.pool)
    cache.close()
    assert pool() is None
    ((indices, slots),) = cache.groups(np.arange(8))
    assert np.array_equal(cache.pool[slots, 0, 0], indices + 1)


@pytest.mark.parametrize(("count", "room"), [(255, 7), (256, 100), (257, 256), (66_000, 300)])
def test_indices_survive_their_narrow_types(count, room):
    source = Counted(np.arange(count, dtype=np.int32).repeat(4).reshape(count, 2, 2))
    cache, rng = FrameCache(source, room * source.frame_bytes), np.random.default_rng(0)
    for order in (rng.permutation(count), np.arange(3), np.array([count - 1, 0]), np.zeros(300, int)):
        seen = [cache.pool[slots, 0, 0] for _, slots in cache.groups(order)]
        assert np.array_equal(np.sort(np.concatenate(seen)), np.sort(order))


def test_memory_grows_by_a_few_numbers_per_frame():
    scan, _, probe, _ = letter_scan()
    peaks = []
    for repeats in (1, 20, 200):  # the first run loads the kernels
        source = Counted(scan.frames.read(), 70 * repeats)
        longer = replace(scan, frames=source, positions_m=np.tile(scan.positions_m, (repeats, 1)))
        tracemalloc.start()
        reconstruct(longer, probe=probe, passes=3, memory="200kB")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert (peaks[2] - peaks[1]) / (70 * 180) < 0.1 * source.frame_bytes


@pytest.mark.parametrize("damage", ["", '["(fftw-3', '["(fftw-3.3 junk", "", ""]', "[1]"])
def test_damaged_wisdom_is_replaced_and_then_reused(tmp_path, damage):
    wisdom = tmp_path / "wisdom.json"
    wisdom.write_text(damage)
    command = [
        sys.executable,
        "-c",
        "from ptychonb.kernels.fft import plans; plans.transform((12, 10), 'complex64', 'FORWARD')",
    ]
    stamps = []
    for _ in range(2):
        subprocess.run(command, env=os.environ | {"PTYCHONB_CACHE": str(tmp_path)}, check=True)
        stamps.append(wisdom.stat().st_mtime_ns)
    assert "fftwf_codelet" in wisdom.read_text()
    assert stamps[0] == stamps[1]
