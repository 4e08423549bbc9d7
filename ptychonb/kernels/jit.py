"""How kernels are compiled, and cached between runs."""

import hashlib
import logging
import os
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache

from .pipeline import KernelPipeline, SubroutinePipeline

log = logging.getLogger(__name__)

# Kernels allocate nothing, so they do without reference counts.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_SUBROUTINE = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": SubroutinePipeline}

subroutine = numba.njit(forceinline=False, **_SUBROUTINE)  # or it would inherit that from its caller
# Compiled anew at each call, where constant arguments remove its branches.
inlined_subroutine = numba.njit(forceinline=True, **_SUBROUTINE)
_kept: list[Any] = []  # so that no address dangles


@cache
def _fingerprint(checks_bounds: bool) -> str:
    """Numba watches only a kernel's own file, and would reuse stale code after a change to a subroutine."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return hashlib.sha256(sources + str(checks_bounds).encode()).hexdigest()[:8]


def _ensure_cache_path(locator: Any) -> None:
    """Numba's own test uses `tempfile`, which on Windows meets a refusal by trying 2^31 other names."""
    (folder := Path(locator.get_cache_path())).mkdir(parents=True, exist_ok=True)
    (trial := folder / f"{os.urandom(8).hex()}.partial").touch()
    trial.unlink()


class _Files(CompileResultCacheImpl):
    _locator_classes = tuple(
        type(each.__name__, (each,), {"ensure_cache_path": _ensure_cache_path})
        for each in CompileResultCacheImpl._locator_classes
    )


class _Cache(FunctionCache):
    """A damaged cache or a full disk costs a compilation, never the run."""

    announced, _impl_class = False, _Files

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
            self._remove_stale()
        except OSError as error:
            log.debug("cannot cache a kernel: %r", error)

    def _remove_stale(self) -> None:
        """What other versions of the kernels left a day ago or more. Newer files may be in use."""
        for path in Path(self.cache_path).glob(f"*.{self._py_func.__name__}_????????-*.nb[ci]"):
            is_stale = not any(_fingerprint(checked) in path.name for checked in (False, True))
            if is_stale and time.time() - path.stat().st_mtime > 24 * 3600:
                path.unlink()

    def _index_is_damaged(self) -> bool:
        try:
            self._cache_file._load_index()
        except Exception:
            return True
        return False


def kernel(function: Callable[..., Any], nogil: bool = True, from_c: bool = False) -> Any:
    """Compile an entry point, which runs without the GIL."""
    function.__qualname__ = (
        f"{function.__name__}_{_fingerprint(bool(numba.config.BOUNDSCHECK))}"  # the cache's file name
    )
    dispatcher = numba.njit(
        nogil=nogil, pipeline_class=KernelPipeline, **_OPTIONS | {"no_cfunc_wrapper": not from_c}
    )(function)
    try:
        dispatcher._cache = _Cache(function)
    except RuntimeError:  # no writable folder
        log.debug("nowhere to cache %s: set NUMBA_CACHE_DIR", function.__name__)
    return dispatcher


def c_function(function: Callable[..., Any], arguments: tuple[Any, ...]) -> int:
    """The address of a kernel that other kernels can call as they call C."""
    _kept.append(dispatcher := kernel(function, from_c=True))
    dispatcher.compile(arguments)
    compiled = dispatcher.overloads[arguments]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_cfunc_wrapper_name)


def brief_kernel(function: Callable[..., Any]) -> Any:
    """An entry point that keeps the GIL, for the reason that `arrays` gives."""
    return kernel(function, nogil=False)
