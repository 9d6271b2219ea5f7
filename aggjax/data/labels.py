"""What is known of each cell beside its readings: its condition, dose or dish."""

import math
import numbers
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from ..errors import DataError, ModelError, quote, suggest
from ..tracers import is_traced
from .arrays import unmask
from .columns import Column
from .names import Names, match_cells

# Numbers, truth values or text, one for each cell. None is missing. JAX would sort a plain dict.
Labels = OrderedDict[str, Column]

_MOST_SHOWN = 12  # a plate's columns


def list_labels(labels: Any) -> dict[Any, Any]:
    if labels is not None and not isinstance(labels, Mapping) and not hasattr(labels, "columns"):
        raise DataError("labels must map names to one value for each cell, as in {'drug': ['control', 'treated']}.")
    return {} if labels is None else dict(labels.items())


def check_labels(labels: Any, cells: Names) -> Labels:
    return OrderedDict((name, _check_column(name, values, cells)) for name, values in list_labels(labels).items())


def pin_labels(labels: Mapping[str, Any]) -> Labels:
    """For lineages, whose pedigree is known when compiling in any case."""
    return OrderedDict((name, Column(column, "pinned")) for name, column in labels.items())


def _check_column(name: Any, values: Any, cells: Names) -> Column:
    if not isinstance(name, str) or not name:
        raise DataError(f"A label's name must be text, not {name!r}.")
    if is_traced(values):
        raise ModelError(f"JAX is tracing labels[{name!r}]. Put those values in params, one for each cell.")
    values = unmask(match_cells(values, cells, f"labels[{name!r}]"))
    entries = np.asarray(values, object)
    if entries.shape not in ((), (len(cells),)):
        raise DataError(f"labels[{name!r}] has shape {entries.shape}. Give one value for each of {len(cells)} cell(s).")
    column = [_to_plain(entry) for entry in np.broadcast_to(entries, len(cells))]
    if any(isinstance(entry, str) for entry in column):
        return Column(None if entry is None else show_level(entry) for entry in column)
    return Column(column, "truth" if all(isinstance(entry, bool | None) for entry in column) else "number")


def _to_plain(entry: Any) -> str | float | bool | None:
    entry = entry.item() if getattr(entry, "shape", None) == () else entry
    if isinstance(entry, numbers.Real) and not isinstance(entry, bool):
        return None if math.isnan(entry) else float(entry)
    return entry if entry is None or isinstance(entry, bool) else str(entry) or None


def show_level(level: Any) -> str:
    """As it stands in a name such as `d[5]`."""
    level = _to_plain(level)
    return f"{level:.15g}" if isinstance(level, float) else str(level)


def as_array(column: Column) -> Any:
    """While it is traced, text stays a column, which can be compared."""
    if not column.is_readable:
        return column if column.kind == "text" else column.leaf != 0 if column.kind == "truth" else column.leaf
    if any(isinstance(entry, str) for entry in column):
        return np.array(column, object)
    return np.array(column, bool if all(isinstance(entry, bool) for entry in column) else float)


def has_numbers(column: Any) -> bool:
    """For what `as_array` gives."""
    return hasattr(column, "dtype") and column.dtype.kind != "O"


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


def is_in_level(column: Column, level: str) -> Any:
    """For a column that is traced, and a level as `show_level` writes it."""
    if column.kind == "text":
        return column.find(level)
    try:
        number = float({"True": 1, "False": 0}.get(level, level))
    except ValueError:
        number = np.nan
    return abs(column.leaf - number) <= 1e-14 * abs(number)  # it was written with 15 digits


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
