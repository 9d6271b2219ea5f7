"""Calling a kernel from JAX."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.binding import Params
from ..model.equations import Equations
from ..propagation.cycles import PHASES
from ..propagation.driver import Cells, Effort
from ..propagation.initial import PHASE, find_stationary_moments
from .calling import as_rows, call_kernel, find_lanes, find_packing, from_rows
from .compiler.node_arrays import Unsupported
from .kernel import Maths, Recipe, Settings, write_kernel


class Along(NamedTuple):
    """What a gradient is taken in."""

    names: tuple[str, ...]  # of the parameters
    settled: Any  # the result of `find_stationary_start`
    changes: Any  # its derivatives in them


class Native(NamedTuple):
    """Stands where a propagator would.

    Its methods raise `Unsupported`, with the reason, for what it cannot do.
    """

    effort: Effort  # the tolerances, and the most steps
    exhaustive: Array | bool = True  # otherwise one cell that fails may make others NaN too

    def scan(self, maths: Maths, equations: Equations, cells: Cells, series: Any) -> tuple[Float[Array, " cells"], Any]:
        """Each cell's log-likelihood, and the records by segment."""
        outcome, records = self._run(
            maths, equations, cells, series, find_stationary_start(equations, cells, cells.params)
        )
        return outcome[0], records

    def differentiate(
        self,
        maths: Maths,
        equations: Equations,
        cells: Cells,
        series: Any,
        along: Along,
        weights: tuple[Array, Any] | None = None,
    ) -> tuple[Float[Array, "1+names cells"], Any]:
        """Each cell's log-likelihood, followed by its derivative in each name.

        Given `weights` for the log-likelihood and for the records, the gradient is of that weighted
        sum, and its gradient in the series is returned too.
        """
        outcome, in_series = self._run(maths, equations, cells, series, along.settled, True, weights)
        rows = [0, *(1 + list(cells.params).index(name) for name in along.names)]
        terms = outcome if rows == list(range(len(outcome))) else outcome[np.array(rows)]
        if along.settled is not None:
            terms = terms.at[1:].add((as_rows(along.changes) * outcome[None, 1 + len(cells.params) :]).sum(axis=1))
        return terms, in_series

    def _run(
        self,
        maths: Maths,
        equations: Equations,
        cells: Cells,
        series: Any,
        settled: Any,
        with_gradient: bool = False,
        weights: Any = None,
    ) -> tuple[Array, Any]:
        if jax.tree.leaves(equations):
            raise Unsupported("a noise model holds arrays of its own")
        packings = find_packing(settled, 0), find_packing(cells.schedule, 1), find_packing(series, 1)
        recipe = Recipe(
            maths, jax.tree.structure(equations), tuple(cells.params), *packings, with_gradient, bool(weights)
        )
        kernel = write_kernel(recipe, find_lanes())
        effort = self.effort
        weight = weights[0] if weights else effort.runs_backwards
        settings = Settings(effort.rtol, effort.atol, effort.max_steps, self.exhaustive, weight)
        unknowns = [*cells.params.values(), *jax.tree.leaves(settled)]
        fixed = as_rows([jnp.atleast_1d(each)[None] for each in (*unknowns, *settings)])
        returned = recipe.series if weights else kernel.records
        shapes = (1, 1 + with_gradient * (fixed.shape[1] - len(settings))), (len(cells.series), returned.rows)
        by_segment = map(as_rows, [cells.schedule, series, *(weights[1:] if weights else ())])
        outcome, rows = call_kernel(kernel.text, shapes, cells.count, fixed, *by_segment)
        return outcome[0], from_rows(rows, returned)


def find_stationary_start(equations: Equations, cells: Cells, params: Params) -> Any:
    """A fixed point takes pivoted linear algebra, once for all cells that share it, so that is left to XLA."""
    context = cells.replace(params=params).context(equations)
    return find_stationary_moments(context, PHASES if PHASE in params else 1) if equations.is_stationary else None
