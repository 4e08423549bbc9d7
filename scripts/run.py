"""Set up `.venv` in this checkout, with nothing but Python, and run the demo, the tests or the benchmarks."""

import argparse
import os
import platform
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PYTHON = ROOT / ".venv" / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
OLDEST_PYTHON = (3, 11)
NEWEST_PYTHON = (3, 14)
OLDEST_MACOS = 14
MACHINES = {"Linux": ("x86_64", "aarch64"), "Windows": ("AMD64",), "Darwin": ("arm64",)}
WHEELS = """The dependencies have wheels for Python {}.{} to {}.{}: on Linux (x86-64 and ARM),
on Windows (x86-64), and on macOS {} or later with Apple's processors.""".format(
    *OLDEST_PYTHON, *NEWEST_PYTHON, OLDEST_MACOS
)
TASKS = {
    "demo": ["-m", "ptychonb", "demo"],
    "test": ["-m", "pytest"],
    # As a default, and not as a path: one that is given would only be added to it.
    "bench": ["-m", "pytest", "-o", "testpaths=bench", "-m", "not slow"],
    "baseline": ["-m", "bench.gate", "baseline"],
    "compare": ["-m", "bench.gate", "compare"],
    "peers": ["scripts/peers/compare.py"],
}


def python(*arguments: str, **environment: str) -> None:
    if status := subprocess.call([PYTHON, *arguments], cwd=ROOT, env=os.environ | environment):
        sys.exit(status)


def has_environment() -> bool:
    """One that an older Python left, or whose Python has gone, is of no use."""
    code = f"import sys; sys.exit(sys.version_info < {OLDEST_PYTHON})"
    try:
        return subprocess.call([PYTHON, "-c", code]) == 0
    except OSError:
        return False


def has_wheels() -> bool:
    system = platform.system()
    is_old_mac = system == "Darwin" and int(platform.mac_ver()[0].split(".")[0]) < OLDEST_MACOS
    is_known = platform.machine() in MACHINES.get(system, ()) and not is_old_mac
    return is_known and sys.version_info[:2] <= NEWEST_PYTHON


def install(target: str) -> None:
    """Once for each version of pyproject.toml, so that later runs start at once and need no network."""
    stamp, wanted = ROOT / ".venv" / "installed", f"{ROOT} {target}\n".encode()
    wanted += (ROOT / "pyproject.toml").read_bytes()
    this = f"Python {platform.python_version()} on {platform.system()} {platform.machine()}"
    pip_flags = ["--quiet"]
    # One that never got its packages is made again: this may be a second try, with another Python.
    if not has_environment() or (ROOT / ".venv" / "unfinished").exists():
        if sys.version_info < OLDEST_PYTHON:
            command = "py -3.12" if os.name == "nt" else "python3.12"
            sys.exit(
                "ptychonb needs Python {}.{} or later, and this is {}: ".format(
                    *OLDEST_PYTHON, platform.python_version()
                )
                + f"run, for example, {command} {' '.join(sys.argv)}"
            )
        if not has_wheels():
            print(f"{WHEELS}\nThis is {this}: looking for newer wheels, and building none.", flush=True)
            pip_flags.append("--only-binary=:all:")
        venv.create(ROOT / ".venv", clear=True, with_pip=True)
        (ROOT / ".venv" / "unfinished").touch()
    if not stamp.exists() or stamp.read_bytes() != wanted:
        print("installing ptychonb in .venv", flush=True)
        if subprocess.call([PYTHON, "-m", "pip", "install", *pip_flags, "--editable", target], cwd=ROOT):
            sys.exit(
                "The installation failed. If pip found no version of a package, or tried to build one,\n"
                f"then that package has no wheel for {this}.\n{WHEELS}"
            )
        stamp.write_bytes(wanted)
        (ROOT / ".venv" / "unfinished").unlink(missing_ok=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="passed on to the task")
    args = parser.parse_args()
    install("." if args.task == "demo" else ".[test]")
    if args.task == "test" and not args.arguments:
        python(*TASKS["test"], "-n", "auto", "--maxprocesses", "4", "--dist", "worksteal")
        python(*TASKS["test"], "-m", "kernels", NUMBA_BOUNDSCHECK="1")
    else:
        python(*TASKS[args.task], *args.arguments)


if __name__ == "__main__":
    main()
