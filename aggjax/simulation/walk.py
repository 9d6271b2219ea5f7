"""What the simulators that follow a path step by step have in common."""

import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..model.memory import hold_memory
from ..propagation.integrals import list_coefficients
from ..propagation.lanes import Lanes, rows, total
from ..propagation.pieces import Pieces
from ..propagation.state import Context


class Fault(enum.IntEnum):
    """Why a cell's simulation stopped."""

    NONE = 0
    TOO_MANY_EVENTS = 1
    BAD_RATE = 2
    NEGATIVE_COUNT = 3
    UNBOUNDED_RATE = 4
    NOT_FINITE = 5


class Walker(NamedTuple):
    """A block of cells on their way. One that meets a fault stays where it is."""

    t: Lanes
    x: Float[Array, "species lanes"]
    integrals: Float[Array, "integrals lanes"]  # of each aggregated signal, since its window opened; and accumulators
    events: Lanes  # how many reactions or steps it has taken
    fault: Int[Array, " lanes"]  # a `Fault`
    past: Any = ()  # for each delay, what it remembers

    def is_moving(self, end: Lanes) -> Bool[Array, " lanes"]:
        return (self.t < end) & (self.fault == 0)

    def flag(self, where: Bool[Array, " lanes"], fault: Fault) -> "Walker":
        return self._replace(fault=jnp.where(where & (self.fault == 0), int(fault), self.fault))


class Limits(NamedTuple):
    """How a simulator steps, and when it stops."""

    events: Array  # the most reactions or steps for one cell
    step: Array  # 0 leaves the step to the simulator
    stop_early: Array  # one cell's fault ends the whole block
    fewest_steps: Any = 32.0  # in a piece, where the simulator chooses the step

    def allow(self, walker: Walker, end: Lanes) -> Bool[Array, ""]:
        return walker.is_moving(end).any() & ~(self.stop_early & (walker.fault != 0).any())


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
        return index + 1, stepper(held, walker, piece_end, jax.random.fold_in(key, index), limits)

    return lax.while_loop(lambda carry: limits.allow(carry[1], end), next_piece, (jnp.array(0), walker))[1]


def signals_at(context: Context, t: Lanes, x: Array) -> Float[Array, "integrals lanes"]:
    signals = context.equations.integrands.values(context.scope(t, x))
    return rows(signals, t.shape) if signals else jnp.zeros((0, *t.shape))


def rates_at(context: Context, t: Lanes, x: Array) -> Float[Array, "reactions lanes"]:
    return rows(context.equations.network.rates.values(context.scope(t, x)), t.shape)


def count_firings(context: Context, t: Lanes, fired: Sequence[Array] | Array, integrals: Array) -> Array:
    """The integrals, after each reaction has fired so often."""
    firings = context.equations.firings
    return (
        integrals + rows(firings.count(context.scope(t), fired, len(integrals)), t.shape)
        if firings.trees
        else integrals
    )


def read_signals(context: Context, x: Array, integrals: Sequence[Array] | Array) -> list[Array]:
    """What each channel would read at the segment's end without noise."""
    equations = hold_memory(context.equations)
    snapshots = iter(equations.snapshots.values(context._replace(equations=equations).closing_scope(x)))
    running = (total(x * integrals[row] for row, x in each.items()) for each in list_coefficients(context, 0))
    values = [next(running if channel.aggregates else snapshots) for channel in equations.readouts]
    return [value + jnp.zeros(x.shape[1:]) for value in values]
