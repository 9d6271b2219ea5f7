"""What is known of each cell beside its readings: its condition, dose or dish."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from ..errors import DataError, ModelError, quote, suggest
from .arrays import unmask
from .names import Names, match_cells

# Numbers, truth values or text, one for each cell. None is missing.
Column = tuple[Any, ...]
# Tuples, so that a Data stays hashable where it is static.
Labels = tuple[tuple[str, Column], ...]

_MOST_SHOWN = 12  # a plate's columns


def list_labels(labels: Any) -> dict[Any, Any]:
    if labels is not None and not isinstance(labels, Mapping) and not hasattr(labels, "columns"):
        raise DataError("labels must map names to one value for each cell, as in {'drug': ['control', 'treated']}.")
    return {} if labels is None else dict(labels.items())


def check_labels(labels: Any, cells: Names) -> Labels:
    return tuple((name, _check_column(name, values, cells)) for name, values in list_labels(labels).items())


def _check_column(name: Any, values: Any, cells: Names) -> Column:
    if not isinstance(name, str) or not name:
        raise DataError(f"A label's name must be text, not {name!r}.")
    values = unmask(match_cells(values, cells, f"labels[{name!r}]"))
    entries = np.asarray(values, object)
    if entries.shape not in ((), (len(cells),)):
        raise DataError(f"labels[{name!r}] has shape {entries.shape}. Give one value for each of {len(cells)} cell(s).")
    column = [_to_plain(entry) for entry in np.broadcast_to(entries, len(cells))]
    if any(isinstance(entry, str) for entry in column):
        return tuple(None if entry is None else show_level(entry) for entry in column)
    return tuple(column)


def _to_plain(entry: Any) -> str | float | bool | None:
    entry = entry.item() if getattr(entry, "shape", None) == () else entry
    if isinstance(entry, numbers.Real) and not isinstance(entry, bool):
        return None if math.isnan(entry) else float(entry)
    return entry if entry is None or isinstance(entry, bool) else str(entry) or None


def show_level(level: Any) -> str:
    """As it stands in a name such as `d[5]`."""
    level = _to_plain(level)
    return f"{level:.15g}" if isinstance(level, float) else str(level)


def as_array(column: Column) -> np.ndarray:
    if any(isinstance(entry, str) for entry in column):
        return np.array(column, object)
    return np.array(column, bool if all(isinstance(entry, bool) for entry in column) else float)


def _explain_absence(name: str, labels: Mapping[str, np.ndarray]) -> str:
    return (
        f"The cells have no label {name!r}.{suggest(name, labels)} Their labels are {quote(labels)}. Add it with "
        "labels=, or join the groups with aj.combine."
    )


def find_levels(labels: Mapping[str, np.ndarray], by: str, cells: Sequence[str]) -> tuple[Names, Int[np.ndarray, " n"]]:
    """A label's distinct values, and each cell's place among them.

    Numbers are sorted, and text is in order of use.
    """
    if by not in labels:
        raise ModelError(f"{_explain_absence(by, labels)} For a value in each cell, use aj.PerCell.")
    column = [_to_plain(entry) for entry in labels[by]]
    if missing := [cell for cell, entry in zip(cells, column, strict=True) if entry is None]:
        raise DataError(f"The label {by!r} is missing for {quote(missing)}. Fill it in, or leave those cells out.")
    ordered: list[Any] = column if labels[by].dtype == object else sorted(labels[by])
    places = {level: place for place, level in enumerate(dict.fromkeys(map(show_level, ordered)))}
    return tuple(places), np.array([places[show_level(entry)] for entry in column])


def match_levels(labels: Mapping[str, np.ndarray], wanted: Mapping[str, Any], cells: Sequence[str]) -> np.ndarray:
    """Which cells have the `wanted` level, or one of a list of them, of each label."""
    is_chosen = np.ones(len(cells), bool)
    for name, levels in wanted.items():
        if name not in labels:
            raise DataError(_explain_absence(name, labels))
        own = list(map(show_level, labels[name]))
        levels = list(map(show_level, np.ravel(np.array(levels, object))))
        if unknown := [level for level in levels if level not in own]:
            raise DataError(f"No cell's {name!r} is {quote(unknown)}. Its levels are {quote(dict.fromkeys(own))}.")
        is_chosen &= np.isin(own, levels)
    return is_chosen


def describe_label(column: Column) -> str:
    counts: dict[str, int] = {}
    for entry in sorted(column) if all(isinstance(entry, float) for entry in column) else column:
        text = "missing" if entry is None else repr(entry) if isinstance(entry, str) else show_level(entry)
        counts[text] = counts.get(text, 0) + 1
    rest = f" and {len(counts) - _MOST_SHOWN} more" if len(counts) > _MOST_SHOWN else ""
    return ", ".join(f"{text} ({count})" for text, count in list(counts.items())[:_MOST_SHOWN]) + rest
