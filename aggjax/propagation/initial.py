"""The state at the start."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.rounding import NEGLIGIBLE_AMOUNT, lift_to_zero
from ..model.traced import is_held
from .cycles import solve_settled
from .lanes import lanes_of, rows
from .state import Context, Moments
from .stationary import solve_stationary

PHASE = "starting phase"  # as a parameter, which no typed name can be


def find_initial_moments(context: Context, lanes: int, settled: tuple[Array, Array] | None = None) -> Moments:
    """`context` is that of the first segment. The mean is NaN in the lanes whose parameters are impossible.

    `settled` is the result of `find_stationary_moments`, if the caller has it.
    """
    equations = context.equations
    start = context.segment.start
    scope = context.scope(start)
    shared = lanes_of(context.params, start)
    sd = rows(equations.start_sd.values(scope), shared)
    if equations.is_stationary:
        mean, cov = settled or find_stationary_moments(context)
    else:
        mean = rows(equations.start.values(scope), shared)
        cov = jnp.eye(len(sd))[..., None] * (sd**2)[None]
    checks = [*(sd > -NEGLIGIBLE_AMOUNT), *jnp.isfinite(mean)]
    checks += [~jnp.isnan(value) for name, value in context.params.items() if not is_held(name)]
    if equations.kinetics.is_network:
        mean = lift_to_zero(mean, NEGLIGIBLE_AMOUNT)
        checks += [
            *(x >= 0 for x, is_count in zip(mean, equations.kinetics.find_counts(), strict=True) if is_count),
            equations.kinetics.is_possible(context.scope(start, jnp.floor(mean + NEGLIGIBLE_AMOUNT))),
        ]
    mean = jnp.where(functools.reduce(jnp.logical_and, checks)[None], mean, jnp.nan)
    size = equations.size
    integrals = (0, equations.size - len(mean))
    mean = jnp.pad(mean, (integrals, (0, 0)))
    cov = jnp.pad(cov, (integrals, integrals, (0, 0)))
    return Moments(jnp.broadcast_to(mean, (size, lanes)), jnp.broadcast_to(cov, (size, size, lanes)))


def find_stationary_moments(
    context: Context, stride: int = 1
) -> tuple[Float[Array, "species lanes"], Float[Array, "species species lanes"]]:
    """Of a settled start, the Gaussian that each lane's `PHASE` names.

    Each `stride` lanes are one cell.
    """
    equations = context.equations
    phase = context.params.get(PHASE, jnp.zeros(1))
    # A gain or a noise level that differs between cells leaves them one start.
    names = {name for law in (*equations.kinetics.laws, equations.start) for name in law.names}
    params = {name: value[::stride] if value.ndim else value for name, value in context.params.items() if name in names}
    own = context._replace(params=params, segment=jax.tree.map(lambda field: field[::stride], context.segment))
    lanes = lanes_of(params, own.segment.start)
    wanted = lanes_of(context.params, context.segment.start)
    mean, cov = map_over_origins(solve_settled if equations.is_settled else solve_stationary, own, lanes)
    if equations.is_settled:
        chosen = jnp.broadcast_to(phase.astype(int), wanted), ..., np.arange(wanted[0]) // stride % lanes[0]
        return jnp.moveaxis(mean[chosen], 0, -1), jnp.moveaxis(cov[chosen], 0, -1)
    return mean, cov


def map_over_origins(solve: Callable[[Context, Array], Any], context: Context, lanes: tuple[int, ...]) -> Any:
    """`solve` for one lane at a time, from its declared amounts."""
    equations = context.equations
    origins = rows(equations.start.values(context.scope(context.segment.start)), lanes)
    settings = jax.tree.map(lambda value: jnp.broadcast_to(value, lanes), (context.params, context.segment))
    return jax.vmap(lambda own, origin: solve(Context(equations, *own), origin), -1, -1)(settings, origins)
