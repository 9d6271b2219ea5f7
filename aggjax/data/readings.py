"""The readings as a user gives them, put in the order of the cells."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..errors import DataError, ModelError, quote
from ..tracers import is_traced
from .arrays import as_floats
from .names import Names, default_names, match_cells, row_names_of, unique_names


def read_channels(values: Any, cells: Sequence[Any] | None) -> tuple[Names, Names | None, list[np.ndarray]]:
    """The cells' names, the channels' names, and the readings. If any is traced, all are their own positions."""
    if is_traced(values):
        values = _number_readings(values)
    channels = None
    given = {"values": values}
    if isinstance(values, Mapping):
        if not values or not all(isinstance(name, str) for name in values):
            raise DataError("values must map each channel's name, as text, to its readings.")
        channels = tuple(values)
        given = {f"values[{name!r}]": value for name, value in values.items()}
    wanted = _cell_names(cells)
    own = next(filter(None, (row_names_of(value, wanted or ()) for value in given.values())), ())
    # Names that have nothing in common with the rows' own rename them.
    order = wanted if wanted and (not own or set(own) & set(wanted)) else unique_names(own)
    arrays = [_read_channel(_put_in_order(value, order, what), what) for what, value in given.items()]
    count = len(arrays[0])
    if wanted is not None and len(wanted) != count:
        raise DataError(f"cells must list one name for each of the {count} row(s) of values.")
    return wanted or order or default_names(count), channels, arrays


def _list_arrays(values: Any) -> list[Any]:
    try:
        return [jnp.asarray(each, float) for each in (values.values() if isinstance(values, Mapping) else [values])]
    except (TypeError, ValueError):
        raise ModelError("Where JAX traces the readings, those of each channel must be one array.") from None


def _number_readings(values: Any) -> Any:
    arrays = _list_arrays(values)
    firsts = np.cumsum([0, *(each.size for each in arrays)])
    places = [first + np.arange(each.size).reshape(each.shape) for first, each in zip(firsts, arrays, strict=False)]
    return dict(zip(values, places, strict=True)) if isinstance(values, Mapping) else places[0]


def fill_in_traced(values: Any, places: np.ndarray) -> Any:
    """The readings where `read_channels` left their positions, once those are laid out."""
    flat = jnp.concatenate([*(each.ravel() for each in _list_arrays(values)), jnp.full(1, jnp.nan)])
    return flat[np.nan_to_num(places, nan=-1).astype(int)]


def _put_in_order(rows: Any, cells: Names, what: str) -> Any:
    names = row_names_of(rows, cells)
    if names is None:
        return rows
    ordered = match_cells(rows, cells, what)
    if len(names) > len(cells):  # readings are never dropped in silence
        spare = quote(name for name in names if name not in cells)
        raise DataError(f"{what} has rows for {spare}, which are not among the cells {quote(cells)}. Drop those rows.")
    return [row if np.iterable(row) else [row] for row in ordered]


def _read_channel(values: Any, what: str) -> np.ndarray:
    array = as_floats(values, what)
    if array.ndim == 3 and array.shape[2] == 1:
        array = array[..., 0]
    if array.ndim not in (1, 2) or not array.size:
        raise DataError(
            f"{what} has shape {array.shape}. It must be (cells, times) or (times,), and not empty. "
            "For several channels, pass a mapping from each channel's name to its readings."
        )
    return np.atleast_2d(array)


def _cell_names(cells: Sequence[Any] | None) -> Names | None:
    if cells is None:
        return None
    if isinstance(cells, str) or not hasattr(cells, "__len__"):
        raise DataError("cells must list one name for each row of values.")
    return unique_names(np.asarray(cells) if hasattr(cells, "dims") else cells)
