"""Known signals that a model's expressions may use."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..errors import DataError
from ..tracers import is_traced
from .arrays import Ragged, Rows, as_floats, freeze, select_rows, stand_in_for
from .clock import resolution, show_time
from .names import Names, common_names, find_places, match_rows, row_names_of


class Input(eqx.Module):
    """A known signal, such as an inducer's level.

    `times` and `values` are `(points,)`, or `(cells, points)` for a signal that differs between
    cells; its rows may be ragged. Rows that have names, in a DataFrame or a mapping, go to the cells of those names.
    With `interpolation="step"` it has `values[i]` from `times[i]` on; `"linear"` joins the points with
    straight lines. Both keep their last value after the last point, and must begin no later than
    the data's `start`. JAX may trace `values`, as one array.
    """

    times: Rows
    values: Rows
    interpolation: str = eqx.field(static=True)
    _cells: Names | None = eqx.field(static=True)  # what its rows are called, until a Data puts them in order

    def __init__(self, times: Ragged, values: Ragged, interpolation: str = "step") -> None:
        if interpolation not in ("step", "linear"):
            raise DataError(f"An Input's interpolation is 'step' or 'linear', not {interpolation!r}.")
        traced = (
            jnp.atleast_2d(jnp.asarray(values, float))
            if is_traced(values) and not isinstance(values, Mapping)
            else None
        )
        values = values if traced is None else stand_in_for(traced)
        self._cells = common_names(_cells_in(times), _cells_in(values), "An Input's times and values")
        if self._cells:
            times, values = (match_rows(each, self._cells, "An Input") for each in (times, values))
        knots = np.atleast_2d(as_floats(times, "An Input's times"))
        levels = np.atleast_2d(as_floats(values, "An Input's values"))
        fits = knots.ndim == levels.ndim == 2 and knots.shape[1] == levels.shape[1] and knots.size and levels.size
        if not fits or len({len(knots), len(levels)} - {1}) > 1:
            raise DataError(
                "An Input needs one value for each of its times, as (points,) or (cells, points), but times has "
                f"shape {np.shape(knots)} and values {np.shape(levels)}."
            )
        knots, levels = _fill_short_rows(knots, levels)
        for what, array in (("times", knots), ("values", levels)):
            if not np.isfinite(array).all():
                point = np.argwhere(~np.isfinite(array))[0, 1]
                raise DataError(f"An Input's {what} must be finite, but point {point} is not. Drop or fill it.")
        if (np.diff(knots) <= 0).any():
            point = np.argwhere(np.diff(knots) <= 0)[0, 1] + 1
            raise DataError(f"An Input's times must increase, but point {point} does not. Sort them and drop repeats.")
        self.times = freeze(knots)
        self.values = freeze(levels) if traced is None else traced.ravel()[levels.astype(int)]  # type: ignore[assignment]
        self.interpolation = interpolation


def _fill_short_rows(knots: Rows, levels: Rows) -> tuple[Rows, Rows]:
    """Each keeps its last value, at times after those of all rows."""
    is_spare = np.logical_and.accumulate((np.isnan(knots) & np.isnan(levels))[:, ::-1], axis=1)[:, ::-1]
    if not is_spare.any() or is_spare[:, 0].any():
        return knots, levels
    last = np.nanmax(knots)
    spare = last + (last - np.nanmin(knots) or 1.0) * np.cumsum(is_spare, axis=1)
    final = np.take_along_axis(levels + 0 * knots, (~is_spare).sum(axis=1, keepdims=True) - 1, axis=1)
    return np.where(is_spare, spare, knots), np.where(is_spare, final, levels)


def _cells_in(rows: Any) -> Names | None:
    """A table's only row is for all cells, whatever it is called."""
    names = row_names_of(rows)
    return names if names and (len(names) > 1 or isinstance(rows, Mapping)) else None


def cells_named_by(inputs: Any) -> list[Names | None]:
    return [each._cells for each in inputs.values() if isinstance(each, Input)] if isinstance(inputs, Mapping) else []


def rows_of(signal: Input) -> int:
    return max(len(signal.times), len(signal.values))


def select_input(signal: Input, index: Any) -> Input:
    return Input(select_rows(signal.times, index), select_rows(signal.values, index), signal.interpolation)


def evaluate_input(signal: Input, cell: int, times: np.ndarray, slack: float) -> np.ndarray:
    knots = signal.times[cell % len(signal.times)]
    levels = signal.values[cell % len(signal.values)]
    if signal.interpolation == "linear":
        return np.interp(times, knots, levels)
    # A jump at 0.3 has happened by a time stamp of 0.1 + 0.2, and the other way round.
    return levels[np.maximum(np.searchsorted(knots - slack, times, side="right") - 1, 0)]


def match_inputs(inputs: Mapping[str, Input] | None, cells: Sequence[str], start: np.ndarray) -> dict[str, Input]:
    if inputs is None:
        return {}
    if not isinstance(inputs, Mapping):
        raise DataError("inputs must map names to signals, as in {'u': aj.Input(times, values)}.")
    checked = {}
    for name, signal in inputs.items():
        if not isinstance(name, str) or not isinstance(signal, Input):
            raise DataError(f"inputs[{name!r}] must be an aj.Input(times, values), under a name that is text.")
        if signal._cells:
            signal = select_input(signal, find_places(signal._cells, cells, f"Input {name!r}"))
        if rows_of(signal) not in (1, len(cells)):
            raise DataError(f"Input {name!r} has {rows_of(signal)} rows, but there are {len(cells)} cell(s).")
        first, begin = np.broadcast_arrays(signal.times[:, 0], start)
        late = first > begin + 1e-9 * np.ptp(signal.times) + resolution(begin)
        if late.any():
            raise DataError(
                f"Input {name!r} begins at time {show_time(first[late][0])}, after the start at "
                f"{show_time(begin[late][0])}. Add a point that gives its value from the start on."
            )
        checked[name] = signal
    return checked
