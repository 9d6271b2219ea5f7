"""The folder of a run: it holds one run's tables and report, and a result is not lost if it fails."""

import contextlib
import os
import re
import sys
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import DataError
from ..findings.record import word_gaps
from ..inference.fit import Fit
from ..inference.posterior import Posterior
from ..inference.results.result import list_findings
from ..inference.results.tables import show_table
from ..io.csv_writing import encode_csv
from ..io.files import LOCKED, check_destination, naming_failures
from ..io.staging import Staging, check_unlocked
from ..progress import show_progress
from ..report.markup import format_number
from ..report.page import list_figures, render_report, tabulate
from ..report.printing import open_printer, print_here
from .study import Study

if TYPE_CHECKING:
    import pandas as pd

_REPORT = "report.html"
# A user's own file may have one of these names, so ours are known by how they begin. The report is
# removed first.
_TABLE_START = re.compile(rb'(\xef\xbb\xbf)?"?parameter"?[,;]"?(estimate"?[,;]"?standard_error|mean"?[,;]"?sd)\b')
_STARTS = {
    _REPORT: re.compile(rb"<!doctype html>.*, by aggjax", re.DOTALL),
    "summary.csv": _TABLE_START,
    "derived.csv": _TABLE_START,
    "rhythm.csv": _TABLE_START,
}


def prepare_folder(folder: Path) -> None:
    """Makes the folder and writes in it, since permissions tell nothing of a full disk or a share that has gone."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        trial = Staging(folder)
        try:
            trial.write("trial", bytes(4096))
        finally:
            trial.discard()
    except OSError as error:
        raise DataError(
            f"Nothing can be written in {folder}: {error.strerror}. Choose another folder with --out."
        ) from error


def prepare_run(study: Study, path: Path) -> None:
    """Finds, before anything is computed, what would keep the result `path` or its report from being written."""
    prepare_folder(path.parent)
    sources = set(_list_sources(study, study.tables))
    for target in (path, *map(path.with_name, _STARTS)):
        if check_destination(target) in sources:
            raise DataError(f"The study reads {target}, which the run would replace. Choose another folder with --out.")
        try:
            if target.exists():
                check_unlocked(target)
        except PermissionError:
            print(f"warning: {target} {LOCKED}. Close it before the run ends.", file=sys.stderr)


def _list_sources(study: Study, setting: Any, key: str = "") -> Iterator[Path]:
    if isinstance(setting, dict):
        for name, each in setting.items():
            yield from _list_sources(study, each, name)
    elif isinstance(setting, list):
        for each in setting:
            yield from _list_sources(study, each, key)
    elif key in ("file", "labels") and isinstance(setting, str):
        yield study.file(key, setting).resolve()


def write_run(study: Study, result: Fit | Posterior, path: Path) -> None:
    """Prints the estimates, and writes the result to `path` with its tables and report beside it.

    Whatever goes wrong, the error has a note that says where the result is.
    """
    run = _Run(path, study.path.parent)
    figures = study.report.get("figures", True)
    try:
        with contextlib.ExitStack() as stack:
            try:
                printer = stack.enter_context(open_printer()) if figures else print_here  # it takes a second to start
                tables = tabulate(result, study.derived, study.report.get("rhythm"))
                _print_estimates(result, tables)
            finally:
                staging = run.save(result)
                stack.callback(run.publish, staging)
            for name, table in tables.items():
                staging.write(f"{name}.csv", encode_csv(table.reset_index()))
            title = study.report.get("title", study.path.stem)
            with show_progress(None, "Writing the report"):
                page = render_report(result, _REPORT, tables, title, figures, study.text, printer)
            for name, content in page.items():
                staging.write(name, content)
    except BaseException as error:
        error.add_note(run.describe())
        raise
    files = [_REPORT, *["report-figures"] * figures, *(f"{name}.csv" for name in tables)]
    print(f"Wrote {', '.join(files)} and {path.name} in {path.parent}")


def _print_estimates(result: Fit | Posterior, tables: Mapping[str, "pd.DataFrame"]) -> None:
    with contextlib.suppress(OSError):  # a closed pipe is no reason to lose the report
        for table in tables.values():
            print(show_table(table, format_number), end="\n\n", flush=True)
        for remark in word_gaps(list_findings(result)):
            print(remark, flush=True)


class _Run:
    """Where the files of one run have got to."""

    def __init__(self, path: Path, study_folder: Path) -> None:
        self.path = path  # where the result belongs
        self.study_folder = study_folder
        self.staging: Staging | None = None  # once the result is saved
        self.failure: Exception | None = None  # why it was not saved in its own folder

    def save(self, result: Fit | Posterior) -> Staging:
        """In the run's folder, or else in the first other place that takes it."""
        try:
            with naming_failures(self.path):
                self.path.parent.mkdir(parents=True, exist_ok=True)
                return self._save_in(Staging(self.path.parent), result)
        except (OSError, DataError) as error:
            self.failure = error
        for place in self._suggest_places():
            with contextlib.suppress(OSError, DataError):
                place.mkdir(parents=True, exist_ok=True)
                return self._save_in(Staging(place, "rescued"), result)
        raise self.failure

    def _suggest_places(self) -> Iterator[Path]:
        """All may lie on one full disk, so a user at a terminal is asked last."""
        yield self.study_folder
        with contextlib.suppress(OSError):
            yield Path(tempfile.gettempdir())
        with contextlib.suppress(RuntimeError):
            yield Path.home()
        while sys.stdin and sys.stdin.isatty() and sys.stderr.isatty():
            print(
                f"The result cannot be saved: {self.failure}\n"
                "Free some space and press Enter, or type another folder. Ctrl-C gives it up.",
                file=sys.stderr,
            )
            if not (answer := sys.stdin.readline()):
                return
            yield Path(os.path.expanduser(answer.strip())) if answer.strip() else self.path.parent

    def _save_in(self, staging: Staging, result: Fit | Posterior) -> Staging:
        try:
            result.save(staging.folder / self.path.name)
        except BaseException:
            staging.discard()
            raise
        staging.names.append(self.path.name)
        self.staging = staging
        return staging

    def publish(self, staging: Staging) -> None:
        """What was written takes the place of an earlier run's tables and report, even if it is not all."""
        if self.failure:
            raise self.failure
        folder = self.path.parent
        found = [name for name in _STARTS if (folder / name).is_file()]
        ours = [name for name in found if _is_ours(folder / name)]
        spared = [folder / name for name in found if name not in ours and name in staging.names]
        figures = list_figures(folder / _REPORT)
        staging.publish([*(folder / name for name in ours), *figures], spared)
        with contextlib.suppress(OSError):
            figures[0].parent.rmdir()  # only if it is empty
        for path in spared:
            print(f"warning: {path} was not aggjax's, so it was kept, with -old added to its name.", file=sys.stderr)

    def describe(self) -> str:
        if self.staging is None:
            return "The result could not be saved."
        waiting = [name for name in self.staging.names if (self.staging.folder / name).exists()]
        path = self.staging.folder / self.path.name if self.path.name in waiting else self.path
        if waiting == self.staging.names and _REPORT in waiting:
            return f"The result was saved as {path} with its tables and report beside it."
        return (
            f"The result was saved as {path} but its report is not beside it. To make that without computing again: "
            f'aj.write_report(aj.load("{path.as_posix()}"), "report.html")'
        )


def _is_ours(path: Path) -> bool:
    """A file that cannot be read counts as the user's."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        return bool(_STARTS[path.name].match(file.read(16384)))
    return False
