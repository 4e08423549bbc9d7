"""Ratios measured in one run. Times alone say little on a machine that is shared."""

import time

import pytest

_ratios = []


@pytest.fixture
def record(benchmark, request):
    def add(ratio, label):
        benchmark.extra_info[label] = ratio
        _ratios.append(f"{request.node.name:<52} {ratio:5.2f} {label}")

    return add


@pytest.fixture
def compare(benchmark, record):
    """Time `baseline` before each round of `subject`, and record the ratio of their best times."""

    def measure(subject, baseline, label, *, invert=False, rounds=25):
        baseline_s = []

        def time_baseline():
            start = time.perf_counter()
            baseline()
            baseline_s.append(time.perf_counter() - start)

        benchmark.pedantic(subject, setup=time_baseline, rounds=rounds, warmup_rounds=1)
        record((benchmark.stats["min"] / min(baseline_s)) ** (-1 if invert else 1), label)

    return measure


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section("ratios")
    for line in _ratios:
        terminalreporter.line(line)
