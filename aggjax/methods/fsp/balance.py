"""The master equation's stationary distribution, with rates and inputs held as they are at the start.

Reactions that would leave the lattice are blocked. Where the chain could end up in several closed
sets of states, as under a conservation law, the declared amounts say where it sets out from.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...modules import replace_fields
from ...propagation.initial import find_initial_moments
from ...propagation.lanes import ByState, Lanes, lanes_of
from ...propagation.state import Context
from .lattice import Lattice

ByReaction = Float[Array, "reactions states lanes"]

# Elimination stores states * band numbers, and does states * band^2 operations: here 400 MB, and
# some ten seconds.
_MOST_ENTRIES = 5e7
_MOST_OPERATIONS = 1e10
# Beyond that, iteration. It is checked seldom enough for the check to cost nothing.
_STEPS_PER_CHECK = 200
# With this share of steps spent staying put, the iteration cannot cycle.
_LAZINESS = 0.1


class Balance(NamedTuple):
    """A stationary distribution on the lattice."""

    values: ByState  # NaN if the parameters are impossible, or if it is unsettled
    lost: Lanes  # an estimate of the probability beyond the lattice
    is_unsettled: Bool[Array, " lanes"]  # where the iteration did not converge


def stationary_lanes(context: Context) -> int:
    """How many distributions there are: one, unless the cells differ."""
    return max(lanes_of(context.params, context.segment.start, context.segment.levels), default=1)


def solve_balance(lattice: Lattice, context: Context, max_steps: Array) -> Balance:
    equations = context.equations
    lanes = stationary_lanes(context)
    # As constants, XLA would spend seconds folding them into the compiled code.
    states, targets, sources = lax.optimization_barrier(lattice)
    x = jnp.asarray(states, float)[..., None]
    scope = context.spread().scope(jnp.reshape(context.segment.start, (1, -1)), x)
    rates = jnp.stack([jnp.broadcast_to(rate, (x.shape[1], lanes)) for rate in equations.network.rates.values(scope)])
    rates = jnp.where(rates < 0, 0.0, rates)
    is_blocked = (targets < 0)[..., None] & (rates > 0)
    rates = jnp.where(((targets < 0) | (targets == jnp.arange(x.shape[1])[None]))[..., None], 0.0, rates)
    fastest = lax.stop_gradient(rates.max(axis=(0, 1), keepdims=True))
    rates /= jnp.where(fastest > 0, fastest, 1.0)

    as_declared = context._replace(equations=replace_fields(equations, initial=()))
    declared = find_initial_moments(as_declared, lanes).mean[: len(x)]
    offsets = x - jnp.round(lax.stop_gradient(declared))[:, None]
    has_totals = (jnp.abs(jnp.einsum("as,snl->anl", equations.kinetics.find_conserved(), offsets)) < 1e-3).all(axis=0)
    nearest = jnp.argmin(jnp.where(has_totals, jnp.abs(offsets).sum(axis=0), jnp.inf), axis=0)
    origin = (has_totals & (jnp.arange(x.shape[1])[:, None] == nearest[None])).astype(float)

    order, band = _find_narrowest_order(lattice)
    if len(order) * band <= _MOST_ENTRIES and len(order) * band**2 <= _MOST_OPERATIONS:
        values = _eliminate(rates, lattice.targets, origin, order, band)
        is_unsettled = jnp.zeros(lanes, bool)
    else:
        values, is_unsettled = _iterate(rates, sources, origin, max_steps)
    values = _divide(values, values.sum(axis=0, keepdims=True))
    lost = _estimate_tail(values, x, is_blocked, equations.network.stoichiometry)
    is_sound = jnp.isfinite(declared).all(axis=0) & ~is_unsettled
    return Balance(jnp.where(is_sound[None], values, jnp.nan), jnp.where(is_unsettled, 0.0, lost), is_unsettled)


@jax.custom_jvp
def _divide(top: Array, bottom: Array) -> Array:
    """JAX's own derivative of a quotient squares `bottom`, which may be too small or too large for that."""
    return top / bottom


@_divide.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    quotient = _divide(*primals)
    return quotient, _divide(tangents[0] - quotient * tangents[1], primals[1])


def _find_narrowest_order(lattice: Lattice) -> tuple[Int[np.ndarray, " states"], int]:
    """An order of the states in which reactions jump a short way, and the longest such jump.

    It is the better of the lexicographic order and the reverse of Cuthill and McKee's (1969).
    """
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    count = lattice.states.shape[1]
    begins = np.nonzero(lattice.targets >= 0)[1]
    ends = lattice.targets[lattice.targets >= 0]
    graph = csr_matrix((np.ones(len(ends)), (begins, ends)), (count, count))
    orders = np.lexsort(lattice.states[np.argsort(np.ptp(lattice.states, axis=1))]), reverse_cuthill_mckee(graph)
    bands = [int(np.abs(rank[begins] - rank[ends]).max(initial=1)) for rank in map(np.argsort, orders)]
    return orders[int(np.argmin(bands))], min(bands)


def _eliminate(rates: ByReaction, targets: np.ndarray, origin: ByState, order: np.ndarray, band: int) -> ByState:
    """Grassmann, Taksar and Heyman's (1985) elimination, on a window that slides along the band.

    It never subtracts, so it is exact however seldom the chain passes between its modes. The chain
    is ended at a vanishing rate, and the result is the time spent in each state until then: so any
    state may be transient.
    """
    count, lanes = origin.shape
    ending = jnp.finfo(rates.dtype).tiny ** 0.8
    rank = np.argsort(order)
    jumps = np.where(targets >= 0, rank[targets] - rank, 0)
    # Each rate is filed under the later of its two states, by how far back the other one is.
    later, distance, is_ahead = lax.optimization_barrier((rank + np.maximum(jumps, 0), np.abs(jumps), jumps > 0))
    reactions = jnp.arange(len(rates))[:, None]
    slots = reactions + len(rates) * is_ahead
    filed = jnp.zeros((count + band, 2 * len(rates), lanes)).at[later, slots].add(rates)
    places = jnp.full((count + band, 2 * len(rates)), band).at[later, slots].min(band - distance)
    sides = np.repeat([0, 1], len(rates))

    def remove_first(carry: tuple[Array, ...], item: tuple[Array, ...]) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """A new state enters at the window's end, and the paths through the first one become direct."""
        window, ends, starts = carry
        own_rates, own_places, own_start = item
        to_earlier, from_earlier = jnp.zeros((2, band + 1, lanes)).at[sides, own_places].add(own_rates)[:, :band]
        leaving = jnp.concatenate([window[0, 1:], from_earlier[:1]])
        arriving = jnp.concatenate([window[1:, 0], to_earlier[:1]])
        pivot = ends[:1] + leaving.sum(axis=0, keepdims=True)
        shares = _divide(leaving, pivot)
        last_row = jnp.pad(to_earlier[1:], ((0, 1), (0, 0)))[None]
        window = jnp.concatenate([jnp.concatenate([window[1:, 1:], from_earlier[1:, None]], axis=1), last_row])
        ends = jnp.concatenate([ends[1:], jnp.full((1, lanes), ending)]) + arriving * _divide(ends[:1], pivot)
        later_starts = jnp.concatenate([starts[1:], own_start[None]]) + starts[:1] * shares
        return (window + arriving[:, None] * shares[None], ends, later_starts), (arriving, starts[:1], pivot)

    def restore(following: Array, item: tuple[Array, ...]) -> tuple[Array, Array]:
        arriving, start, pivot = item
        time = _divide(start + (arriving * following).sum(axis=0, keepdims=True), pivot)
        return jnp.concatenate([time, following[:-1]]), time[0]

    nothing = jnp.zeros((band, lanes))
    empty: tuple[Array, ...] = jnp.zeros((band, band, lanes)), nothing + 1, nothing
    items: tuple[Array, ...] = filed, places, jnp.concatenate([origin[order], nothing])
    return lax.scan(restore, nothing, lax.scan(remove_first, empty, items)[1], reverse=True)[1][band:][rank]


def _iterate(rates: ByReaction, sources: Array, origin: ByState, max_steps: Array) -> tuple[ByState, Array]:
    """Follow the chain's jumps from the origin, and from everywhere that it can reach, until the two agree.

    One start alone would seem settled within a mode that it seldom leaves.
    """
    outflow = rates.sum(axis=0)
    pace = jnp.where(outflow > 0, outflow / (1 - _LAZINESS), 1.0)
    staying = 1 - outflow / pace
    index = jnp.maximum(sources, 0)
    inflows = [
        jnp.where(source[:, None] < 0, 0.0, (rate / pace)[own])
        for rate, source, own in zip(rates, sources, index, strict=True)
    ]
    tolerance = jnp.finfo(rates.dtype).eps ** 0.6

    def jump(_: Array | None, values: Array) -> Array:
        arrivals = (inflow[None] * values[:, own] for inflow, own in zip(inflows, index, strict=True))
        return sum(arrivals, staying[None] * values)

    def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        reached = (jump(None, carry[0]) > 0).astype(float)
        return reached, (reached > carry[0]).any()

    def distance(first: ByState, second: ByState) -> Lanes:
        first, second = (each / (each / pace).sum(axis=0, keepdims=True) / pace for each in (first, second))
        return jnp.abs(first - second).sum(axis=0)

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        before, steps, _ = carry
        after = lax.fori_loop(0, _STEPS_PER_CHECK, jump, before)
        # Neither can move faster than it does now, so a gap that this speed cannot close in time
        # never closes.
        reach = jnp.abs(after - before).sum(axis=(0, 1)) * (max_steps - steps) / _STEPS_PER_CHECK
        has_hope = reach > jnp.abs(after[0] - after[1]).sum(axis=0)
        return after, steps + _STEPS_PER_CHECK, (has_hope & (distance(*after) > tolerance)).any()

    reached = lax.while_loop(lambda carry: carry[1], spread, (origin[None], jnp.array(True)))[0]
    both = jnp.concatenate([origin[None], reached / reached.sum(axis=1, keepdims=True)])
    start: tuple[Array, ...] = both, jnp.zeros(()), jnp.array(True)
    values = lax.while_loop(lambda carry: carry[2], advance, start)[0]
    return values[0] / pace, distance(*values) > tolerance


def _estimate_tail(values: ByState, x: Array, is_blocked: Array, changes: np.ndarray) -> Lanes:
    """From the states where a reaction is blocked.

    A tail is at most about one sd long, as a geometric one is.
    """
    mean = (x * values[None]).sum(axis=1, keepdims=True)
    sd = jnp.sqrt(jnp.maximum(((x - mean) ** 2 * values[None]).sum(axis=1), 1.0))
    per_jump = np.where(changes > 0, 1 / np.maximum(changes, 1), 0.0)
    jumps = jnp.maximum((sd[:, None] * per_jump[..., None]).max(axis=0), 1.0)
    beyond = (values * jnp.where(is_blocked, jumps[:, None], 0.0).max(axis=0)).sum(axis=0)
    return beyond / (beyond + jnp.where(is_blocked.any(axis=0), 0.0, values).sum(axis=0))
