"""Values that carry cell names, put in the order of the cells."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..errors import DataError, ModelError, quote, suggest
from .arrays import unmask
from .columns import encode

Names = tuple[str, ...]


def default_names(count: int) -> Names:
    return tuple(f"cell_{number}" for number in range(1, count + 1))


def unique_names(cells: Iterable[Any]) -> Names:
    """Repeats are numbered, so that a name always means one cell."""
    given = list(map(str, cells))
    names = []
    seen = Counter[str]()
    taken = set(given)
    for name in given:
        seen[name] += 1
        unique = name
        while seen[name] > 1 and unique in taken:
            unique = f"{name} ({seen[name]})"
            seen[name] += unique in taken
        taken.add(unique)
        names.append(unique)
    return tuple(names)


def _index(value: Any) -> Any:
    """That of the first axis of a pandas or xarray object. Neither library is imported for this."""
    if hasattr(value, "dims") and hasattr(value, "indexes"):
        return value.indexes.get(value.dims[0]) if value.dims else None
    return value.index if hasattr(value, "iloc") else None


def names_of(value: Any, cells: Sequence[str] = ()) -> Names | None:
    """The names of a value's entries or rows.

    An index of 0, 1, 2... names nothing, unless made to name `cells`.
    """
    if isinstance(value, Mapping):
        labels = list(value)
    elif (index := _index(value)) is None:
        return None
    elif (labels := list(index)) == list(range(len(labels))):
        is_default = type(index).__name__ == "RangeIndex" and index.name is None
        if is_default or not cells or not set(cells) <= set(map(str, labels)):
            return None
    # A track's number is 7.0 in a column that has gaps, and the reader calls that cell "7".
    known = set(cells)
    return tuple(
        str(int(each)) if isinstance(each, float) and each.is_integer() and str(each) not in known else str(each)
        for each in labels
    )


def row_names_of(value: Any, cells: Sequence[str] = ()) -> Names | None:
    """Where a flat series runs along time, so that its index names no cells."""
    is_flat = getattr(value, "ndim", None) == 1 and not (value.dtype == object and any(map(np.ndim, value)))
    return None if is_flat else names_of(value, cells)


def find_places(names: Sequence[str], cells: Sequence[str], what: str, error: type[Exception] = DataError) -> list[int]:
    """Where each cell stands among `names`.

    Names to spare are allowed, so that any selection of cells will do.
    """
    if unique_names(names) == tuple(cells):
        return list(range(len(cells)))
    places = {name: place for place, name in enumerate(names)}
    counts = Counter(names)
    advice = "Use the names in data.cells, or pass a plain array or list to go by position."
    if missing := [cell for cell in cells if cell not in places]:
        raise error(f"{what} has values for {quote(names)}, but none for the cell(s) {quote(missing)}. {advice}")
    if repeated := [cell for cell in cells if counts[cell] > 1]:
        raise error(f"{what} has several values for the cell(s) {quote(repeated)}. {advice}")
    return [places[cell] for cell in cells]


def pick_entries(value: Any, places: Iterable[int]) -> list[Any]:
    entries = list(value.values() if isinstance(value, Mapping) else np.asarray(value))
    return [entries[place] for place in places]


def match_cells(value: Any, cells: Sequence[str], what: str, error: type[Exception] = DataError) -> Any:
    """A list in the order of `cells`, if `value` has names. Otherwise `value` itself."""
    if not getattr(cells, "is_readable", True):
        return _match_traced_cells(value, cells, what)
    names = names_of(value, cells)
    return value if names is None else pick_entries(value, find_places(names, cells, what, error))


def _match_traced_cells(value: Any, cells: Any, what: str) -> Any:
    """NaN for a cell that has no value, or several."""
    if (names := names_of(value)) is None:
        return value
    try:
        entries = jnp.asarray(pick_entries(value, range(len(names))), float)
    except (TypeError, ValueError):
        raise ModelError(f"{what} must have one number for each cell.") from None
    is_own = cells.leaf[:, None] == encode(names)[None]
    return jnp.where(is_own.sum(axis=1) == 1, entries[is_own.argmax(axis=1)], jnp.nan)


def match_rows(value: Any, cells: Sequence[str], what: str) -> Any:
    """`by_cell` for what is laid out as (cells, times).

    A cell's lone number stands for its whole row.
    """
    names = row_names_of(value, cells)
    is_shared = names and len(names) == 1 < len(cells) and names[0] not in cells and not isinstance(value, Mapping)
    if names is None or is_shared:
        return value
    return [row if np.iterable(row) else [row] for row in match_cells(value, cells, what)]


def is_indexed_by_cell(value: Any, cells: Sequence[str], readings: int) -> bool:
    """Whether a flat series has an entry for each cell, and not for each reading."""
    if getattr(value, "ndim", None) != 1 or (names := names_of(value, cells)) is None:
        return False
    # Row numbers that a filter left behind may equal some cells' names by chance.
    is_text = all(isinstance(label, str) for label in _index(value))
    return len(names) not in (1, readings) or set(names) == set(cells) or (is_text and bool(set(names) & set(cells)))


def common_names(first: Names | None, second: Names | None, what: str) -> Names | None:
    if first and second and Counter(first) != Counter(second):
        raise DataError(f"{what} name different cells: {quote(first)}, and {quote(second)}. Name the same in both.")
    names = first or second
    return names and unique_names(names)


def adopt_names(count: int, offers: Iterable[Names | None], otherwise: Names) -> Names:
    """For cells that have no names of their own: those of the first value that names `count` cells."""
    names = next((each for each in offers if each and len(each) == count), otherwise)
    return otherwise if set(names) == set(otherwise) else unique_names(names)


def locate_cells(cells: Names, index: Any) -> np.ndarray:
    """The positions that `data[index]` selects."""
    if isinstance(index, tuple) and any(isinstance(each, slice) for each in index):
        raise DataError("data[...] selects cells only. To keep some of a file's times, read it with between=.")
    if not isinstance(index, slice):
        if unmask(index) is not index:
            raise DataError("That selection has masked or missing entries. Fill them in, with False in a mask.")
        if getattr(getattr(index, "dtype", None), "kind", None) == "b":
            index = match_cells(index, cells, "That mask")
        try:
            index = np.atleast_1d(np.asarray(index))
        except ValueError:
            raise DataError("Select cells by one flat list of positions or of names, or by a mask.") from None
        if index.size and all(isinstance(name, str) for name in index):
            places = {name: place for place, name in enumerate(cells)}
            for name in map(str, index):
                if name not in places:
                    raise DataError(f"No cell is named {name!r}.{suggest(name, cells)}")
            index = [places[name] for name in index]
    try:
        chosen = np.arange(len(cells))[index]
    except IndexError as error:
        raise DataError(f"That selection does not fit these {len(cells)} cell(s): {error}.") from None
    if chosen.ndim != 1 or not chosen.size:
        raise DataError("That selection holds no cell.")
    return chosen
