"""The scan that every Gaussian method shares: along the schedule, propagate and then update."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..data.schedule import Schedule
from ..model.model import Model
from ..model.scope import Value
from ..native.engine import Native
from ..propagation.driver import Cells
from ..propagation.initial import initial_moments
from ..propagation.lanes import total
from ..propagation.state import Context, Moments, Propagator
from .update import Update, kalman_update

Engine = Propagator | Native


class Filter(NamedTuple):
    """`begin`, `open` and `close` are all its maths. The native engine traces them, as `lax.scan` does here."""

    restart: bool = True
    closure: str | None = None
    # Takes the segment's slice of the series.
    update: Callable[[Context, Moments, Any], Update] = kalman_update
    record: Callable[[Moments, Update], Any] | None = None  # what to keep of each segment
    with_transitions: bool = False

    def begin(self, context: Context, lanes: int, settled: Any = None) -> tuple[Moments, Float[Array, " lanes"]]:
        state = initial_moments(context, lanes, settled)
        state = state._replace(
            path=None if self.restart else state.mean[: len(context.model.species)],
            transition=state.cov if self.with_transitions else None,
        )
        return state, jnp.where(jnp.isnan(state.mean[0]), jnp.nan, 0.0)

    def open(self, context: Context, state: Moments) -> Moments:
        model, segment = context.model, context.segment
        if segment.levels:  # an input of zero at the start can hide a negative rate constant
            is_possible = model.dynamics._has_possible_constants(context.scope(segment.start + segment.length / 2))
            state = state._replace(mean=state.mean + jnp.reshape(jnp.where(is_possible, 0.0, jnp.nan), (1, -1)))
        return state.opened(segment.opens, len(model.species))

    def close(self, context: Context, state: Moments, values: Any) -> tuple[Moments, Value, Any]:
        """The state after the segment's readings, their log-likelihood, and the record."""
        update = self.update(context, state, values)
        score = total(innovation.score for innovation in update.innovations)
        return update.after, score, self.record and self.record(state, update)

    def run(
        self, model: Model, engine: Engine, cells: Cells, series: Any = None
    ) -> tuple[Float[Array, " cells"], Any, Bool[Array, " cells"]]:
        """Each cell's log-likelihood, the records, and where the solver gave up. `series` replaces the cells' own."""
        series = cells.series if series is None else series
        if isinstance(engine, Native):
            score, records = engine.scan(self, model, cells, series)
            return jnp.where(jnp.isfinite(score), score, -jnp.inf), records, jnp.zeros(score.shape, bool)

        def advance(carry: tuple[Moments, Any, Array], item: tuple[Schedule, Any]) -> tuple[Any, Any]:
            (state, memory, score), (segment, values) = carry, item
            context = Context(model, cells.params, segment, closure=self.closure)
            state, memory = engine.cross(context, self.open(context, state), memory)
            state, gained, record = self.close(context, state, values)
            return (state, memory, score + gained), record

        state, score = self.begin(cells.context(model), cells.count)
        start = state, engine.init(cells.context(model), state), score
        (_, memory, score), records = lax.scan(advance, start, (cells.schedule, series))
        gave_up = jnp.broadcast_to(engine.gave_up(memory), score.shape)
        return jnp.where(jnp.isfinite(score), score, -jnp.inf), records, gave_up
