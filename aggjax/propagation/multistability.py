"""Whether the deterministic dynamics have several stable states, so that no one Gaussian is their stationary law."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..compiling import quick_jit
from ..model.equations import Equations
from .driver import Cells
from .initial import map_over_origins
from .lanes import lanes_of
from .state import Context
from .stationary import solve_stationary

# A basin that holds a tenth of the starts is missed about once in a thousand.
_STARTS = 64
# The starts lie within this many powers of ten of the first stable state, in each species.
_DECADES = 3
# Fixed points are found to rounding, so two that differ by this share are not the same.
_DISTINCT = 1e-2


@quick_jit
def has_several_stable_states(equations: Equations, cells: Cells) -> Bool[Array, " lanes"]:
    """One lane stands for cells that are alike.

    The search is from scattered starts, so it can miss a small basin.
    """
    context = cells.context(equations)
    lanes = lanes_of(context.params, context.segment)
    return jnp.zeros(lanes, bool) if equations.kinetics.is_affine else map_over_origins(_search, context, lanes)


def _search(context: Context, origin: Float[Array, " species"]) -> Bool[Array, ""]:
    first, _ = solve_stationary(context, origin)
    starts = _scatter(context, jnp.where(jnp.isnan(first), origin, first))
    points = jnp.concatenate([first[None], jax.vmap(lambda start: solve_stationary(context, start)[0])(starts)])
    if context.equations.kinetics.is_network:
        points = jnp.where((points >= 0).all(axis=1, keepdims=True), points, jnp.nan)
    size = jnp.nanmax(jnp.abs(points), axis=0)
    floor = 1e-6 * jnp.maximum(size.max(), jnp.abs(origin).max())
    return (jnp.nanmax(points, axis=0) - jnp.nanmin(points, axis=0) > _DISTINCT * size + floor).any()


def _scatter(context: Context, centre: Float[Array, " species"]) -> Float[Array, "starts species"]:
    """With the conserved totals of `centre`."""
    kinetics = context.equations.kinetics
    rng = np.random.default_rng(0)
    shape = (_STARTS, len(centre))
    powers = rng.uniform(-_DECADES, _DECADES, shape)
    powers[: _STARTS // 8] = np.linspace(-_DECADES, 2 * _DECADES, _STARTS // 8)[:, None]  # all low, or all high
    sizes = (jnp.abs(centre) + 1)[None] * 10**powers
    if not kinetics.is_network:
        return sizes * rng.choice([-1, 1], shape)
    basis = kinetics.find_directions()
    is_tied = kinetics.find_tied()[None]
    moves = (sizes - centre[None]) @ basis @ basis.T
    room = jnp.where(is_tied & (moves < 0), centre[None] / -moves, 1.0).min(axis=1, keepdims=True)
    return jnp.where(is_tied, centre[None] + jnp.minimum(room, 1.0) * moves, sizes)
