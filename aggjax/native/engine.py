"""Calling a kernel from JAX."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.binding import Params
from ..model.model import Model
from ..propagation.driver import Cells, Effort
from ..propagation.initial import settled_moments
from .calling import as_rows, call_kernel, find_lanes, from_rows, layout_of
from .compiler.tracing import Unsupported
from .kernel import Maths, Recipe, write_kernel


class Native(NamedTuple):
    """Stands where a propagator would. Its methods raise `Unsupported`, with the reason, for what it cannot do."""

    effort: Effort

    def scan(self, maths: Maths, model: Model, cells: Cells, series: Any) -> tuple[Float[Array, " cells"], Any]:
        """Each cell's log-likelihood, and the records by segment."""
        outcome, records = self._run(maths, model, cells, series, settle(model, cells, cells.params), False)
        return outcome[0], records

    def differentiate(
        self, maths: Maths, model: Model, cells: Cells, names: tuple[str, ...], settled: Any, changes: Any
    ) -> Float[Array, "1+names cells"]:
        """Each cell's log-likelihood, followed by its slope in each of `names`.

        `settled` is the result of `settle`, and `changes` are its slopes in `names`.
        """
        params = cells.params
        outcome, _ = self._run(maths, model, cells, cells.series, settled, True)
        rows = [0, *(1 + list(params).index(name) for name in names)]
        terms = outcome if rows == list(range(len(outcome))) else jnp.concatenate([outcome[row, None] for row in rows])
        if settled is None:
            return terms
        return terms.at[1:].add((as_rows(changes) * outcome[None, 1 + len(params) :]).sum(axis=1))

    def _run(
        self, maths: Maths, model: Model, cells: Cells, series: Any, settled: Any, with_slopes: bool
    ) -> tuple[Array, Any]:
        if jax.tree.leaves(model):
            raise Unsupported("a noise model holds arrays of its own")
        layouts = layout_of(settled, leading=0), layout_of(cells.schedule, leading=1), layout_of(series, leading=1)
        recipe = Recipe(maths, jax.tree.structure(model), tuple(cells.params), *layouts, with_slopes)
        kernel, effort = write_kernel(recipe, find_lanes()), self.effort
        leaves = [*cells.params.values(), *jax.tree.leaves(settled), effort.rtol, effort.atol, effort.max_steps]
        fixed = as_rows([jnp.atleast_1d(each)[None] for each in leaves])
        shapes = (1, 1 + with_slopes * (fixed.shape[1] - 3)), (len(cells.series), kernel.records.rows)
        outcome, records = call_kernel(
            kernel.text, shapes, cells.count, fixed, as_rows(cells.schedule), as_rows(series)
        )
        return outcome[0], from_rows(records, kernel.records)


def settle(model: Model, cells: Cells, params: Params) -> Any:
    """A fixed point takes pivoted linear algebra, once for all cells that share it, so that is left to XLA."""
    return settled_moments(cells._replace(params=params).context(model)) if model._is_stationary else None
