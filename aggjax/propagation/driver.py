"""Running a pass over all cells: in blocks by the fast route, then one at a time where that gave up."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..data.schedule import Schedule
from ..data.sharding import Placement
from ..model.binding import Params
from ..model.equations import Equations
from ..model.memory import DELAY_STATES
from ..reversible import call_unless_spoilt
from .exact import Exact, is_worth_solving_exactly
from .state import Context, Propagator

_BLOCK = 32
# Numbers in a block's largest array, so that it stays in cache.
_FLOW_ENTRIES = 2**19
_MOMENT_ENTRIES = 2**13
# Of the covariances over all segments and cells. A gradient in reverse keeps some sixty numbers for each.
_MOST_KEPT_ENTRIES = 2**20


class Cells(eqx.Module):
    """The last axis of every array is the `count` cells, or has length 1 or is absent for what they share.

    `params` is by name. `series` has the readings that arrive at the end of each segment of the
    `schedule`, or NaN. `block`, `take` and `replace` give other cells, and `context` the setting of
    one segment. A method sees no `placement`: with one, the schedule and the series are by a
    device's slot, and not by cell. `pattern` is what the method's `survey` found, or None.
    """

    params: Params
    schedule: Schedule
    series: Float[Array, "segments channels cells"]
    placement: Placement | None = None
    pattern: Any = eqx.field(static=True, default=None)

    @property
    def count(self) -> int:
        return self.series.shape[-1] if self.placement is None else len(self.placement.slots)

    def replace(self, **fields: Any) -> "Cells":
        return dataclasses.replace(self, **fields)

    def block(self, first: Array, size: int) -> "Cells":
        return self._cut(lambda array: lax.dynamic_slice_in_dim(array, first, size, -1))

    def take(self, index: Int[Array | np.ndarray, " chosen"]) -> "Cells":
        return self._cut(lambda array: array[..., index])

    def _cut(self, cut: Callable[[Array], Array]) -> "Cells":
        return jax.tree.map(lambda array: cut(array) if array.shape[-1:] == (self.count,) else array, self)

    def context(self, equations: Equations, segment: int = 0) -> Context:
        return Context(equations, self.params, self.schedule.segment(segment))


class Effort(eqx.Module):
    """How hard the solvers try. The numbers are traced, so changing them compiles nothing."""

    rtol: Any
    atol: Any
    max_steps: Any  # in one leg
    stiff_steps: Any  # for diffrax's second try at a cell; with 0 there is none
    solver: Any = eqx.field(static=True)  # the user's own, or None
    solver_steps: int = eqx.field(static=True)  # its most steps, which diffrax must know when compiling
    backend: str = eqx.field(static=True, default="auto")
    delay_states: int = eqx.field(static=True, default=DELAY_STATES)
    runs_backwards: Any = True  # otherwise a gradient's kernel stops at the value, and gives zeros for the rest


# Takes a propagator and a block. Returns arrays whose last axis is the block's cells, and where it
# gave up.
Pass = Callable[[Propagator, Cells], tuple[Any, Bool[Array, " cells"]]]


def run_over_cells(
    run: Pass,
    equations: Equations,
    cells: Cells,
    effort: Effort,
    exhaustive: Array | bool = True,
    run_first: Pass | None = None,
) -> Any:
    """Unless `exhaustive`, the first cell that defeats every solver ends the work, since it decides the total.

    `run_first` gives the same as `run`, and takes its place on the fast route.
    """
    from .adaptive import Adaptive, WithOwnSolver
    from .solvers import LeanTsit5, Rodas4

    first: Propagator
    second: Propagator
    if effort.solver is not None:
        first = second = WithOwnSolver(effort.solver, effort.rtol, effort.atol, effort.solver_steps)
        most = 1
    elif is_worth_solving_exactly(cells.context(equations)):
        first = second = Exact()
        most = max(4, min(8 * _BLOCK, _FLOW_ENTRIES // equations.size**3))
    else:
        first = Adaptive(LeanTsit5(), effort.rtol, effort.atol, effort.max_steps)
        second = Adaptive(Rodas4(), effort.rtol / 10, effort.atol, effort.stiff_steps)
        most = max(4, min(_BLOCK, _MOMENT_ENTRIES // equations.size**2))
    if equations.is_reversible:
        run_block = functools.partial(_run_reversibly, run, equations, first, second, exhaustive)
        is_large = cells.count > most and is_too_long_to_keep(equations, cells.series.size * equations.size**2)
        return run_in_blocks(jax.checkpoint(run_block) if is_large else run_block, cells, most)
    results, pending = run_in_blocks(functools.partial(run_first or run, first), cells, most)
    if first is second:
        return results
    pending &= effort.stiff_steps > 0
    return _run_again(functools.partial(run, second), equations, cells, results, pending, exhaustive)


def is_too_long_to_keep(equations: Equations, entries: int) -> bool:
    """Whether a gradient in reverse should compute things again to bound its memory."""
    return equations.is_reversible and entries > _MOST_KEPT_ENTRIES


def _run_again(
    run: Callable[[Cells], Any], equations: Equations, cells: Cells, results: Any, pending: Array, exhaustive: Any
) -> Any:
    def retry(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        results, pending = carry
        cell = jnp.argmax(pending)
        result, gave_up = run(cells.block(cell, 1))
        results = jax.tree.map(lambda old, new: lax.dynamic_update_slice_in_dim(old, new, cell, -1), results, result)
        return results, pending.at[cell].set(False) & (exhaustive | ~gave_up[0])

    return equations.while_loop(lambda carry: carry[1].any(), retry, (results, pending))[0]


def _run_reversibly(
    run: Pass, equations: Equations, first: Propagator, second: Propagator, exhaustive: Any, block: Cells
) -> Any:
    """One failed lane spoils the gradient in what all lanes share, so its block is then done cell by cell."""

    def is_spoilt(outcome: tuple[Any, Array]) -> Array:
        return outcome[1].any() | ~jnp.isfinite(jax.tree.leaves(outcome[0])[0]).all()

    def run_by(propagator: Propagator, cells: Cells) -> tuple[Any, Array]:
        return call_unless_spoilt(lambda: run(propagator, cells), is_spoilt)

    results, gave_up = run_by(first, block)
    if first is second and block.count == 1:
        return results
    pending = jnp.full(block.count, gave_up.any() | (exhaustive & is_spoilt((results, gave_up))))
    return _run_again(functools.partial(run_by, second), equations, block, results, pending, exhaustive)


def run_in_blocks(run: Callable[[Cells], Any], cells: Cells, most: int) -> Any:
    blocks = -(-cells.count // most)
    if blocks == 1:
        return run(cells)
    size = -(-cells.count // blocks)
    # The last block overlaps the one before it, so that no padding is needed.
    firsts = np.minimum(np.arange(blocks) * size, cells.count - size)
    results = lax.map(lambda first: run(cells.block(first, size)), firsts)
    overlap = blocks * size - cells.count
    before_last = (blocks - 1) * size

    def joined(array: Array) -> Array:
        flat = jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], blocks * size)
        return jnp.concatenate([flat[..., :before_last], flat[..., before_last + overlap :]], axis=-1)

    return jax.tree.map(joined, results)
