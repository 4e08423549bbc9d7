"""Set up `.venv` in this checkout, with nothing but Python, and run the demo, the tests or the benchmarks."""

import argparse
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PYTHON = ROOT / ".venv" / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def python(*arguments: str, **environment: str) -> None:
    if status := subprocess.call([PYTHON, *arguments], cwd=ROOT, env=os.environ | environment):
        sys.exit(status)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=["demo", "test", "bench"])
    task = parser.parse_args().task
    if not PYTHON.exists():
        venv.create(ROOT / ".venv", with_pip=True)
    print("installing ptychonb in .venv", flush=True)
    python("-m", "pip", "install", "--quiet", "--editable", "." if task == "demo" else ".[test]")
    if task == "demo":
        python("-m", "ptychonb", "demo")
    elif task == "bench":
        python("-m", "pytest", "bench")
    else:
        python("-m", "pytest")
        python("-m", "pytest", "-m", "kernels", NUMBA_BOUNDSCHECK="1")


if __name__ == "__main__":
    main()
