"""Simulators that take steps in time: tau-leaping (Gillespie 2001), and the Langevin equation
(Gillespie 2000).
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..matrices import solve
from ..model.noise.poisson import draw_poisson
from ..propagation.lanes import Lanes, dense, largest, product, rows, total
from ..propagation.state import Context
from .walk import count_firings, rates_at, signals_at
from .walker import Fault, Limits, Walker

State = Float[Array, "species lanes"]
# Returns the state after a step, and how often each reaction fired if that is counted.
Move = Callable[[Context, Lanes, Lanes, State, PRNGKeyArray], tuple[State, Any]]

# The default step is this fraction of the fastest time scale.
_FRACTION = 0.02
_CURVATURE_TOLERANCE = 1e-4  # relative, for the error from laws that change with time
# Noise such as sqrt(X) has no finite derivative at zero, so its rate is capped at this many for
# each longest step.
_FASTEST_SPREAD = 20.0


def _drift(context: Context, t: Lanes, x: State) -> State:
    return rows(context.equations.kinetics.find_langevin_terms(context.scope(t, x))[0], t.shape)


def _floor(context: Context, x: State) -> State:
    """With no negative count.

    What that adds to a conserved total is taken from its other species, in proportion.
    """
    kinetics = context.equations.kinetics
    if not kinetics.is_network:
        return x
    floored = jnp.maximum(x, 0)
    laws = kinetics.find_conserved()
    if not len(laws):
        return floored
    weights = jnp.einsum("as,sl,bs->lab", laws, floored + 1e-9, laws)
    shares = jax.vmap(solve)(weights, (laws @ (x - floored)).T)
    return jnp.maximum(floored + (floored + 1e-9) * (shares @ laws).T, 0)


def _poisson_move(context: Context, t: Lanes, step: Lanes, x: State, key: PRNGKeyArray) -> tuple[State, Any]:
    """With the rates of the expected midpoint, which removes the leading bias in the mean."""
    middle = _floor(context, x + _drift(context, t + step / 2, x) * (step / 2)[None])
    expected = jnp.maximum(rates_at(context, t + step / 2, middle), 0) * step[None]
    firings = draw_poisson(key, expected)
    return x + rows(context.equations.network.sum_changes(list(firings)), t.shape), firings


def _diffusion_move(context: Context, t: Lanes, step: Lanes, x: State, key: PRNGKeyArray) -> tuple[State, Any]:
    """The noise is taken at the step's start, as Itô's rule demands, and the drift at its middle."""
    drift, noise_factor = context.equations.kinetics.find_langevin_terms(context.scope(t + step / 2, x))
    processes = 1 + max((column for _, column in noise_factor), default=0)
    is_counted = bool(context.equations.firings.trees)
    processes = len(context.equations.network.reactions) if is_counted else processes
    wiener = jax.random.normal(key, (processes, *t.shape)) * jnp.sqrt(step)[None]
    kicks = [total(b * wiener[j] for (i, j), b in noise_factor.items() if i == species) for species in range(len(x))]
    kick = rows(kicks, t.shape)
    middle = _floor(context, x + (rows(drift, t.shape) * step[None] + kick) / 2)
    firings = None
    if is_counted:
        early, late = (jnp.maximum(rates_at(context, t + step / 2, each), 0) for each in (x, middle))
        firings = late * step[None] + jnp.sqrt(early) * wiener
    return _floor(context, x + _drift(context, t + step / 2, middle) * step[None] + kick), firings


def _find_fastest_rate(context: Context, t: Lanes, x: State, span: Lanes) -> Lanes:
    """Near the Jacobian's spectral radius.

    Its largest entry would count a large yield as a fast rate.
    """
    jacobian = dense(context.equations.kinetics.linearise(context.scope(t, x)).jacobian, (len(x), len(x)), t.shape)
    squared = product(jacobian, jacobian)
    kinetics = context.equations.kinetics
    spreading = 0.0
    if not kinetics.is_network:  # noise that grows with the state sets a time scale too
        spreading = total(derivative**2 for derivative in kinetics.laws[1].linearise(context.scope(t, x))[1].values())
    radius = jnp.maximum(largest(jnp.abs(product(squared, squared)), (0, 1)), 0) ** 0.25
    return radius + jnp.minimum(spreading, _FASTEST_SPREAD / span)


def _is_too_curved(context: Context, t: Lanes, step: Lanes, walker: Walker) -> Array:
    """Whether the laws change too unevenly with time for one step."""

    def flows(t: Lanes) -> Array:
        local = context.local(t, walker.x)
        return rows([*local.drift, *local.diffusion.values()], t.shape)

    first = flows(t)
    middle = flows(t + step / 2)
    last = flows(t + step)
    state = jnp.concatenate([walker.x, walker.integrals])
    held = jnp.pad(jnp.abs(state), ((0, len(first) - len(state)), (0, 0))) + 1e-6
    allowed_error = _CURVATURE_TOLERANCE * held + 10 * _CURVATURE_TOLERANCE * jnp.abs(middle) * step[None]
    return (jnp.abs(first + last - 2 * middle) * step[None] > allowed_error).any(axis=0)


def _leap(move: Move, context: Context, walker: Walker, end: Lanes, key: PRNGKeyArray, limits: Limits) -> Walker:
    """Steps to `end`. A step that is refused, as for a negative count, is halved."""
    longest = jnp.where(limits.step > 0, limits.step, (end - walker.t) / limits.fewest_steps)

    def attempt(carry: tuple[Array, Walker, Lanes]) -> tuple[Array, Walker, Lanes]:
        index, walker, allowed = carry
        t = walker.t
        x = walker.x
        moving = walker.is_moving(end)
        stable = jnp.where(limits.step > 0, jnp.inf, _FRACTION / _find_fastest_rate(context, t, x, longest))
        step = jnp.minimum(allowed, stable)
        later = jnp.where(t + 1.001 * step + 4 * jnp.finfo(t.dtype).eps * jnp.abs(t) >= end, end, t + step)
        step = jnp.where(moving, later - t, 0.0)
        moved, firings = move(context, t, step, x, jax.random.fold_in(key, index))
        refused = context.equations.kinetics.is_network & (moved < 0).any(axis=0)
        if not context.is_autonomous:
            refused |= _is_too_curved(context, t, step, walker) & (limits.step == 0)
        walker = walker.flag(moving & ~jnp.isfinite(moved).all(axis=0), Fault.NOT_FINITE)
        if context.equations.kinetics.is_network:
            walker = walker.flag(moving & _drains_an_empty_pool(context, t, x, move), Fault.NEGATIVE_COUNT)
        taken = moving & ~refused & (walker.fault == 0)
        area = (signals_at(context, t + step / 2, x) + signals_at(context, t + step / 2, moved)) * (step / 2)[None]
        area = count_firings(context, t + step / 2, firings, area)
        t = jnp.where(taken, later, t)
        x = jnp.where(taken[None], moved, x)
        integrals = walker.integrals + jnp.where(taken[None], area, 0.0)
        walker = Walker(t, x, integrals, walker.events + moving, walker.fault)
        allowed = jnp.where(refused, step / 2, jnp.minimum(2 * allowed, longest))
        return index + 1, walker.flag(walker.events > limits.events, Fault.TOO_MANY_EVENTS), allowed

    return lax.while_loop(lambda carry: limits.allow(carry[1], end), attempt, (jnp.array(0), walker, longest))[1]


def _drains_an_empty_pool(context: Context, t: Lanes, x: State, move: Move) -> Array:
    return (move is _poisson_move) & ((x == 0) & (_drift(context, t, x) < 0)).any(axis=0)


tau_leap = functools.partial(_leap, _poisson_move)
langevin = functools.partial(_leap, _diffusion_move)
