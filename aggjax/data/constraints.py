"""What is known about a cell's path throughout an interval, and not just at its readings."""

import numbers
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from ..errors import DataError
from .arrays import as_floats, collapse, freeze, select_rows
from .clock import resolution, show_time
from .inputs import Input
from .names import Names, common_names, find_places, match_cells, names_of
from .windows import Windows


class Constraint(eqx.Module):
    """Multiplies the likelihood by `exp(-integral of loss dt)` from `start` to `end`.

    `loss` is an expression of species, parameters, inputs and time, such as `"a*(X - 50)^4"` or
    `"20*(X < 5)"`. It is a rate: log units of likelihood for each unit of time. `start` and `end`
    are numbers, or have one entry for each cell, by position or by name. The interval is cut into
    `steps` parts: `EP` puts the loss at their edges and `Particle` resamples there, so they should
    be short beside the model's time scales.
    """

    loss: str = eqx.field(static=True)
    start: Float[np.ndarray, " rows"]
    end: Float[np.ndarray, " rows"]
    steps: int = eqx.field(static=True)
    _cells: Names | None = eqx.field(static=True)  # what its rows are called, until a Data puts them in order

    def __init__(self, loss: str | float, start: ArrayLike, end: ArrayLike, *, steps: int = 100) -> None:
        if not isinstance(loss, str | numbers.Real):
            raise DataError(f"A Constraint's loss is an expression as text, such as 'a*(X - 50)^4', not {loss!r}.")
        if not isinstance(steps, numbers.Integral) or not 0 < int(steps) <= 100_000:
            raise DataError(f"A Constraint's steps must be a whole number from 1 to 100,000, not {steps!r}.")
        self._cells = common_names(names_of(start), names_of(end), "A Constraint's start and end")
        if self._cells:
            start, end = (match_cells(edge, self._cells, "A Constraint") for edge in (start, end))
        edges = [np.atleast_1d(as_floats(edge, "A Constraint's start and end")) for edge in (start, end)]
        fits = all(edge.ndim == 1 and edge.size for edge in edges) and len({len(edge) for edge in edges} - {1}) < 2
        if not fits or not (np.isfinite(edges[0] + edges[1]) & (edges[0] < edges[1])).all():
            raise DataError(f"A Constraint needs a finite start before its end, not {start!r} and {end!r}.")
        self.loss = str(loss)
        self.steps = int(steps)
        by_cell = collapse(np.stack(np.broadcast_arrays(*edges), axis=1))
        self.start, self.end = (freeze(edge) for edge in by_cell.T.copy())


def select_constraint(constraint: Constraint, index: Any) -> Constraint:
    edges = (select_rows(edge, index) for edge in (constraint.start, constraint.end))
    return Constraint(constraint.loss, *edges, steps=constraint.steps)


def gate_name(index: int) -> str:
    """No typed name can have a space in it."""
    return f"constraint {index + 1}"


def make_gates(constraints: Sequence[Constraint]) -> dict[str, Input]:
    """For each constraint, an input that is 1 while it holds, with a point at each of its steps."""
    found = {}
    for index, each in enumerate(constraints):
        edges = np.linspace(each.start, each.end, each.steps + 1, axis=1)
        found[gate_name(index)] = Input(np.c_[2 * each.start - each.end, edges], np.r_[0, np.ones(each.steps), 0])
    return found


def check_constraints(constraints: Any, cells: Sequence[str], windows: Windows) -> tuple[Constraint, ...]:
    if not isinstance(constraints, list | tuple) or not all(isinstance(each, Constraint) for each in constraints):
        raise DataError("constraints must be a list, as in [aj.Constraint(loss, start, end)].")
    checked = []
    for number, each in enumerate(constraints, start=1):
        if each._cells:
            each = select_constraint(each, find_places(each._cells, cells, f"Constraint {number}"))
        if len(each.start) not in (1, len(cells)):
            raise DataError(f"Constraint {number} has {len(each.start)} intervals, but there are {len(cells)} cell(s).")
        begins, starts = np.broadcast_arrays(each.start, windows.start)
        if (is_early := begins < starts - 1e-9 * (each.end - each.start) - resolution(starts)).any():
            place = int(np.argmax(is_early))
            whose = f"the start of cell {cells[place]!r}" if len(is_early) > 1 else "the data's start"
            raise DataError(
                f"Constraint {number} begins at {show_time(begins[place])}, before {whose} at "
                f"{show_time(starts[place])}. Pass an earlier start=, or begin the constraint later."
            )
        checked.append(each)
    return tuple(checked)
