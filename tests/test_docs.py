"""The manual: its examples run, and what it says of faults, links and names is true."""

import importlib
import re
import shutil
from pathlib import Path

import pytest
from examples import blocks, run_examples
from faults import FAULTS

import ptychonb
from ptychonb.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    assert main(["simulate", "-o", "scan.cxi"]) == 0
    assert main(["reconstruct", "scan.cxi", "-o", "result.h5", "--passes", "10"]) == 0
    if re.search("siemens_star|p25_|electron_4dstem|bloodsmear|formats/", str(blocks(page))):
        for source in request.getfixturevalue("data").iterdir():
            copy = shutil.copytree if source.is_dir() else shutil.copy  # Windows forbids links
            copy(source, source.name)
    run_examples(page)


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_gets_the_verdict_that_the_page_quotes_and_its_cure_works(name):
    page = (ROOT / "docs" / "faults.md").read_text("utf-8")
    quoted = re.search(rf"faults/{name}\.png\)\n\n> The image is (\w+)", page)[1]
    assert [result.verdict["image"] for result in FAULTS[name].results()] == [quoted, "good"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_lists_exactly_the_public_names():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert set(re.findall(r"^\| `(?!ptychonb)(\w+)", page, re.MULTILINE)) == set(ptychonb.__all__)
    modules = dict(re.findall(r"^\| `(ptychonb\.\w+)` \| ([^|]+)", page, re.MULTILINE))
    assert len(modules) == 4
    for module, names in modules.items():
        assert set(re.findall(r"\w+", names)) == set(importlib.import_module(module).__all__)
