"""What the simulators that follow a path step by step have in common."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..model.memory import hold_memory
from ..propagation.integrals import list_coefficients
from ..propagation.lanes import Lanes, rows, total
from ..propagation.pieces import Pieces
from ..propagation.state import Context
from .jumps import jump_walker
from .walker import Limits, Walker

# Takes a walker to the given end, across a piece of a segment that has no switch or peak inside it.
Stepper = Callable[[Context, Walker, Lanes, PRNGKeyArray, Limits], Walker]


def walk_pieces(stepper: Stepper, context: Context, walker: Walker, key: PRNGKeyArray, limits: Limits) -> Walker:
    context = context._replace(segment=context.segment._replace(windows={}))  # or each step would carry them
    end = jnp.broadcast_to(context.segment.end, walker.t.shape)
    walker = walker._replace(t=jnp.where(walker.fault == 0, context.segment.start, walker.t))
    pieces = Pieces.of(context, walker.x)
    if pieces is None:
        return stepper(context, walker, end, key, limits)

    def next_piece(carry: tuple[Array, Walker]) -> tuple[Array, Walker]:
        index, walker = carry
        piece_end, held = pieces.after(walker.t)
        own_key = jax.random.fold_in(key, index)
        dues = pieces.list_due(walker.t, piece_end)
        return index + 1, jump_walker(context, dues, stepper(held, walker, piece_end, own_key, limits), own_key, limits)

    return lax.while_loop(lambda carry: limits.allow(carry[1], end), next_piece, (jnp.array(0), walker))[1]


def signals_at(context: Context, t: Lanes, x: Array) -> Float[Array, "integrals lanes"]:
    signals = context.equations.integrands.values(context.scope(t, x))
    return rows(signals, t.shape) if signals else jnp.zeros((0, *t.shape))


def rates_at(context: Context, t: Lanes, x: Array) -> Float[Array, "reactions lanes"]:
    return rows(context.equations.network.rates.values(context.scope(t, x)), t.shape)


def count_firings(context: Context, t: Lanes, fired: Sequence[Array] | Array, integrals: Array) -> Array:
    """The integrals, after each reaction has fired so often."""
    firings = context.equations.firings
    if not firings.trees:
        return integrals
    return integrals + rows(firings.count(context.scope(t), fired, len(integrals)), t.shape)


def read_signals(context: Context, x: Array, integrals: Sequence[Array] | Array) -> list[Array]:
    """What each channel would read at the segment's end without noise."""
    equations = hold_memory(context.equations)
    snapshots = iter(equations.snapshots.values(context._replace(equations=equations).closing_scope(x)))
    running = (total(x * integrals[row] for row, x in each.items()) for each in list_coefficients(context, 0))
    values = [next(running if channel.aggregates else snapshots) for channel in equations.readouts]
    return [value + jnp.zeros(x.shape[1:]) for value in values]
