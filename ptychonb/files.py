"""Writing files so that nothing is ever lost."""

import itertools
import logging
import os
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import InputError

log = logging.getLogger(__name__)

PathLike = str | os.PathLike[str]

_WAITS_S = (0.05, 0.1, 0.2, 0.4)  # virus scanners and indexers let go of a file within about this long

_stand_ins: dict[Path, Path] = {}
"""Where the newest version is, of each file that this process could not replace."""


@contextmanager
def replacing(path: PathLike, keep_old: bool = False) -> Iterator[Path]:
    """A scratch path that takes the place of `path` in one step, if the block succeeds.

    Windows cannot replace a file that a viewer holds open. The new one then goes beside it, with a warning.
    """
    target = Path(path).resolve()
    scratch = _scratch_beside(target)
    try:
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        _put_in_place(scratch, target, keep_old)
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror or error}") from error
    finally:
        scratch.unlink(missing_ok=True)


def written_to(path: Path) -> Path:
    """Where `replacing` last put this file."""
    return _stand_ins.get(path.resolve(), path)


def check_output(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse, before any work, an output that cannot be written or that is one of the inputs."""
    target = Path(path)
    if target.exists():
        if not target.is_file():
            raise InputError(f"cannot write {path}: it is not a regular file")
        if any(Path(source).exists() and target.samefile(source) for source in inputs):
            raise InputError(f"cannot write {path}: it is an input")
    try:  # not by `tempfile`, which on Windows meets a refusal by trying 2^31 other names
        (trial := _scratch_beside(target.resolve())).touch(exist_ok=False)
        trial.unlink()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error


def _scratch_beside(target: Path) -> Path:
    return target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.partial")


def _put_in_place(scratch: Path, target: Path, keep_old: bool) -> None:
    earlier = _stand_ins.pop(target, None)
    for wait_s in (0,) if earlier else (0, *_WAITS_S):  # a file that was held before is not waited for again
        if wait_s:
            time.sleep(wait_s)
        with suppress(PermissionError):
            if keep_old and target.is_file() and target.stat().st_size:
                backup = target.rename(_unused(target, target.name + ".bak", ""))
                log.warning("%s held something else, which is kept as %s", target.name, backup.name)
            scratch.replace(target)
            if earlier:
                with suppress(OSError):
                    earlier.unlink()
            return
    if earlier:
        with suppress(PermissionError):  # the viewer may hold that one too
            _stand_ins[target] = scratch.replace(earlier)
            return
    _stand_ins[target] = stand_in = scratch.replace(_unused(target, target.stem + ".new", target.suffix))
    log.warning(
        "%s cannot be replaced, as if open in another program: the new one is %s", target, stand_in.name
    )


def _unused(beside: Path, stem: str, suffix: str) -> Path:
    names = (beside.with_name(f"{stem}{k or ''}{suffix}") for k in itertools.count())
    return next(name for name in names if not name.exists())
