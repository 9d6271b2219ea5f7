"""Simulating with delays and fluctuating quantities, in slices of time within which they are held.

A fixed delay replays the cell's own path, averaged over each slice of its lag. A gamma of lags
filters that path exactly. A fluctuating quantity's logarithm takes exact Ornstein-Uhlenbeck steps
(Gillespie 1996).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..model.equations import Equations
from ..model.memory import find_spread, hold_memory
from ..propagation.lanes import Lanes, lanes_of, rows
from ..propagation.state import Context
from .walk import Stepper
from .walker import Fault, Limits, Walker

# In a lag or a time scale. The error in a mean or a variance is of the order of the inverse of its
# square.
_SLICES = 64


class Past(NamedTuple):
    """What a cell remembers for one delay."""

    values: Float[Array, "slices lanes"]  # the oldest first; or for a gamma of lags, its stages
    elapsed: Lanes  # of the present slice
    gathered: Lanes  # the integral over that time


def begin_past(equations: Equations, x: Float[Array, "states lanes"]) -> tuple[Past, ...]:
    """`x` ends with each delay's value, which it has had for ever."""
    sizes = [int(node.args[2]) if node.args[2:] else _SLICES for node in equations.delays]
    levels = zip(sizes, x[len(equations.species) :], strict=True)
    return tuple(Past(jnp.tile(level, (size, 1)), 0 * level, 0 * level) for size, level in levels)


def to_natural_scale(context: Context, t: Lanes, z: Float[Array, "drifting lanes"]) -> Array:
    """Of the fluctuating quantities, from their logarithms in standard deviations."""
    centres, sds, _ = _describe_drifts(context, t)
    return centres * jnp.exp(sds * z)


def _describe_drifts(context: Context, t: Lanes) -> tuple[Array, Array, Array]:
    """Each one's median, the sd of its logarithm, and its time scale."""
    scope = context.scope(t)
    own = context.equations.kinetics.fluctuations
    means, spreads, times = (
        rows([scope(tree) for tree in trees], lanes_of(t))
        for trees in zip(*((x.mean.tree, find_spread(x.cv.tree), x.timescale.tree) for x in own), strict=True)
    )
    return means * jnp.exp(-spreads / 2), jnp.sqrt(spreads), times


def _differentiate_stages(stages: Array, source: Lanes, lag: Lanes) -> Array:
    """The derivative in time of each stage of a gamma delay's linear chain."""
    return (jnp.concatenate([source[None], stages[:-1]]) - stages) * (len(stages) / lag)[None]


def _remember(past: Past, is_gamma: bool, lag: Lanes, step: Lanes, integral: Lanes, t: Lanes) -> Past:
    """The past after one more `step`, over which the delayed quantity had this `integral`."""
    if is_gamma:
        source = integral / jnp.where(step > 0, step, 1.0)
        stages = past.values
        for order in range(6, 0, -1):
            stages = past.values + (step / order)[None] * _differentiate_stages(stages, source, lag)
        return past._replace(values=stages)
    elapsed = past.elapsed + step
    gathered = past.gathered + integral
    tick = jnp.finfo(t.dtype).eps * jnp.abs(t)  # a shorter step would not move the clock
    is_full = elapsed >= lag / _SLICES * (1 - 1e-6) - tick
    values = jnp.where(is_full[None], jnp.concatenate([past.values[1:], (gathered / elapsed)[None]]), past.values)
    return Past(values, jnp.where(is_full, 0.0, elapsed), jnp.where(is_full, 0.0, gathered))


def with_memory(stepper: Stepper, equations: Equations) -> Stepper:
    """Its walkers have the states of `hold_memory`.

    Their `past` ends with the fluctuating quantities' logarithms.
    """
    if not equations.has_memory:
        return stepper
    held = hold_memory(equations)
    delays = equations.delays
    count = len(equations.species)
    first = count - len(equations.drifting)
    own = len(equations.integrands.trees)

    def run(context: Context, walker: Walker, end: Lanes, key: PRNGKeyArray, limits: Limits) -> Walker:
        typed = context._replace(equations=equations)
        lags = [jnp.broadcast_to(typed.scope(walker.t)(node.args[1]), end.shape) for node in delays]

        def show(x: Array, past: tuple[Past, ...], t: Lanes, z: Array, ahead: Lanes) -> Array:
            """With each held state as it will be in a time `ahead`."""
            outputs = [
                each.values[-1] + ahead * _differentiate_stages(each.values, each.values[0], lag)[-1]
                if node.args[2:]
                else each.values[0]
                for node, each, lag in zip(delays, past, lags, strict=True)
            ]
            levels = to_natural_scale(typed, t + ahead, z) if len(z) else z
            return jnp.concatenate([x[:first], levels, *(each[None] for each in outputs)])

        def advance(carry: tuple[Array, Walker]) -> tuple[Array, Walker]:
            index, walker = carry
            *past, z = walker.past
            t = walker.t
            moving = walker.is_moving(end)
            times = _describe_drifts(typed, t)[2] if len(z) else z
            room = [lag / _SLICES - each.elapsed for lag, each in zip(lags, past, strict=True)] + list(times / _SLICES)
            later = t + jnp.min(jnp.stack(room), axis=0)
            later = jnp.where(moving, jnp.where(later > end - 1e-9 * (later - t), end, later), t)
            step = later - t
            own_key, drift_key = jax.random.split(jax.random.fold_in(key, index))
            kept = jnp.exp(-step[None] / 2 / times)
            noise = jax.random.normal(drift_key, (2, *z.shape))
            z = kept * z + jnp.sqrt(1 - kept**2) * noise[0]
            inner = walker._replace(
                x=show(walker.x, past, t, z, step / 2),
                integrals=jnp.pad(walker.integrals, ((0, len(delays)), (0, 0))),
                past=(),
            )
            inner = stepper(context._replace(equations=held), inner, later, own_key, limits._replace(fewest_steps=1.0))
            z = kept * z + jnp.sqrt(1 - kept**2) * noise[1]
            parts = zip(past, delays, lags, inner.integrals[own:], strict=True)
            past = [_remember(each, bool(node.args[2:]), lag, step, area, t) for each, node, lag, area in parts]
            x = show(inner.x, tuple(past), later, z, 0 * step)
            walker = Walker(inner.t, x, inner.integrals[:own], inner.events + moving, inner.fault, (*past, z))
            return index + 1, walker.flag(walker.events > limits.events, Fault.TOO_MANY_EVENTS)

        return lax.while_loop(lambda carry: limits.allow(carry[1], end), advance, (jnp.array(0), walker))[1]

    return run
