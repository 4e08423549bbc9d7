"""Runs a page's examples: every `python` block, and every `ptychonb` line of an `sh` block."""

import re
import shlex
from pathlib import Path

from ptychonb.cli import main


def blocks(page: Path) -> list[tuple[str, str]]:
    """The language and the code of each."""
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def run_examples(page: Path) -> None:
    """In the current folder."""
    namespace: dict = {}
    for language, code in blocks(page):
        if language == "python":
            exec(code, namespace)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            if line.startswith("ptychonb ") and (status := main(shlex.split(line, comments=True)[1:])):
                raise RuntimeError(f"exit status {status}: {line}")
