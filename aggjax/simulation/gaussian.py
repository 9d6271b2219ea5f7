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
from ..propagation.integrals import accumulate, find_kept
from ..propagation.jumps import jump_moments, list_opening_jumps, make_room
from ..propagation.lanes import Lanes
from ..propagation.state import Context, Moments, Propagator
from .walker import Limits, Walker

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


def draw_lna_states(equations: Equations, cells: Cells, key: PRNGKeyArray) -> Float[Array, "segments size cells"]:
    species = len(equations.species)

    def begin(block: Cells) -> Moments:
        context = block.context(equations)
        return make_room(context, find_initial_moments(context, block.count), has_path=True)

    def run(propagator: Propagator, block: Cells) -> tuple[Array, Array]:
        def advance(carry: tuple[Moments, Any], item: tuple[Schedule, Array]) -> tuple[tuple[Moments, Any], Array]:
            state, memory = carry
            segment, normal = item
            context = Context(equations, block.params, segment)
            state = jump_moments(context, list_opening_jumps(context), state)
            state = state.open(find_kept(context, species, len(state.mean)))
            moved, memory = propagator.cross(context, state.take_moving(equations), memory)
            state = state.rejoin(moved)
            point = accumulate(context, species, draw_gaussian(state, normal))
            return (state._replace(mean=point, cov=jnp.zeros_like(state.cov)), memory), point

        state = begin(block)
        start = state, propagator.init(block.context(equations), state)
        (_, memory), points = lax.scan(advance, start, (block.schedule, block.series))
        return points, jnp.broadcast_to(propagator.gave_up(memory), (block.count,))

    # The random numbers stand where readings would, so that each block gets its own.
    normals = jax.random.normal(key, (len(cells.schedule.start), *jax.eval_shape(begin, cells).mean.shape))
    return run_over_cells(run, equations, cells.replace(series=normals), _EFFORT)
