"""Turning what users pass into float arrays with one row per cell, or one row for all."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from ..errors import DataError, ModelError
from ..tracers import is_traced

Rows = Float[np.ndarray, "rows columns"]
Ragged = ArrayLike | Sequence[Any] | Mapping[Any, Any]  # as a user gives them: one, or one for each cell


def as_floats(value: Any, what: str) -> np.ndarray:
    """A float copy of `value`.

    None and masked entries become NaN, and so do the ends of short rows.
    """
    if is_traced(value):
        raise ModelError(
            f"JAX is tracing {what}, which must be known beforehand. Of the data, only the readings and inputs' values "
            "can be traced. A whole Data can be an argument of jit or vmap."
        )
    value = unmask(value)
    if _is_ragged(value):
        rows = [as_floats(row, what) for row in value]
        if all(row.ndim == 1 for row in rows):
            width = max(map(len, rows))
            return np.array([np.pad(row, (0, width - len(row)), constant_values=np.nan) for row in rows])
    try:
        raw = np.asarray(value)
        if raw.dtype.kind in "mMc":
            raise TypeError(f"its type is {raw.dtype}")
        return np.array(raw.astype(object) if raw.dtype.kind == "U" else raw, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} must hold real numbers only ({error}).") from None


def unmask(value: Any) -> Any:
    """With NaN for each masked entry and each of pandas' NA, at any depth.

    If there is none, `value` itself.
    """
    if value is np.ma.masked or value is getattr(sys.modules.get("pandas"), "NA", np.ma.masked):
        return np.nan
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind not in "mMcV" and np.ma.is_masked(value):
        return np.where(value.mask, np.nan, value.data.astype(object)).tolist()
    entries = value
    if hasattr(value, "isna") or (isinstance(value, np.ndarray) and value.dtype == object):
        entries = np.asarray(value, object).tolist()
    if not isinstance(entries, Sequence) or isinstance(entries, str | bytes) or set(map(type, entries)) <= {float, int}:
        return value
    plain = [unmask(entry) for entry in entries]
    return value if all(new is old for new, old in zip(plain, entries, strict=True)) else plain


def _is_ragged(value: Any) -> bool:
    if not isinstance(value, list | tuple):
        return False
    if not all(isinstance(row, Sequence) or getattr(row, "ndim", 0) for row in value):
        return False
    return len({len(row) for row in value}) > 1


def as_rows(value: Any, what: str, cells: int, columns: int) -> Rows:
    """`value` broadcast along time.

    Rows that are all alike become one, which filters then share.
    """
    array = as_floats(value, what)
    try:
        rows = np.broadcast_to(array, (cells, columns))
    except ValueError:
        hint = " For one value per cell, pass a column of shape (cells, 1)." if array.shape == (cells,) else ""
        raise DataError(
            f"{what} has shape {array.shape}, which does not fit {cells} cell(s) with {columns} reading(s) each. "
            f"Readings are laid out as (cells, times).{hint}"
        ) from None
    return collapse(rows)


def collapse(rows: np.ndarray) -> np.ndarray:
    alike = np.array_equal(rows, np.broadcast_to(rows[:1], rows.shape), equal_nan=True)
    return np.array(rows[:1] if alike else rows)


def select_rows(rows: np.ndarray, index: Any) -> np.ndarray:
    return rows if len(rows) == 1 else rows[index]


def spread_over(total: int, most: int) -> Int[np.ndarray, " chosen"]:
    """Up to `most` of `total` positions, evenly spaced."""
    return np.unique(np.linspace(0, total - 1, most).astype(int))


def stand_in_for(traced: Any) -> Any:
    """Where JAX traces `traced`, the positions of its entries, which can be checked and rearranged as they would be."""
    return (
        np.arange(np.prod(shape := jnp.asarray(traced).shape), dtype=float).reshape(shape)
        if is_traced(traced)
        else traced
    )


def freeze(array: np.ndarray) -> np.ndarray:
    """Read-only, since the schedule derived from it would not follow a change."""
    array.flags.writeable = False
    return array
