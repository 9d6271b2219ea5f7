"""The scan that every Gaussian method shares: along the schedule, propagate and then update."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..data.schedule import Schedule
from ..model.model import Model
from ..propagation.driver import Cells
from ..propagation.initial import initial_moments
from ..propagation.kernel import as_one_kernel
from ..propagation.lanes import total
from ..propagation.state import Context, Moments, Propagator
from .update import Update, kalman_update


class Filter(NamedTuple):
    restart: bool = True
    closure: str | None = None
    # Takes the segment's slice of the series.
    update: Callable[[Context, Moments, Any], Update] = kalman_update

    def run(
        self,
        model: Model,
        propagator: Propagator,
        cells: Cells,
        record: Callable[[Moments, Update], Any] = lambda before, update: None,
        with_transitions: bool = False,
        series: Any = None,
    ) -> tuple[Float[Array, " cells"], Any, Bool[Array, " cells"]]:
        """Each cell's log-likelihood, what `record` kept of each step, and where the solver gave up."""
        first, species = cells.context(model), len(model.species)
        state = initial_moments(first, cells.count)
        state = state._replace(
            path=None if self.restart else state.mean[:species], transition=state.cov if with_transitions else None
        )

        def advance(
            carry: tuple[Moments, Any, Array], item: tuple[Schedule, Any]
        ) -> tuple[tuple[Moments, Any, Array], Any]:
            (state, memory, score), (segment, values) = carry, item
            context = Context(model, cells.params, segment, closure=self.closure)
            if segment.levels:  # an input of zero at the start can hide a negative rate constant
                is_possible = model.dynamics._has_possible_constants(context.scope(segment.start + segment.length / 2))
                state = state._replace(mean=state.mean + jnp.reshape(jnp.where(is_possible, 0.0, jnp.nan), (1, -1)))
            before, memory = propagator.cross(context, state.opened(segment.opens, species), memory)
            update = self.update(context, before, values)
            score = total([score, *(innovation.score for innovation in update.innovations)])
            return (update.after, memory, score), record(before, update)

        start = state, propagator.init(first, state), jnp.where(jnp.isnan(state.mean[0]), jnp.nan, 0.0)
        items = cells.schedule, cells.series if series is None else series
        (_, memory, score), records = as_one_kernel(lambda: lax.scan(advance, start, items))
        gave_up = jnp.broadcast_to(propagator.gave_up(memory), score.shape)
        return jnp.where(jnp.isfinite(score), score, -jnp.inf), records, gave_up
