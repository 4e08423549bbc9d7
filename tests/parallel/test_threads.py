"""Sharing a job between threads."""

import contextvars
import os
import threading
import time
from concurrent.futures import Future

import kinds
import numpy as np
import pytest

from ptychonb import reconstruct
from ptychonb.parallel.threads import WAKING_PIXELS, Threads, keeping_helpers


def meeting(count):
    """The threads of a job that ends only if so many work on it at once."""
    barrier, met = threading.Barrier(count, timeout=20), set()

    def meet(_):
        barrier.wait()
        met.add(threading.current_thread())

    Threads(count).run(meet)
    return met


def test_jobs_reuse_their_helpers_and_leave_none_behind():
    before = threading.active_count()
    with keeping_helpers():
        helpers = set().union(*(meeting(3) for _ in range(50)))
        assert len(helpers) == 3 and len(meeting(12)) == 12
    assert threading.active_count() == before


def test_a_whole_run_starts_each_helper_once(monkeypatch):
    started, start = [], threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda thread: started.append(thread) or start(thread))
    reconstruct(kinds.plain(np.random.default_rng(0)).scan, threads=3)
    assert len(started) == 2


def test_a_job_that_fails_waits_for_its_helpers():
    done = []

    def work(thread):
        time.sleep(0.05 * thread)
        done.append(1 / thread)

    with keeping_helpers():
        with pytest.raises(ZeroDivisionError):
            Threads(3).run(work)
        assert sorted(done) == [0.5, 1]


def test_a_context_that_was_copied_within_a_call_outlives_it():
    """As those of asyncio's tasks do."""
    with keeping_helpers():
        meeting(2)
        context = contextvars.copy_context()
    assert len(context.run(meeting, 2)) == 2


def test_an_interrupted_job_waits_for_its_helpers(monkeypatch):
    done = []

    def interrupted(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Future, "result", interrupted)
    with keeping_helpers():
        with pytest.raises(KeyboardInterrupt):
            Threads(2).run(lambda thread: time.sleep(0.1 * thread) or done.append(thread))
        assert done == [0, 1]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_does_not_wait_for_its_parents_helpers():
    with keeping_helpers():
        meeting(2)
        if not (child := os.fork()):
            threading.Timer(30, os._exit, [2]).start()
            try:
                os._exit(len(meeting(2)) != 2)
            finally:
                os._exit(1)
    assert os.waitpid(child, 0)[1] == 0


@pytest.mark.parametrize(("wakings", "count"), [(0, 1), (2, 1), (16, 4), (10**4, 8)])
def test_a_small_job_gets_few_threads(wakings, count):
    assert Threads(8).suited_to(wakings * WAKING_PIXELS).count == count


def test_after_a_failure_no_thread_takes_more_work():
    done = []

    def work(item):
        done.append(1 / item)
        time.sleep(0.002)

    with pytest.raises(ZeroDivisionError):
        Threads(3).for_each(range(1000), work)
    assert len(done) < 500
