"""Sharing a job between threads."""

import contextvars
import itertools
import os
import subprocess
import sys
import threading
import time
import weakref

import kinds
import numpy as np
import pytest

from ptychonb import reconstruct
from ptychonb.parallel.helpers import keeping_helpers
from ptychonb.parallel.threads import WAKING_PIXELS, Threads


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


def interrupt_at(line):
    """A tracer that raises at that line's turn, also within Python's own library."""
    lines = itertools.count()

    def trace(frame, event, _):
        if event == "line" and next(lines) == line:
            raise KeyboardInterrupt
        return trace

    return trace


def test_an_interrupt_at_any_line_waits_for_the_helpers_and_blocks_no_later_job():
    begun, done = [], []

    def work(thread):
        if thread:
            begun.append(thread)
            time.sleep(0.003 * thread)
            done.append(thread)

    def interrupt_everywhere():
        with keeping_helpers():
            for line in itertools.count():
                meeting(3)
                sys.settrace(interrupt_at(line))
                try:
                    return Threads(3).run(work)
                except KeyboardInterrupt:
                    unfinished.append(len(begun) - len(done))
                finally:
                    sys.settrace(None)

    unfinished, caller = [], threading.Thread(target=interrupt_everywhere, daemon=True)
    caller.start()
    caller.join(60)
    assert not caller.is_alive() and len(unfinished) > 20 and not any(unfinished)


def test_a_helpers_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        Threads(3).run(lambda thread: 1 / (thread - 2))


def test_an_idle_helper_keeps_no_array_alive():
    with keeping_helpers():
        array = np.zeros(2)
        Threads(2).run(array.item)
        array = weakref.ref(array)
        assert array() is None


def test_a_job_runs_after_the_main_thread_has_ended():
    code = """
import threading
from ptychonb.parallel.threads import Threads
done = []
def late():
    threading.main_thread().join()
    Threads(2).run(done.append)
    print(sorted(done))
threading.Thread(target=late).start()
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[0, 1]\n"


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


def test_outcomes_come_in_the_order_of_their_items():
    def late_first(k):
        time.sleep(0.01 * (5 - k))
        return k * k

    assert Threads(3).map(late_first, range(5)) == [0, 1, 4, 9, 16]
    assert Threads(3).map(late_first, []) == []
