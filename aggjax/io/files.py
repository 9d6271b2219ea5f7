"""Writing a file so that a crash or a failure leaves either the old one or the new one, whole."""

import contextlib
import errno
import itertools
import os
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

from ..errors import DataError

PathLike = str | os.PathLike[str]

# In seconds. A virus scanner or a backup lets go of a file within these; a spreadsheet does not.
_PAUSES = (0.05, 0.15, 0.3, 0.5)
LOCKED = "is locked, perhaps because another program has it open"


def write_file(path: PathLike, content: bytes, keep_if_locked: bool = True) -> None:
    """A failure is an `OSError` that names `path`, and any other name under which the content was kept."""
    final = check_destination(path)
    scratch = final.with_name(f".{uuid.uuid4().hex[:12]}.partial")
    with naming_failures(path):
        create_file(scratch, content)
        try:
            retry_while_locked(os.replace, scratch, final)
            return
        except PermissionError:
            if not keep_if_locked:
                raise
        finally:
            with contextlib.suppress(OSError):
                scratch.unlink()
        kept = find_unused_name(final, "new")
        create_file(kept, content)
    raise PermissionError(errno.EACCES, f"The new file was kept as {kept} since this one {LOCKED}", os.fspath(path))


def create_file(path: Path, content: bytes) -> None:
    """Writes a new file through to the disk. A failure leaves none of it."""
    file = path.open("xb")
    try:
        with file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
    except BaseException:
        with contextlib.suppress(OSError):
            path.unlink()
        raise


def check_destination(path: PathLike) -> Path:
    """The file that a write to `path` would replace."""
    final = Path(path).expanduser().resolve()
    if final.is_dir() or not final.parent.is_dir():
        cause = "it is a folder" if final.is_dir() else "its folder does not exist"
        raise DataError(f"{path} cannot be written: {cause}.")
    return final


@contextlib.contextmanager
def naming_failures(path: PathLike) -> Iterator[None]:
    """The system's own error names a scratch file, or none."""
    try:
        yield
    except OSError as error:
        number = errno.EACCES if isinstance(error, PermissionError) else errno.EIO
        raise OSError(error.errno or number, error.strerror or str(error), os.fspath(path)) from error


def retry_while_locked(action: Callable[..., object], *paths: Path) -> None:
    """Windows refuses to replace, rename or remove a file that another program has open."""
    for pause in _PAUSES:
        try:
            action(*paths)
            return
        except PermissionError:
            time.sleep(pause)
    action(*paths)


def remove_file(path: Path) -> None:
    with naming_failures(path), contextlib.suppress(FileNotFoundError):
        retry_while_locked(os.unlink, path)


def find_unused_name(path: Path, word: str) -> Path:
    """Such as `fit-new.nc`, and then `fit-new-2.nc`."""
    endings = itertools.chain([word], (f"{word}-{number}" for number in itertools.count(2)))
    names = (path.with_name(f"{path.stem}-{ending}{path.suffix}") for ending in endings)
    return next(name for name in names if not os.path.lexists(name))
