"""The Gaussian filter: one scan over the schedule, which propagates and then updates."""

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
from .update import Innovation, Reading, linearised_readings, updated


class Step(NamedTuple):
    """What happened at one segment's end."""

    context: Context
    before: Moments
    readings: list[Reading]
    innovations: list[Innovation]
    after: Moments


def run_filter(
    model: Model,
    propagator: Propagator,
    cells: Cells,
    *,
    restart: bool,
    with_transitions: bool = False,
    record: Callable[[Step], Any] = lambda step: None,
) -> tuple[Float[Array, " cells"], Any, Bool[Array, " cells"]]:
    """Each cell's log-likelihood, what `record` kept of each step, and where the solver gave up."""
    first, species = cells.context(model), len(model.species)
    state = initial_moments(first, cells.count)
    state = state._replace(path=None if restart else state.mean[:species], transition=state.cov if with_transitions else None)

    def advance(carry: tuple[Moments, Any, Array], item: tuple[Schedule, Array]) -> tuple[tuple[Moments, Any, Array], Any]:
        (state, memory, score), (segment, values) = carry, item
        context = Context(model, cells.params, segment)
        before, memory = propagator.cross(context, state.opened(segment.opens, species), memory)
        readings = linearised_readings(context, before)
        after, innovations = updated(context, before, readings, values)
        score = total([score, *(innovation.score for innovation in innovations)])
        return (after, memory, score), record(Step(context, before, readings, innovations, after))

    start = state, propagator.init(first, state), jnp.where(jnp.isnan(state.mean[0]), jnp.nan, 0.0)
    (_, memory, score), records = as_one_kernel(lambda: lax.scan(advance, start, (cells.schedule, cells.series)))
    gave_up = jnp.broadcast_to(propagator.gave_up(memory), score.shape)
    return jnp.where(jnp.isfinite(score), score, -jnp.inf), records, gave_up
