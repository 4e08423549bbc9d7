"""Runs the manual's examples: every `python` block, and every `ptychonb` line of an `sh` block."""

import importlib
import re
import shlex
from pathlib import Path

import pytest

import ptychonb
from ptychonb.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    assert main(["simulate", "-o", "scan.cxi"]) == 0
    assert main(["reconstruct", "scan.cxi", "-o", "result.h5", "--passes", "10"]) == 0
    blocks, namespace = BLOCK.findall(page.read_text("utf-8")), {}
    if re.search("siemens_star|p25_|electron_4dstem|bloodsmear|formats/", str(blocks)):
        for source in request.getfixturevalue("data").iterdir():
            Path(source.name).symlink_to(source)
    for language, code in blocks:
        if language == "python":
            exec(code, namespace)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            if line.startswith("ptychonb "):
                assert main(shlex.split(line, comments=True)[1:]) == 0, line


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
