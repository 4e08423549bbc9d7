"""A pass beside a Python thread that never rests, as in acquisition software.

Each time that we let go of the GIL for long, it takes 5 ms to get it back.
"""

import threading
from functools import partial

import pytest

from ptychonb import Reconstruction, load, reconstruct

from .cases import ENDLESS, Case


def beside_a_spinner(run):
    def spin():
        while not done:
            pass

    done, spinner = False, threading.Thread(target=spin)
    spinner.start()
    try:
        run()
    finally:
        done = True
        spinner.join()


def five(one_pass):
    return lambda: [one_pass() for _ in range(5)]


@pytest.mark.parametrize("kind", ["gradient_sweep", "gradient", "power", "default"])
def test_spinning_thread(compare, kind):
    passes = five(Case(kind).build())
    compare(partial(beside_a_spinner, passes), passes, "x as long as alone", rounds=3)


@pytest.mark.parametrize("engine", ["rpie", "gd"])
def test_spinning_thread_on_measured_data(compare, data, engine):
    options = {"probe": data / "siemens_star_probe.npy", "threads": 1, "passes": ENDLESS, "engine": engine}
    passes = five(partial(next, Reconstruction(load(data / "siemens_star.cxi"), **options)))
    compare(partial(beside_a_spinner, passes), passes, "x as long as alone", rounds=3)


def test_spinning_thread_beside_a_whole_run(compare, data):
    options = {"probe": data / "siemens_star_probe.npy", "threads": 1, "passes": 30}
    run = partial(reconstruct, load(data / "siemens_star.cxi"), **options)
    compare(partial(beside_a_spinner, run), run, "x as long as alone", rounds=4)
