"""Exact stochastic simulation by the direct method (Gillespie 1977).

Rates that change with time are handled by thinning (Lewis and Shedler 1979), and never frozen.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..model.rounding import NEGLIGIBLE_AMOUNT
from ..native.calling import as_rows, find_packing, from_rows
from ..native.compiler.node_arrays import Unsupported
from ..native.repeat import repeat
from ..propagation.lanes import Lanes, largest, rows, total
from ..propagation.state import Context
from ..sealed import call_sealed
from .walk import count_firings, rates_at, signals_at
from .walker import Fault, Limits, Walker

# Random numbers are drawn for this many events at a time, which is much faster than one by one.
_BATCH = 32
_LOOKS_PER_PIECE = 16
# Within a piece each rate only rises or only falls, up to the grid on which its turns were found.
_HEADROOM = 1.1
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)

Carry = tuple[Walker, Lanes]  # with how far ahead a bound on the rates is made to hold


class _Shape(NamedTuple):
    """What is static about a context."""

    equations: Any  # their pytree structure
    held: tuple[Any, ...]  # the keys of `Context.held`


def gillespie(context: Context, walker: Walker, end: Lanes, key: PRNGKeyArray, limits: Limits) -> Walker:
    farthest = (end - walker.t) / _LOOKS_PER_PIECE
    weights, structure = jax.tree.flatten(context.equations)
    shape = _Shape(structure, tuple(context.held))
    given = context.params, context.segment, list(context.held.values()), end, farthest, limits.events
    fixed = weights, *jax.tree.map(jnp.atleast_1d, given)
    packing = find_packing((walker, farthest), leading=0)

    def by_xla(fixed: Any, carry: Carry, draws: tuple[Array, Array]) -> Array:
        def fire(state: tuple[Array, Carry, Array]) -> tuple[Array, Carry, Array]:
            count, carry, _ = state
            return count + 1, *_fire(shape, fixed, carry, (draws[0][count], draws[1][count]))

        first = jnp.array(0), carry, jnp.ones(end.shape, bool)
        _, carry, _ = lax.while_loop(lambda state: (state[0] < _BATCH) & state[2].any(), fire, first)
        return as_rows([leaf[None] for leaf in jax.tree.leaves(carry)])[0]

    def natively(*arguments: Any) -> Array:
        try:
            return by_xla(*arguments) if weights else repeat(_fire, shape, *arguments)
        except Unsupported:
            return by_xla(*arguments)

    def batch(state: tuple[Array, Carry]) -> tuple[Array, Carry]:
        index, carry = state
        uniform = jax.random.uniform(jax.random.fold_in(key, index), (2, _BATCH, *end.shape))
        draws = lax.stop_gradient((fixed, carry, (uniform[0], uniform[1])))
        moved = call_sealed(natively, by_xla, (packing.rows, *end.shape), *draws)
        return index + 1, jax.tree.map(lambda leaf: leaf[0], from_rows(moved[None], packing))

    return lax.while_loop(lambda state: limits.allow(state[1][0], end), batch, (jnp.array(0), (walker, farthest)))[1][0]


def _fire(shape: _Shape, fixed: Any, carry: Carry, uniform: tuple[Lanes, Lanes]) -> tuple[Carry, Array]:
    """One event in each lane, and which lanes then go on."""
    weights, params, segment, held, end, farthest, most_events = fixed
    context = Context(shape.equations.unflatten(weights), params, segment, dict(zip(shape.held, held, strict=True)))
    walker, look = _take_event(context, carry[0], end, carry[1], -jnp.log1p(-uniform[0]), uniform[1])
    walker = walker.flag(walker.events > most_events, Fault.TOO_MANY_EVENTS)
    return (walker, jnp.minimum(look, farthest)), walker.is_moving(end)


def _take_event(
    context: Context, walker: Walker, end: Lanes, look: Lanes, wait: Lanes, choice: Lanes
) -> tuple[Walker, Lanes]:
    """One candidate event, which thinning may reject, and how far to look ahead next.

    `wait` is a standard exponential draw, and `choice` a uniform one.
    """
    t = walker.t
    x = walker.x
    moving = walker.is_moving(end)
    rates = rates_at(context, t, x)
    horizon = end
    bound = total(rates)
    if not context.is_autonomous:
        horizon = jnp.minimum(t + look + 4 * jnp.finfo(t.dtype).eps * jnp.abs(t), end)
        ahead = jnp.maximum(rates_at(context, (t + horizon) / 2, x), rates_at(context, horizon, x))
        bound = _HEADROOM * total(jnp.maximum(rates, ahead))
    arrives = wait < bound * (horizon - t)
    later = jnp.where(arrives, t + wait / bound, horizon)
    if not context.is_autonomous:
        rates = rates_at(context, later, x)
    cumulative = list(itertools.accumulate(rates))
    level = jnp.where(arrives & moving, choice * bound, jnp.inf)
    passed = [jnp.where(level < edge, 1.0, 0.0) for edge in cumulative]
    fired = [passed[0], *(now - before for before, now in itertools.pairwise(passed))]
    moved = x + rows(context.equations.network.sum_changes(fired), t.shape)
    is_negative = largest(-rates, (0,)) > 1e-9 * jnp.abs(bound) + NEGLIGIBLE_AMOUNT
    is_bad = ~jnp.isfinite(bound) | ~jnp.isfinite(cumulative[-1]) | is_negative
    walker = walker.flag(moving & is_bad, Fault.BAD_RATE)
    walker = walker.flag(moving & (cumulative[-1] > bound + NEGLIGIBLE_AMOUNT), Fault.UNBOUNDED_RATE)
    walker = walker.flag(largest(-moved, (0,)) > 0, Fault.NEGATIVE_COUNT)
    later = jnp.where(moving & (walker.fault == 0), later, t)
    x = jnp.where((walker.fault == Fault.BAD_RATE)[None], x, moved)
    integrals = count_firings(context, later, fired, walker.integrals)
    if len(integrals):
        integrals += _integrate_signals(context, t, later, walker.x)
    look = jnp.where(arrives & (passed[-1] == 0), look / 2, look * 1.5)
    return Walker(later, x, integrals, walker.events + (arrives & moving), walker.fault), look


def _integrate_signals(context: Context, t: Lanes, later: Lanes, x: Array) -> Float[Array, "integrals lanes"]:
    """Exact, unless the signal itself changes with time between events; then by Gauss's rule."""
    laws = context.equations.integrands
    width = later - t
    if not (laws.uses_time or set(laws.names) & set(context.segment.slopes)):
        return signals_at(context, t, x) * width[None]
    points = zip((_NODES + 1) / 2, _WEIGHTS / 2, strict=True)
    average = total(float(weight) * signals_at(context, t + float(node) * width, x) for node, weight in points)
    return average * width[None]
