"""From a table's place in a grid to a block: its title, its names, the rows that describe it, and its body."""

import re
from collections.abc import Sequence

import numpy as np

from ...errors import DataError
from . import vocabulary
from .block import Block
from .grid import Grid
from .headers import Top
from .ledger import Ledger
from .marks import Marks
from .plates import is_bare_plate
from .tokens import Kind, as_label

_MOST_TITLE_ROWS = 3


def leave_out_rows(marks: Marks, rows: Sequence[int], reason: str, ledger: Ledger) -> None:
    """Rows that belong to no table."""
    rows = [row for row in rows if marks.values[row]]
    if not rows:
        return
    first, last = marks.grid.lines[[rows[0], rows[-1]]]
    what = f"line {first}" if len(rows) == 1 else f"lines {first} to {last}"
    ledger.leave_out(marks.grid.ids[rows], what, reason)
    full = np.array(rows)[marks.values[rows] >= max(2, 0.75 * marks.typical)]
    runs = np.split(full, np.flatnonzero(np.diff(full) > 1) + 1)
    if any(len(run) > 1 and not is_bare_plate(marks.grid, run) for run in runs):
        ledger.doubt(
            f"The numbers on {what} look like another table, but were left out as {reason}. To read them, "
            "give them a header that names the time. Otherwise delete them."
        )


def _list_lone_entries(grid: Grid, rows: Sequence[int]) -> list[str]:
    return ["".join(grid.labels(row)) for row in rows if np.count_nonzero(grid.kinds[row]) == 1]


def _find_title(lone: list[str], names: list[str]) -> str:
    """The nearest lone entry above, unless it is an empty well at the end of the table before."""
    return lone[-1] if lone and lone[-1] not in names else ""


def shape_columns(marks: Marks, above: list[int], top: Top, end: int, ledger: Ledger) -> Block:
    """A table in which time already runs down. `above` is the rows since the table before."""
    is_used = marks.grid.kinds[top.row : end].any(axis=0)
    grid = marks.grid.cut(np.arange(len(marks.values)), np.flatnonzero(is_used))
    rows = np.arange(top.row + top.is_header, end)
    is_data = (marks.values[rows] > 0) | ~(marks.grid.kinds[rows] == Kind.TEXT).any(axis=1)
    if not is_data.any():
        raise DataError(f"there are no numbers below the header on {grid.row_name(top.row)}.")
    is_key = marks.is_key[top.row] & top.is_header
    described = _find_leading_labels(marks, rows, is_data, is_key) + _find_trailing_labels(marks, rows, is_key)
    rows = np.setdiff1d(rows[is_data], described)
    names = _read_names(grid, top.row, rows) if top.is_header else [""] * len(grid.columns)
    titles = _find_title_rows(marks, grid, above, top) if top.is_header else []
    leave_out_rows(marks, [row for row in above if row not in titles], "above the table", ledger)
    if top.is_header:
        ledger.use(grid.ids[top.row])
    lone = _list_lone_entries(marks.grid, above)
    has_corner = top.is_header and not names[0]
    return Block(grid, ledger, _find_title(lone, names), names, titles + described, rows, has_corner, lone)


def _find_leading_labels(marks: Marks, rows: np.ndarray, is_data: np.ndarray, is_key: np.ndarray) -> list[int]:
    """Below the header, a row such as "dose,5,50" describes the columns, but one with a mistyped time does not."""
    has_stamp = marks.is_stamp[rows][:, is_key].any(axis=1)
    has_word = marks.is_word[rows][:, is_key].any(axis=1)
    leading = rows[: np.argmax(has_stamp | (is_data & ~has_word))].tolist()
    key = is_key.argmax()
    return [row for row in leading if not marks.values[row] or vocabulary.is_label(marks.grid.labels(row)[key])]


def _find_trailing_labels(marks: Marks, rows: np.ndarray, is_key: np.ndarray) -> list[int]:
    """After the last stamp, so does a row that has a name of its own and an entry for most columns."""
    grid = marks.grid
    body = rows[marks.is_stamp[rows][:, is_key].any(axis=1)]
    if not body.size:
        return []
    key = int(is_key.argmax())
    has_readings = grid.is_value[body].any(axis=0) & (np.arange(len(is_key)) > key)

    def describes(row: int) -> bool:
        side = int(np.argmax(grid.kinds[row] != Kind.EMPTY))
        name = grid.labels(row)[side]
        if side > key or not marks.is_word[row, side] or vocabulary.is_summary(name):
            return False
        if vocabulary.is_label(name):
            return True
        is_beside_times = not grid.kinds[row, key] and grid.entries[row, side] not in set(grid.entries[body, side])
        filled = np.count_nonzero(grid.kinds[row, has_readings])
        return bool((is_beside_times or not marks.values[row]) and filled > max(1, has_readings.sum() / 2))

    return list(filter(describes, rows[rows > body[-1]].tolist()))


def _find_title_rows(marks: Marks, grid: Grid, above: list[int], top: Top) -> list[int]:
    """Those just above the header that are all text or all numbers, and lie all over the table."""

    def is_titles(row: int) -> bool:
        # Settings stand apart from the header and begin in the first column, or hold one number alone.
        if (marks.follows_gap[row + 1 : top.row + 1].any() and grid.kinds[row, 0]) or marks.values[row] == 1:
            return False
        kinds = {Kind.TEXT if kind == Kind.CENSORED else kind for kind in grid.kinds[row, 1:].tolist()}
        return len(kinds - {Kind.EMPTY, Kind.MISSING}) == 1 and grid.is_value[row].sum() == marks.values[row]

    return list(filter(is_titles, above[-_MOST_TITLE_ROWS:]))


def _read_names(grid: Grid, header: int, rows: np.ndarray) -> list[str]:
    names = grid.labels(header)
    if grid.widths is None:
        return names
    is_too_wide = (grid.kinds[rows][:, grid.columns > grid.widths[header]] == Kind.NUMBER).any(axis=1)
    if not is_too_wide.any():
        return names
    is_counted = np.array_equal(grid.numbers[rows, 0], np.arange(1, len(rows) + 1))
    if is_counted and (grid.widths[rows] == grid.widths[header] + 1).all():  # R leaves its row names without a header
        return ["", *names[:-1]]
    row = rows[np.argmax(is_too_wide)]
    advice = "Name every column, and delete any lines that are no part of the table."
    if grid.delimiter == "commas":
        advice = "Name every column; if commas both split fields and mark decimals, export with semicolons or tabs."
    raise DataError(
        f"{grid.row_name(row)} has {grid.widths[row]} fields, but the header on {grid.row_name(header)} has "
        f"{grid.widths[header]}. {advice}"
    )


def shape_rows(marks: Marks, above: list[int], top: Top, end: int, ledger: Ledger) -> Block:
    """A table with a row for each cell. It is turned, so that its sides become the rows that describe the columns."""
    leave_out_rows(marks, above, "above the table", ledger)
    settings = _find_setting_rows(marks, top, end)
    for row in settings:
        ledger.leave_out(marks.grid.ids[row], next(filter(None, marks.grid.labels(row))), "the instrument's own")
    rows = np.setdiff1d(np.arange(top.row, end), settings)
    used = np.flatnonzero(marks.grid.kinds[rows].any(axis=0))
    is_side = _find_sides(marks, top, rows, used)
    channels = _find_channel_row(marks, above, top)
    grid = marks.grid.cut(np.array([*rows, *channels]), used).transposed()
    sides = np.flatnonzero(is_side).tolist()
    names = [""] * len(grid.columns)
    if leading := np.flatnonzero(np.logical_and.accumulate(is_side)).tolist():
        titles = [as_label(entry) if top.is_header else "" for entry in grid.entries[:, 0]]
        naming = max(leading, key=lambda side: _rank_as_names(grid, side, titles[side], len(rows)))
        keys = [" ".join(map(as_label, marks.grid.entries[row, marks.is_key[row]])) for row in rows]
        names = [key or name for key, name in zip(keys, grid.labels(naming), strict=False)] + [""] * len(channels)
        ledger.use(grid.ids[naming])
        sides.remove(naming)
    lone = _list_lone_entries(marks.grid, above)
    title = _find_title(lone, names) or ("" if marks.is_key[top.row].any() else names[0])
    return Block(grid, ledger, title, names, sides, np.flatnonzero(~is_side), top.is_header, lone)


def _find_setting_rows(marks: Marks, top: Top, end: int) -> list[int]:
    """Those between the cycle numbers and the times, and those named in the times' column and not in the cells'."""
    grid = marks.grid
    rows = np.arange(top.row, end)
    has_key = marks.is_key[rows].sum(axis=1) > 0
    others = rows[~has_key & (marks.values[rows] > 0)]
    if not has_key[0] or not others.size:
        return []
    last = rows[has_key][-1]
    key = int(np.argmax(marks.is_key[last]))
    is_setting = marks.is_word[others, key] & ~grid.kinds[others, :key].any(axis=1)
    is_named_elsewhere = grid.kinds[others, :key].any(axis=1) & (grid.kinds[others, key] == Kind.EMPTY)
    is_setting &= is_named_elsewhere.any() and (is_named_elsewhere | is_setting).all()
    begins_with_cycles = vocabulary.is_frame(grid.labels(top.row)[marks.is_key[top.row].argmax()])
    if begins_with_cycles and vocabulary.is_time(grid.labels(last)[key]) and others[-1] > last:
        is_setting |= others < last
    return others[is_setting].tolist()


def _find_channel_row(marks: Marks, above: list[int], top: Top) -> list[int]:
    """The row just above the stamps, if they begin again and it says what each run of them is."""
    if not above or marks.follows_gap[top.row] or marks.values[above[-1]]:
        return []
    is_stamp = marks.is_stamp[top.row]
    titles = marks.grid.entries[above[-1], is_stamp][marks.is_word[above[-1], is_stamp]]
    return above[-1:] if 1 < len(set(titles)) <= is_stamp.sum() / 2 else []


def _find_sides(marks: Marks, top: Top, rows: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Which of the `used` columns hold names, labels or summaries. They lie at either end."""
    body = np.ix_(rows[int(top.is_header) :], used)
    is_stamp = marks.is_stamp[top.row, used]
    titles = [as_label(entry) if top.is_header else "" for entry in marks.grid.entries[top.row, used]]
    is_side = marks.is_word[body].sum(axis=0) > marks.grid.is_value[body].sum(axis=0)
    is_side |= [
        bool(vocabulary.is_summary(x) or vocabulary.is_condition(x) or vocabulary.identity_rank(x)) for x in titles
    ]
    if top.is_header and is_stamp.any():
        # Numbers under a blank or a mistyped stamp are readings without a time, and no label.
        is_titled = np.array([bool(re.search(r"[^\W\d]", x)) and not re.search(r"\d|^inf", x) for x in titles])
        is_side = (is_side | (is_titled & (np.cumsum(is_stamp) == 0))) & ~is_stamp
    is_side[0] |= top.is_header and (not titles[0] or (is_stamp.any() and not is_stamp[0]))
    return is_side & (np.logical_and.accumulate(is_side) | np.logical_and.accumulate(is_side[::-1])[::-1])


def _rank_as_names(grid: Grid, side: int, title: str, count: int) -> tuple[int, ...]:
    """Names are mostly different from one another, and are rather text than numbers."""
    distinct = len(set(grid.labels(side)[1:count]))
    are_words = Kind.TEXT in grid.kinds[side, 1:count] and 2 * distinct >= count
    is_label = vocabulary.is_condition(title)
    return not is_label, vocabulary.identity_rank(title), are_words, distinct, vocabulary.is_time(title), side
