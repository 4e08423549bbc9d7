"""The image's error, over that of a blank one, on scans of our own making, and the time to that image."""

import numpy as np
import pytest

import ptychonb
from tests import flaws, kinds

SEEDS = range(100, 105)  # the quick tests use others

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("kind", kinds.ORDINARY, ids=lambda kind: kind.__name__)
def test_default_run(benchmark, record, kind):
    cases = [kind(np.random.default_rng(seed)) for seed in SEEDS]
    results = benchmark.pedantic(lambda: [ptychonb.reconstruct(case.scan, threads=1) for case in cases])
    errors = np.array([case.error(result) for case, result in zip(cases, results, strict=True)])
    record(100 * np.median(errors), "% median error")
    record(100 * errors.max(), "% worst error")
    record(np.median([len(result.misfit) for result in results]), "passes")
    is_good = np.array([result.verdict["image"] == "good" for result in results])
    record(is_good.sum(), f"of {len(SEEDS)} called good")
    assert np.median(errors) < cases[0].limit
    assert not is_good[errors > 10 * cases[0].limit].any()


@pytest.mark.parametrize(
    "kind", [kinds.plain, flaws.wandering_beam, *flaws.MIXED], ids=lambda kind: kind.__name__
)
def test_auto(compare, record, kind):
    case, results = kind(np.random.default_rng(SEEDS[0])), {}

    def run(auto):
        results[auto] = ptychonb.reconstruct(case.scan, auto=auto, threads=1)

    compare(lambda: run(True), lambda: run(False), "x a plain run", rounds=1)
    record(100 * case.error(results[False]), "% error of a plain run")
    record(100 * case.error(results[True]), "% error with --auto")
