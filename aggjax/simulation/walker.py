"""Simulated cells on their way, and what stops them."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..propagation.lanes import Lanes


class Fault(enum.IntEnum):
    """Why a cell's simulation stopped."""

    NONE = 0
    TOO_MANY_EVENTS = 1
    BAD_RATE = 2
    NEGATIVE_COUNT = 3
    UNBOUNDED_RATE = 4
    NOT_FINITE = 5
    BAD_JUMP = 6


class Walker(NamedTuple):
    """A block of cells on their way. One that meets a fault stays where it is."""

    t: Lanes
    x: Float[Array, "species lanes"]
    integrals: Float[Array, "integrals lanes"]  # of each aggregated signal, since its window opened; and accumulators
    events: Lanes  # how many reactions or steps it has taken
    fault: Int[Array, " lanes"]  # a `Fault`
    past: Any = ()  # for each delay, what it remembers
    waiting: Any = ()  # in a lineage, the `x` and `past` of each sister who waits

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
    is_whole: Any = False  # molecules are counted, so a jump leaves whole numbers

    def allow(self, walker: Walker, end: Lanes) -> Bool[Array, ""]:
        return walker.is_moving(end).any() & ~(self.stop_early & (walker.fault != 0).any())
