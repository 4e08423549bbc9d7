"""The peak resident memory of a process, on Linux."""

import subprocess
import sys
import time

# A child's ru_maxrss would start from its parent's size.
PRINT_PEAK = """print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])"""


def peak_mb_and_seconds(code, *arguments):
    start = time.perf_counter()
    output = subprocess.check_output(
        [sys.executable, "-c", f"import re, sys{code}{PRINT_PEAK}", *map(str, arguments)]
    )
    return int(output.split()[-1]) * 1024 / 1e6, time.perf_counter() - start
