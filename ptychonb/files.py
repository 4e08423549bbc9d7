"""Writing files so that nothing is ever lost."""

import itertools
import logging
import os
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import InputError

log = logging.getLogger(__name__)

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike, keep_old: bool = False) -> Iterator[Path]:
    """A scratch path that takes the place of `path` in one step, if the block succeeds."""
    target = Path(path).resolve()
    scratch = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        if keep_old and target.is_file() and target.stat().st_size:
            backups = (target.with_name(f"{target.name}.bak{k or ''}") for k in itertools.count())
            backup = target.rename(next(backup for backup in backups if not backup.exists()))
            log.warning("%s held something else, which is kept as %s", path, backup.name)
        scratch.replace(target)
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror or error}") from error
    finally:
        scratch.unlink(missing_ok=True)


def check_output(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse, before any work, an output that cannot be written or that is one of the inputs."""
    target = Path(path)
    if target.exists():
        if not target.is_file():
            raise InputError(f"cannot write {path}: it is not a regular file")
        if any(Path(source).exists() and target.samefile(source) for source in inputs):
            raise InputError(f"cannot write {path}: it is an input")
    try:
        tempfile.TemporaryFile(dir=target.resolve().parent).close()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
