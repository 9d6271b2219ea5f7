"""Simulating many cells in a few seconds, for checks and figures that nobody asked to wait for."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..compiling import brief_jit
from ..model.equations import Equations
from ..propagation.driver import Cells
from ..propagation.state import Context
from .simulate import choose_simulator

MOST_EVENTS = 3e7
# What one step in time costs, in reactions fired. A cell may also take this many times its due.
_EVENTS_PER_LEAP = 10.0
_FEWEST_LEAPS = 64.0  # in a segment


@brief_jit
def _count_events(equations: Equations, cells: Cells, means: Float[Array, "segments species cells"]) -> Array:
    def in_segment(segment: Array, x: Array) -> Array:
        context = Context(equations, cells.params, cells.schedule.segment(segment))
        return sum(equations.network.rates.values(context.closing_scope(x))) * context.segment.length + 0 * x[0]

    return jnp.nanmean(jax.vmap(in_segment)(jnp.arange(len(means)), means).sum(axis=0))


def plan_simulation(
    equations: Equations,
    cells: Cells,
    means: Float[Array, "segments species cells"],
    counts: range,
    effort: float = 1.0,
) -> tuple[str, int, float]:
    """The simulator, how many of `counts` cells it can afford, and the most events or steps for one.

    Reactions are fired one by one, unless even the fewest cells would then take twice the budget.
    """
    budget = effort * MOST_EVENTS
    simulator = choose_simulator(equations, None)
    count = max(counts.start, counts.stop)
    if equations.kinetics.is_network:
        events = float(_count_events(equations, cells, means)) + 1
        count = max(counts.start, int(min(count, budget / events)))
        if events * count <= 2 * budget:
            return simulator, count, _EVENTS_PER_LEAP * (events + 1e3)
        simulator = "tau_leap"
    return simulator, count, max(budget / _EVENTS_PER_LEAP / count, _FEWEST_LEAPS * len(means))
