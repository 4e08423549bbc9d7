"""Plain threads that last for one call, so none is left to close, and none is missing after a fork."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np


def on_threads(threads: int, job: Callable[[int], None]) -> None:
    """Call `job` with each thread's number. The caller's own is the first."""
    with ThreadPoolExecutor(threads, "ptychonb") as pool:
        others = [pool.submit(job, k) for k in range(1, threads)]
        job(0)
        for other in others:
            other.result()


def in_bands(threads: int, image: np.ndarray, fill: Callable[[np.ndarray, int], None]) -> None:
    """Each thread fills a band of the image's rows, and is told which is its first."""
    edges = [len(image) * k // threads for k in range(threads + 1)]
    on_threads(threads, lambda k: fill(image[edges[k] : edges[k + 1]], edges[k]))
