"""The chemical master equation on a lattice, forwards and backwards across one segment.

A constraint's loss is a rate at which probability is killed. What flows out of the lattice is lost,
and counted.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from ...model.scope import Value
from ...propagation.jumps import Due, list_opening_jumps
from ...propagation.lanes import ByState, Lanes, largest, total
from ...propagation.state import Context
from .jumps import move_mass
from .lattice import Lattice

# Of a probe that starts at 1. It only has to keep the steps stable.
_PROBE_ERROR = 0.05
# For rates that change with time. A reading may rest on a state of small probability.
_RTOL = 5e-6
_ATOL = 5e-10
# Beyond this many standard deviations and then this many terms, the Poisson weights are at
# rounding.
_TAIL_SDS = 7.5
_TAIL_TERMS = 12


class Crossed(NamedTuple):
    """A distribution over the lattice at a segment's far end."""

    values: ByState  # summing to 1
    log_scale: Lanes  # the logarithm of what they summed to before
    lost: Lanes  # the share of the probability that left the lattice


class _Generator(NamedTuple):
    """The master equation's sparse matrix, at one time."""

    inflows: list[ByState]  # for each reaction, its rate from the neighbour
    neighbours: list[Array]  # for each reaction, the state that feeds each state
    outflow: ByState  # the sum of all propensities
    leak: ByState  # the part of it that leaves the lattice
    loss: ByState  # the constraints' killing rate

    def gain(self, values: ByState) -> ByState:
        return total(rate * values[index] for rate, index in zip(self.inflows, self.neighbours, strict=True))


@dataclasses.dataclass(frozen=True)
class Master:
    """The model's only integrand, if it has one, is its constraints' loss."""

    lattice: Lattice
    max_steps: Array
    sign: int = 1  # 1 for the forward equation, and -1 for the backward one

    def _generator(self, context: Context, t: Value) -> _Generator:
        equations = context.equations
        # As constants, XLA would spend seconds folding them into the compiled code.
        states, targets, sources = lax.optimization_barrier(self.lattice)
        x = jnp.asarray(states, float)[..., None]
        scope = context.spread().scope(jnp.reshape(t, (1, -1)), x)
        zero = jnp.zeros(x.shape[1:])
        # States that cannot be reached may have negative rates, as k*(N - X) has above N.
        rates = [jnp.where(rate < 0, 0.0, rate) + zero for rate in equations.network.rates.values(scope)]
        neighbours = list(sources if self.sign > 0 else targets)
        inflows = [
            jnp.where(index[:, None] < 0, 0.0, rate[index] if self.sign > 0 else rate)
            for rate, index in zip(rates, neighbours, strict=True)
        ]
        leak = total(jnp.where(index[:, None] < 0, rate, 0.0) for rate, index in zip(rates, targets, strict=True))
        loss = total([zero, *equations.integrands.values(scope)])
        return _Generator(inflows, [jnp.maximum(index, 0) for index in neighbours], total(rates), leak, loss)

    def cross(self, context: Context, values: ByState) -> Crossed:
        """With the jumps at the segment's start."""
        dues = list_opening_jumps(context)
        if not dues:
            return self._flow(context, values)
        if self.sign < 0:
            crossed = self._flow(context, values)
            return crossed._replace(values=self._move(context, dues, crossed.values))
        values = self._move(context, dues, values)
        crossed = self._flow(context, values)
        return crossed._replace(lost=crossed.lost + 1 - values.sum(axis=0))

    def _move(self, context: Context, dues: list[Due], values: ByState) -> ByState:
        for due in dues[:: self.sign]:
            values = move_mass(context.spread(), due, self.lattice, range(len(self.lattice.states)), values, self.sign)
        return values

    def jump(self, context: Context, dues: list[Due], y: Array) -> Array:
        values = self._move(context, dues, y[:-1])
        return jnp.concatenate([values, y[-1:] + (y[:-1] - values).sum(axis=0, keepdims=True) * (self.sign > 0)])

    def _flow(self, context: Context, values: ByState) -> Crossed:
        if context.is_autonomous:
            return self._uniformise(self._generator(context, context.segment.start), values, context.segment.length)
        from ...propagation.adaptive import Adaptive, Progress
        from ...propagation.solvers import LeanTsit5

        solver = Adaptive(LeanTsit5(), jnp.array(_RTOL), jnp.array(_ATOL), self.max_steps)
        lanes = values.shape[1:]
        typical = jnp.broadcast_to(self.lattice.states.mean(axis=1)[:, None], (len(self.lattice.states), *lanes))
        y = jnp.concatenate([values, jnp.zeros((1, *lanes))])
        y, _ = solver.across(self, context, y, typical, Progress(jnp.zeros(()), jnp.zeros(lanes, bool)), self.sign)
        values = jnp.where(y[:-1] < 0, 0.0, y[:-1])
        mass = values.sum(axis=0)
        return Crossed(values / mass[None], jnp.log(mass), y[-1])

    def field(self, context: Context, t: Value, y: Array) -> Array:
        generator = self._generator(context, t)
        values = y[:-2]
        leaving = generator.outflow + generator.loss
        lost = (generator.leak * values).sum(axis=0, keepdims=True)
        change = generator.gain(values) - leaving * values
        probe_change = -2 * largest(leaving, (0,))[None] * y[-1:]
        return jnp.concatenate([change, lost, probe_change])

    def probe(self, y: Array, rtol: Array, atol: Array) -> Array:
        """It decays at twice the greatest rate of leaving a state, which no mode of the master equation exceeds."""
        return jnp.ones_like(y[:1])

    def tolerances(self, magnitude: Array, to_come: Array, rtol: Array, atol: Array) -> Array:
        own = magnitude[:-1] + atol / rtol * largest(magnitude[:-1], (0,))[None]
        return jnp.concatenate([own, _PROBE_ERROR / rtol + 0 * magnitude[-1:]])

    def _uniformise(self, generator: _Generator, values: ByState, length: Lanes) -> Crossed:
        """Uniformisation (Jensen 1953).

        It is a Poisson mixture of the powers of a matrix with no negative entry, so small
        probabilities stay right.
        """
        least = -largest(-generator.loss, (0,))
        leaving = generator.outflow + generator.loss - least[None]
        expected = largest(leaving, (0,)) * lax.stop_gradient(length)
        feasible = (expected <= self.max_steps) & ~jnp.isnan(values[0])
        jumps = jnp.maximum(largest(jnp.where(feasible, expected, 0.0)), 1e-3)
        # Each round's weights must stay within the range of a float.
        rounds = jnp.ceil(jumps / (400 if values.dtype.itemsize == 8 else 40))
        mean = jumps / rounds
        step = (jnp.where(feasible, length, jnp.nan) / jumps)[None]
        staying = 1 - step * leaving
        leak = step * generator.leak
        generator = generator._replace(inflows=[step * rate for rate in generator.inflows])

        def jump(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            values, gone, weight, mixture, lost = carry
            gone = gone + (leak * values).sum(axis=0)
            values = staying * values + generator.gain(values)
            weight *= mean / index
            return values, gone, weight, mixture + weight * values, lost + weight * gone

        def one_round(_: Array, crossed: Crossed) -> Crossed:
            zero = jnp.zeros_like(crossed.lost)
            weight = jnp.exp(-mean)
            terms = jnp.ceil(mean + _TAIL_SDS * jnp.sqrt(mean) + _TAIL_TERMS).astype(int)
            *_, mixture, lost = lax.fori_loop(
                1, terms, jump, (crossed.values, zero, weight, weight * crossed.values, zero)
            )
            mass = mixture.sum(axis=0)
            log_scale = crossed.log_scale + jnp.log(mass)
            return Crossed(mixture / mass[None], log_scale, crossed.lost + (1 - crossed.lost) * lost)

        zero = jnp.zeros(values.shape[1:])
        return lax.fori_loop(0, rounds.astype(int), one_round, Crossed(values, zero - least * length, zero))


def place_initial(lattice: Lattice, mean: Float[Array, "species lanes"], variance: Array) -> Crossed:
    """A fixed value between two counts is shared between them, so that it has a derivative.

    A normal one is rounded.
    """
    x = jnp.asarray(lattice.states, float)[..., None]
    mean = mean[:, None]
    variance = variance[:, None]
    sd = jnp.sqrt(jnp.where(variance > 0, variance, 1.0))
    rounded = ndtr((x + 0.5 - mean) / sd) - jnp.where(x > 0, ndtr((x - 0.5 - mean) / sd), 0.0)
    below = jnp.floor(mean)
    shared = jnp.where(x == below, 1 - (mean - below), jnp.where(x == below + 1, mean - below, 0 * mean))
    values = functools.reduce(jnp.multiply, jnp.where(variance > 0, rounded, shared))
    mass = values.sum(axis=0)
    return Crossed(values / mass[None], jnp.log(mass), 1 - mass)


def sum_marginals(
    lattice: Lattice, species: Sequence[str], values: Float[Array, "segments states lanes"]
) -> dict[str, Float[Array, "segments counts lanes"]]:
    return {
        name: jnp.zeros((len(values), counts.max() + 1, values.shape[2])).at[:, counts].add(values)
        for name, counts in zip(species, lattice.states, strict=True)
    }
