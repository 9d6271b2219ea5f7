"""Writing a file so that a crash leaves either the old one or the new one, whole."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

from ..errors import DataError

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Gives a scratch path beside `path`, which takes its place if all goes well."""
    final = Path(path).expanduser().resolve()
    if final.is_dir() or not final.parent.is_dir():
        raise DataError(
            f"{path} cannot be written: {'it is a folder' if final.is_dir() else 'its folder does not exist'}."
        )
    scratch = final.with_name(f".{final.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        os.replace(scratch, final)
    finally:
        scratch.unlink(missing_ok=True)
