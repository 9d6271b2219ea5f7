"""Replacing files that belong together, so that old and new ones are never side by side."""

import contextlib
import os
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path

from .files import LOCKED, create_file, find_unused_name, naming_failures, remove_file, retry_while_locked


class Staging:
    """A new folder within `destination`, such as `aggjax-new`, where files wait until all are written."""

    def __init__(self, destination: Path, word: str = "new") -> None:
        self.destination = destination
        self.names: list[str] = []  # of the files that wait, in the order in which they will be moved
        while True:
            self.folder = find_unused_name(destination / "aggjax", word)
            with naming_failures(destination), contextlib.suppress(FileExistsError):  # another process was quicker
                self.folder.mkdir()
                return

    def write(self, name: str, content: bytes) -> None:
        with naming_failures(self.destination / name):
            (self.folder / name).parent.mkdir(exist_ok=True)
            create_file(self.folder / name, content)
        self.names.append(name)

    def discard(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def publish(self, earlier: Sequence[Path], spared: Sequence[Path] = ()) -> None:
        """Removes the `earlier` files, renames the `spared` ones, and only then moves the new ones in.

        If any of them is locked, nothing is changed. After any failure, the files that were not moved still wait.
        """
        targets = [self.destination / name for name in self.names]
        try:
            for path in filter(Path.is_file, dict.fromkeys([*earlier, *targets])):
                check_unlocked(path)
            for path in filter(Path.is_file, earlier):
                remove_file(path)
            for path in spared:
                _move(path, find_unused_name(path, "old"))
            for name, target in zip(self.names, targets, strict=True):
                _move(self.folder / name, target)
        except OSError as error:
            cause = f"This file {LOCKED}" if isinstance(error, PermissionError) else error.strerror
            kept = f"The new files were kept in {self.folder} since this one could not be replaced. {cause}"
            raise OSError(error.errno, kept, error.filename) from error
        self.discard()


def _move(source: Path, target: Path) -> None:
    with naming_failures(target):
        target.parent.mkdir(exist_ok=True)
        retry_while_locked(os.replace, source, target.resolve())


def check_unlocked(path: Path) -> None:
    """Renaming a file to itself changes nothing, but Windows refuses it while the file is open."""
    with naming_failures(path):
        retry_while_locked(os.replace, path, path)


def replace_files(folder: Path, files: Mapping[str, bytes], earlier: Sequence[Path]) -> None:
    """Puts `files`, by their paths within `folder`, in place of the `earlier` ones. A failed write changes nothing."""
    staging = Staging(folder)
    try:
        for name, content in files.items():
            staging.write(name, content)
    except BaseException:
        staging.discard()
        raise
    staging.publish(earlier)
