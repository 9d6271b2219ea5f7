"""The account of a file's numbers. Each is used, or is listed as left out with the reason."""

import numpy as np
from jaxtyping import Int

from ...data.setup import Doubt, Notes
from ...errors import DataError, quote

MAX_BYTES = 1_000_000_000
MAX_ENTRIES = 30_000_000

Ids = Int[np.ndarray, "..."]


def check_entries(count: int) -> None:
    if count > MAX_ENTRIES:
        raise DataError(f"it has more than the limit of {MAX_ENTRIES:,} entries. Load it yourself and use aj.Data.")


class Ledger:
    """Every entry of every sheet has an id. `notes` say how the file was understood."""

    def __init__(self) -> None:
        self.notes: Notes = []
        self.is_owed = np.zeros(0, bool)
        self.sheets: list[tuple[int, str, np.ndarray, int]] = []
        self.left_out: dict[str, tuple[list[str], int]] = {}
        self.censored: dict[int, str] = {}  # the word that stands in place of a reading, by its id

    def enter(self, sheet: str, lines: np.ndarray, is_number: np.ndarray) -> Ids:
        first = len(self.is_owed)
        self.sheets.append((first, f"sheet {sheet!r}, " if sheet else "", lines, is_number.shape[1]))
        self.is_owed = np.r_[self.is_owed, is_number.ravel()]
        return np.arange(first, len(self.is_owed)).reshape(is_number.shape)

    def locate(self, entry: int, form: str = "line {0}, column {1}") -> str:
        first, sheet, lines, width = next(each for each in reversed(self.sheets) if each[0] <= entry)
        row, column = divmod(entry - first, width)
        return sheet + form.format(lines[row], column + 1)

    def use(self, ids: Ids) -> None:
        self.is_owed[ids] = False

    def leave_out(self, ids: Ids, what: str, reason: str) -> None:
        things, count = self.left_out.get(reason, ([], 0))
        self.left_out[reason] = [*things, what], count + int(self.is_owed[np.unique(ids)].sum())
        self.use(ids)

    def doubt(self, text: str, cell: str = "") -> None:
        self.notes.append(Doubt(cell, text))

    def close(self) -> Notes:
        if self.is_owed.any():
            raise DataError(
                f"the number on {self.locate(int(np.argmax(self.is_owed)))} is no reading, time, label or background, "
                f"and nothing says why. {self.is_owed.sum()} are like that. Delete them, or use skip=."
            )
        lists = [(reason, quote(dict.fromkeys(x), 40), count) for reason, (x, count) in self.left_out.items()]
        return list(dict.fromkeys([*self.notes, *("left out as {}: {} ({} numbers)".format(*each) for each in lists)]))
