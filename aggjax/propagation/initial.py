"""The state at the start."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .lanes import lanes_of, rows
from .state import Context, Moments
from .stationary import solve_stationary


def find_initial_moments(context: Context, lanes: int, settled: tuple[Array, Array] | None = None) -> Moments:
    """`context` is that of the first segment. The mean is NaN in the lanes whose parameters are impossible.

    `settled` is the result of `settled_moments`, if the caller has it.
    """
    equations, start = context.equations, context.segment.start
    scope, shared = context.scope(start), lanes_of(context.params, start)
    sd = rows(equations.start_sd.values(scope), shared)
    if equations.is_stationary:
        mean, cov = settled or find_stationary_moments(context)
    else:
        mean, cov = rows(equations.start.values(scope), shared), jnp.eye(len(sd))[..., None] * (sd**2)[None]
    checks = [*(sd >= 0), *jnp.isfinite(mean), *(~jnp.isnan(value) for value in context.params.values())]
    if equations.kinetics.is_network:
        checks += [*(mean >= 0), equations.kinetics.is_possible(context.scope(start, jnp.floor(mean)))]
    mean = jnp.where(functools.reduce(jnp.logical_and, checks)[None], mean, jnp.nan)
    size, integrals = equations.size, (0, equations.size - len(mean))
    mean, cov = jnp.pad(mean, (integrals, (0, 0))), jnp.pad(cov, (integrals, integrals, (0, 0)))
    return Moments(jnp.broadcast_to(mean, (size, lanes)), jnp.broadcast_to(cov, (size, size, lanes)))


def find_stationary_moments(
    context: Context,
) -> tuple[Float[Array, "species lanes"], Float[Array, "species species lanes"]]:
    return map_over_origins(solve_stationary, context, lanes_of(context.params, context.segment.start))


def map_over_origins(solve: Callable[[Context, Array], Any], context: Context, lanes: tuple[int, ...]) -> Any:
    """`solve` for one lane at a time, from its declared amounts."""
    equations = context.equations
    origins = rows(equations.start.values(context.scope(context.segment.start)), lanes)
    settings = jax.tree.map(lambda value: jnp.broadcast_to(value, lanes), (context.params, context.segment))
    return jax.vmap(lambda own, origin: solve(Context(equations, *own), origin), -1, -1)(settings, origins)
