"""Draws from the LNA about its deterministic path, jointly with the integrals.

Exact for a linear SDE.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..data.schedule import Schedule
from ..matrices import eigh
from ..model.equations import Equations
from ..propagation.driver import Cells, Effort, run_over_cells
from ..propagation.exact import apply_flow, compute_flow
from ..propagation.initial import find_initial_moments
from ..propagation.integrals import accumulate, count_accumulators, find_kept
from ..propagation.lanes import Lanes
from ..propagation.state import Context, Moments, Propagator
from .walk import Limits, Walker

_EFFORT = Effort(1e-5, 1e-10, 8192.0, 8192.0, None, 0)


def draw_gaussian(state: Moments, normal: Float[Array, "size lanes"]) -> Float[Array, "size lanes"]:
    """By the correlation's symmetric root, since the covariance may be singular and its units mixed.

    Eigenvectors alone would do, but their signs differ between machines, and so would the cells of
    one seed.
    """
    cov = jnp.nan_to_num(jnp.moveaxis(state.cov, -1, 0))
    sd = jnp.sqrt(jnp.maximum(jnp.diagonal(cov, axis1=1, axis2=2), 0))
    unit = jnp.where(sd > 0, sd, 1.0)
    values, vectors = eigh(cov / unit[:, None] / unit[:, :, None])
    values = jnp.where(values > 100 * jnp.finfo(values.dtype).eps, values, 0.0)
    along = jnp.sqrt(values) * jnp.einsum("lij,il->lj", vectors, normal)
    return state.mean + (sd * jnp.einsum("lij,lj->li", vectors, along)).T


def step_linear_sde(context: Context, walker: Walker, end: Lanes, key: PRNGKeyArray, limits: Limits) -> Walker:
    """A whole segment of a linear SDE in one exact step, for lanes that share their parameters."""
    point = jnp.concatenate([walker.x, walker.integrals])
    flow = compute_flow(context)
    mean = apply_flow(Moments(point, jnp.zeros_like(flow.noise[0])), flow).mean
    point = draw_gaussian(Moments(mean, flow.noise[0]), jax.random.normal(key, point.shape))
    return walker._replace(t=end, x=point[: len(walker.x)], integrals=point[len(walker.x) :])


def draw_lna_states(equations: Equations, cells: Cells) -> Float[Array, "segments size cells"]:
    """`cells.series` holds standard normal numbers, one for each species and running integral."""
    species = len(equations.species)
    size = equations.size

    def run(propagator: Propagator, block: Cells) -> tuple[Array, Array]:
        def advance(carry: tuple[Moments, Any], item: tuple[Schedule, Array]) -> tuple[tuple[Moments, Any], Array]:
            state, memory = carry
            segment, normal = item
            context = Context(equations, block.params, segment)
            state = state.open(find_kept(context, species, len(state.mean)))
            moving = Moments(state.mean[:size], state.cov[:size, :size], state.path)
            moved, memory = propagator.cross(context, moving, memory)
            point = accumulate(context, species, jnp.concatenate([draw_gaussian(moved, normal), state.mean[size:]]))
            state = state._replace(path=moved.path)
            return (state._replace(mean=point, cov=jnp.zeros_like(state.cov)), memory), point

        state = find_initial_moments(block.context(equations), block.count)
        state = state._replace(path=state.mean[:species]).pad(count_accumulators(block.context(equations)))
        start = state, propagator.init(block.context(equations), state)
        (_, memory), points = lax.scan(advance, start, (block.schedule, block.series))
        return points, jnp.broadcast_to(propagator.gave_up(memory), (block.count,))

    return run_over_cells(run, equations, cells, _EFFORT)
