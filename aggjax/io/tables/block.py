"""One table, turned so that time runs down its rows, and what the user has said of it."""

import dataclasses
import fnmatch
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...errors import DataError, quote, suggest
from . import vocabulary
from .grid import Grid
from .guards import remove_guards
from .ledger import Ledger
from .tokens import Kind, as_label
from .written_times import looks_like_stamp


class Wishes(NamedTuple):
    """The arguments of `read` that settle roles."""

    layout: str | None
    time: Any
    interval: float | None
    cell: Any
    value: Any
    columns: Any
    background: Any
    skip: list[Any]  # the names in it; positions are taken out of the grid
    duplicates: str
    time_scale: float
    expects_several: bool  # block= or join= says that there are several tables, as channels or groups
    parent: Any = None
    events: Mapping[str, Any] = {}  # those that are in columns


@dataclasses.dataclass(frozen=True)
class Block:
    grid: Grid
    ledger: Ledger
    title: str  # "" if it has none
    names: list[str]  # "" for a column with none
    heads: list[int]  # the other rows that describe the columns: titles, units, labels
    rows: np.ndarray  # of the body
    has_corner: bool  # the first column stands where a table's stamps do, under a header
    captions: Sequence[str] = ()  # the lone entries above it, of which the last is its title

    def name(self, column: int) -> str:
        return self.names[column] or self.grid.column_name(column)

    def texts(self, column: int) -> list[str]:
        return [re.sub(r"^([0-9]+)[.,]0$", r"\1", as_label(entry)) for entry in self.grid.entries[self.rows, column]]

    def where(self, test: Any, among: Iterable[int] | None = None) -> list[int]:
        return [column for column in (range(len(self.names)) if among is None else among) if test(self.names[column])]

    def holds_values(self, column: int) -> bool:
        """Mostly numbers, or nothing at all. A column of remarks does not."""
        kinds = self.grid.kinds[self.rows, column]
        return bool(np.sum(kinds >= Kind.CLOCK) <= np.sum(kinds == Kind.NUMBER))

    def holds_words(self, column: int) -> bool:
        """Mostly text that could be no time."""
        is_text = self.grid.kinds[self.rows, column] == Kind.TEXT
        words = [x for x in self.grid.entries[self.rows[is_text], column] if not looks_like_stamp(as_label(x))]
        return 2 * len(words) > len(self.rows)

    def leave_out(self, columns: Iterable[int], reason: str) -> None:
        for column in columns:
            self.ledger.leave_out(self.grid.ids[self.rows, column], self.name(column), reason)

    def without(self, is_dropped: Any, reason: str) -> "Block":
        """Without some rows of the body."""
        for row in self.rows[is_dropped]:
            if self.grid.is_value[row].any():
                self.ledger.leave_out(self.grid.ids[row], self.grid.row_name(row), reason)
        return dataclasses.replace(self, rows=np.delete(self.rows, is_dropped))

    def matching(self, wanted: Any, argument: str) -> list[int]:
        """The columns that a name, a pattern with * or a position from 0 picks out."""
        if isinstance(wanted, list | tuple | range | np.ndarray):
            return list(dict.fromkeys(column for each in wanted for column in self.matching(each, argument)))
        if isinstance(wanted, str) and re.fullmatch("#[0-9]{1,9}", wanted) and wanted not in self.names:
            wanted = int(wanted[1:])
        if isinstance(wanted, int | np.integer):
            found = np.flatnonzero(self.grid.columns == wanted + 1).tolist()
        else:
            text, heads = " ".join(str(wanted).split()), list(map(self.grid.labels, self.heads))
            tests = (
                lambda i: self.names[i] == text,
                lambda i: self.names[i] == remove_guards(text),
                lambda i: any(row[i].casefold() == text.casefold() for row in (self.names, *heads)),
                lambda i: is_pattern(text) and fnmatch.fnmatchcase(self.names[i], text.replace("[", "[[]")),
            )
            found = next(filter(None, (list(filter(test, range(len(self.names)))) for test in tests)), [])
        if not found:
            known = quote(filter(None, self.names), 40)
            hint = suggest(wanted, self.names)
            if isinstance(wanted, str) and wanted.isdecimal():
                hint = f" A position is '#{wanted}'."
            raise DataError(f"{argument}={wanted!r} names no column.{hint} They are {known}.")
        return found

    def one(self, wanted: Any, argument: str) -> int:
        if len(found := self.matching(wanted, argument)) != 1:
            raise DataError(f"{argument}={wanted!r} names {len(found)} columns. Give the position of one, from 0.")
        return found[0]

    def only(self, found: Sequence[int], what: str, argument: str, otherwise: str) -> int:
        """The one column that was found to be `what`."""
        if not found:
            raise DataError(f"{otherwise} Its columns are {quote(filter(None, self.names), 40)}.")
        self.refuse_rivals(found, what, argument)
        return found[0]

    def refuse_rivals(self, found: Sequence[int], what: str, argument: str) -> None:
        if len(found) > 1:
            names = list(map(self.name, found))
            positions = (self.grid.columns[list(found)] - 1).tolist()
            by = f", by position: {quote(positions, 40)}" if len(set(names)) < len(names) else ""
            raise DataError(f"{quote(names, 40)} could each be {what}. Choose with {argument}={by}.")

    def find_times(self, wishes: Wishes) -> list[int]:
        """The columns that are named as times. Real times come before frame numbers."""
        if wishes.time is not None:
            return self.matching(wishes.time, "time")
        filled = np.flatnonzero((self.grid.kinds[self.rows] >= Kind.NUMBER).any(axis=0)).tolist()
        filled = sorted(set(filled).difference(self.matching(wishes.skip, "skip")))
        tests = vocabulary.is_plain_time, vocabulary.is_time, vocabulary.is_frame
        return next(filter(None, (self.where(test, filled) for test in tests)), [])

    def find_background(self, background: Any) -> list[int]:
        if background is not None:
            chosen = self.matching(background, "background")
            if chosen and (others := [self.names[i] for i in self.where(vocabulary.is_background) if i not in chosen]):
                text = f"{quote(others)} is named like a background, but was read as a cell."
                self.ledger.doubt(f"{text} Add it to background=, or leave it out with skip=.", others[0])
            return chosen
        return list(filter(self.holds_values, self.where(vocabulary.is_background)))

    def readings(self, columns: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The values, with NaN for a missing one, and their ids. Both are (columns, rows)."""
        part = np.ix_(self.rows, np.array(columns, int))
        values = self.grid.numbers[part]
        if (faulty := (self.grid.kinds[part] >= Kind.CLOCK) | np.isinf(values)).any():
            row, column = self.rows[np.argwhere(faulty)[0, 0]], columns[np.argwhere(faulty)[0, 1]]
            raise DataError(
                f"{self.ledger.locate(self.grid.ids[row, column])} ({self.name(column)!r}) holds "
                f"{self.grid.labels(row)[column][:40]!r}, which is not a finite number. Correct it, or leave it empty "
                "for a missing reading."
            )
        return values.T, self.grid.ids[part].T


def is_pattern(wanted: Any) -> bool:
    return isinstance(wanted, str) and ("*" in wanted or "?" in wanted)


def span_titles(values: Sequence[Any]) -> list[Any]:
    """A title holds until the next, as merged cells are saved."""
    return list(itertools.accumulate(values, lambda before, own: before if own == "" else own))


def read_label(grid: Grid, rows: Any, columns: Any) -> list[Any]:
    """Numbers if they all are, and otherwise text. None is missing."""
    kinds, numbers, entries = (each[rows, columns] for each in (grid.kinds, grid.numbers, grid.entries))
    has_text = Kind.TEXT in kinds or Kind.CENSORED in kinds  # an age may be ">5"
    values = numbers.tolist() if (kinds <= Kind.NUMBER).all() and not has_text else map(as_label, entries)
    # A treatment may be called "none".
    is_word = [has_text and isinstance(x, str) and x.casefold() in ("none", "-") for x in entries]
    return [x if kind > Kind.MISSING or word else None for x, kind, word in zip(values, kinds, is_word, strict=True)]


def is_regular(values: np.ndarray) -> bool:
    """Whether these could only be time stamps: evenly spaced once sorted, apart from jitter and dropped frames."""
    steps = np.diff(np.sort(values[np.isfinite(values)]))
    if len(steps) < 1 or not np.median(steps) > 0:
        return False
    return bool(np.mean(np.abs(steps / np.median(steps) - 1) < 0.05) >= (0.6 if len(steps) > 2 else 1))
