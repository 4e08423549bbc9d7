"""The switch interval is the program's, and is only borrowed."""

import sys

import pytest
from reference import letter_scan

from ptychonb import InputError, reconstruct
from ptychonb.parallel.gil import quick_switching


@pytest.fixture
def usual_s():
    yield (before_s := sys.getswitchinterval())
    sys.setswitchinterval(before_s)


def test_it_is_given_back_after_the_last_of_two_blocks_that_overlap(usual_s):
    first, second = quick_switching(), quick_switching()
    first.__enter__(), second.__enter__()
    first.__exit__(None, None, None)
    assert sys.getswitchinterval() < usual_s / 100
    second.__exit__(None, None, None)
    assert sys.getswitchinterval() == usual_s


def test_it_is_given_back_after_a_run_and_after_an_error(usual_s):
    reconstruct(scan := letter_scan()[0], passes=2)
    with pytest.raises(InputError):
        reconstruct(scan, modes=0)
    assert sys.getswitchinterval() == usual_s


def test_what_the_program_sets_meanwhile_stays(usual_s):
    with quick_switching():
        sys.setswitchinterval(0.25)
    assert sys.getswitchinterval() == 0.25
