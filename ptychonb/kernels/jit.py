"""How kernels are compiled, and cached between runs."""

import hashlib
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

log = logging.getLogger(__name__)

_OPTIONS = {"error_model": "numpy"}

# Subroutines of kernels allocate nothing, so they do without reference counts and Python wrappers.
subroutine = numba.njit(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
# Compiled anew at each call, where constant arguments remove its branches.
inlined_subroutine = numba.njit(
    _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True, **_OPTIONS
)
# Pasted into its one caller. Each level of calls optimises all below it again, which can take seconds.
section = numba.njit(inline="always")


@cache
def _fingerprint() -> str:
    """Numba watches only a kernel's own file, and would reuse stale code after a change to a subroutine."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return hashlib.sha256(sources + str(numba.config.BOUNDSCHECK).encode()).hexdigest()[:8]


class _Cache(FunctionCache):
    """A damaged cache or a full disk costs a compilation, never the run."""

    announced = False

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # Numba's public method first imports its whole compiler, for half a second and 40 MB.
            compiled = self._load_overload(sig, target_context)
        except Exception as error:
            log.debug("discarding a damaged kernel cache: %r", error)
            compiled = None
        if compiled is None and not _Cache.announced:
            _Cache.announced = True
            log.info("compiling kernels for this machine; later runs will reuse them")
        return compiled

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            if self._index_is_damaged():
                self.flush()
            super().save_overload(sig, data)
        except OSError as error:
            log.debug("cannot cache a kernel: %r", error)

    def _index_is_damaged(self) -> bool:
        try:
            self._cache_file._load_index()
        except Exception:
            return True
        return False


def kernel(function: Callable[..., Any], nogil: bool = True) -> Any:
    """Compile an entry point, which runs without the GIL."""
    function.__qualname__ += f"_{_fingerprint()}"  # the cache's file name
    dispatcher = numba.njit(nogil=nogil, _nrt=False, no_cfunc_wrapper=True, **_OPTIONS)(function)
    try:
        dispatcher._cache = _Cache(function)
    except RuntimeError:  # no writable folder
        log.debug("nowhere to cache %s: set NUMBA_CACHE_DIR", function.__name__)
    return dispatcher


def brief_kernel(function: Callable[..., Any]) -> Any:
    """An entry point that keeps the GIL, for the reason that `arrays` gives."""
    return kernel(function, nogil=False)
