"""Where a table ends: at the next one, or at the settings, maps and summaries that follow it."""

import re
from collections.abc import Sequence

import numpy as np

from . import vocabulary, wells
from .headers import Top, heads_columns, heads_rows
from .marks import ByRow, Marks
from .plates import DrawnPlate
from .tokens import Kind

_MOST_IN_A_SETTING = 3  # numbers, such as the wavelengths of a filter


def find_end(marks: Marks, top: Top, plates: Sequence[DrawnPlate]) -> tuple[int, int | None]:
    """The row after the table's last, and the next table's header if there is one."""
    is_body = _find_cell_rows(marks, top) if top.across else _find_stamped_rows(marks, top)
    is_body[: top.row + top.is_header] = False
    maps = [plate.header for plate in plates]
    # The numbers along a map's top may equal the table's cycles, and are a header only if the table is drawn so too.
    following = _find_next_header(marks, top, is_body, [] if top.row in maps else maps)
    limit = len(is_body) if following is None else following
    begin = int(np.argmax(is_body))
    limit = min([limit, *(row for row in maps if row > begin and marks.stands_apart[row])])
    if is_body[:limit].any():
        find_appendix = _find_appendix_to_rows if top.across else _find_appendix_to_columns
        limit = find_appendix(marks, top, np.flatnonzero(is_body[:limit]), limit)
    end = int(np.flatnonzero(is_body[:limit]).max(initial=top.row)) + 1
    # What follows at once is the table's too, such as an empty well or a footer, unless it is the next one's title.
    while end < limit and not marks.follows_gap[end] and (following is None or (marks.values[end] and not top.across)):
        end += 1
    return end, following


def _find_stamped_columns(marks: Marks, top: Top) -> np.ndarray:
    is_stamp = marks.is_stamp[top.row]
    is_used = marks.grid.kinds[top.row] != Kind.EMPTY
    return is_used & (is_stamp if is_stamp.any() else ~marks.is_word[top.row + 1 :].any(axis=0))


def _find_cell_rows(marks: Marks, top: Top) -> ByRow:
    """Those with readings under the stamps."""

    def is_aside(row: int) -> bool:
        names = marks.grid.labels(row)[:3]
        return heads_rows(marks, row) or any(vocabulary.is_setting(x) and not wells.parse_well(x) for x in names)

    is_reading = marks.grid.is_value | (marks.grid.kinds == Kind.CENSORED)
    has_readings = is_reading[:, _find_stamped_columns(marks, top)].sum(axis=1) > 1
    return has_readings & ~np.array([is_aside(row) for row in range(len(marks.values))])


def _find_key_columns(marks: Marks, top: Top) -> np.ndarray:
    """Those that are named as times, or else the first."""
    if marks.is_key[top.row].any():
        return marks.is_key[top.row]
    kinds = marks.grid.kinds[top.row :]
    return np.arange(kinds.shape[1]) == kinds.any(axis=0).argmax()


def _find_stamped_rows(marks: Marks, top: Top) -> ByRow:
    is_key = _find_key_columns(marks, top)
    is_remark = marks.is_word.any(axis=1) & marks.follows_gap & ~marks.is_full
    return marks.is_stamp[:, is_key].any(axis=1) & ~marks.is_word[:, is_key].any(axis=1) & ~is_remark


def _find_next_header(marks: Marks, top: Top, is_body: ByRow, excluded: list[int]) -> int | None:
    entries = marks.grid.entries
    stands_apart = marks.stands_apart
    is_same = (entries[:, 1:] == entries[top.row, 1:]).all(axis=1) & top.is_header & (entries.shape[1] > 1)
    is_same &= stands_apart if top.across else ~is_body

    def is_header(row: int) -> bool:
        if is_same[row]:
            return True
        if not top.across:
            return heads_columns(marks, row) and bool(stands_apart[row] or not marks.values[row])
        # Among a table's own rows, such as its cycles and times, only a key that it already has begins another.
        own_keys = set(entries[top.row : row][marks.is_key[top.row : row]])
        return heads_rows(marks, row) and bool(stands_apart[row] or set(entries[row, marks.is_key[row]]) <= own_keys)

    is_after_body = np.cumsum(is_body) - is_body > 0
    candidates = np.flatnonzero((is_same | marks.is_key.any(axis=1) | marks.has_id) & is_after_body)
    return next(filter(is_header, np.setdiff1d(candidates, excluded).tolist()), None)


def _find_break(is_break: ByRow, after: int, limit: int) -> int:
    """The first after a row, or else the limit."""
    later = np.flatnonzero(is_break[after + 1 : limit])
    return after + 1 + int(later[0]) if later.size else limit


def _find_appendix_to_columns(marks: Marks, top: Top, body: np.ndarray, limit: int) -> int:
    """After a gap or a title, rows are not the table's if they have numbers where it has words or clock times.

    Nor are short ones with a word in its margin.
    """
    kinds = marks.grid.kinds
    is_break = marks.follows_gap | (marks.values == 0)
    opening = body[body < _find_break(is_break, body[0], limit)]
    is_clock = np.isin(kinds[opening], (Kind.CLOCK, Kind.DATE)) & _find_key_columns(marks, top)
    never_numbers = (marks.is_word[opening] | is_clock).all(axis=0) & (len(opening) > 1)
    is_own = ~(kinds[body][:, never_numbers] == Kind.NUMBER).any(axis=1)
    is_margin = ~kinds[[top.row, *opening]].any(axis=0)
    is_short = marks.values[body] < marks.values[opening].min()
    is_own &= ~(is_short & marks.is_word[body][:, is_margin].any(axis=1))
    if not is_own[-1]:
        return _find_break(is_break, body[is_own][-1], limit)
    # So are those under a header of their own, unless the times go on, as they do after a line of remarks.
    key = np.argmax(_find_key_columns(marks, top))
    is_worded = marks.is_word.sum(axis=1) >= max(3, np.count_nonzero(kinds[top.row]))
    for row in np.flatnonzero(is_worded & (marks.values == 0)).tolist():
        place = np.searchsorted(body, row)
        if 0 < place < len(body) and marks.grid.numbers[body[place], key] < marks.grid.numbers[body[place - 1], key]:
            return row
    return limit


def _find_appendix_to_rows(marks: Marks, top: Top, body: np.ndarray, limit: int) -> int:
    """After a gap or a title, rows that are short or nameless, where the cells are named alike, are no cells."""
    is_stamped = _find_stamped_columns(marks, top)
    sides = max(int(np.argmax(is_stamped)), 1)

    def find_shape(row: int) -> str:
        name = next(filter(None, marks.grid.labels(row)[:sides]), "")
        return "A#" if wells.parse_well(name) else re.sub(r"[0-9]+", "#", name)

    shapes = np.array([find_shape(row) if row >= body[0] else "" for row in range(limit)], object)
    opening = body[body < _find_break(marks.follows_gap | (marks.values == 0), body[0], limit)]
    numbered = [shape for shape in shapes[opening] if "#" in shape]
    is_like_a_cell = np.isin(shapes, shapes[opening])
    filled = (marks.grid.kinds[:limit, is_stamped] != Kind.EMPTY).sum(axis=1)
    is_short = filled <= min(_MOST_IN_A_SETTING, is_stamped.sum() / 2)
    # Other numbered names may be another group's, except among wells.
    is_numbered = np.array(["#" in shape for shape in shapes]) & (set(numbered) != {"A#"})
    is_foreign = ~is_like_a_cell & ~is_numbered & (is_short | (shapes == ""))
    is_title = (marks.values[:limit] == 0) & ~is_like_a_cell
    follows_gap = marks.follows_gap[:limit]
    # Among cells with names of all kinds, a row with no number may be a cell with no reading.
    is_break = (follows_gap | is_title) if 2 * len(numbered) > len(opening) else (follows_gap & is_title)
    last_cell = np.flatnonzero((marks.values[:limit] > 0) & ~is_foreign).max(initial=body[0])
    return _find_break(is_break, int(last_cell), limit)
