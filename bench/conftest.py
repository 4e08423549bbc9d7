"""Ratios measured in one run. Times alone say little on a machine that is shared."""

import time

import pytest

from ptychonb.run.options import Options
from tests.conftest import data  # noqa: F401 (a fixture)

_ratios = []


def pytest_addoption(parser):
    parser.addoption("--scale", type=float, default=1.0, help="shrink large scans and their memory budget")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: takes minutes, or gigabytes of disk")


@pytest.fixture(scope="session", autouse=True)
def _fresh_plans(tmp_path_factory):
    """FFT plans that were chosen on a busier day would colour every figure."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PTYCHONB_CACHE", str(tmp_path_factory.mktemp("plans")))
        yield


@pytest.fixture
def scale(request):
    return request.config.getoption("--scale")


@pytest.fixture
def budget_bytes(scale):
    """The frame cache's default budget, unless the run is scaled down."""
    return Options().memory_bytes * scale


@pytest.fixture
def scan_path(tmp_path):
    """For a large file, which pytest would otherwise keep for three runs."""
    yield (path := tmp_path / "scan.cxi")
    path.unlink(missing_ok=True)


@pytest.fixture
def record(benchmark, request):
    def add(ratio, label):
        benchmark.extra_info[label] = ratio
        _ratios.append(f"{request.node.name:<52} {ratio:7.2f} {label}")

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
        record((benchmark.stats["min"] / min(baseline_s[1:])) ** (-1 if invert else 1), label)

    return measure


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section("ratios")
    for line in _ratios:
        terminalreporter.line(line)
