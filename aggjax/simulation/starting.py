"""Where a simulated cell begins."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..propagation.initial import find_initial_moments
from ..propagation.lanes import rows
from ..propagation.state import Context
from .gaussian import draw_gaussian, step_linear_sde
from .settling import allowed_work, plan_settling
from .walk import Fault, Limits, Stepper, Walker, walk_pieces

_SPARE_WORK = 4  # times what settling should take, since a cell may fire far more often than the mean


def start_walker(
    stepper: Stepper, whole: bool, context: Context, lanes: int, key: PRNGKeyArray, limits: Limits
) -> Walker:
    """`whole` asks for whole molecule numbers. Impossible parameters leave NaN, flagged as not finite."""
    equations, (draw_key, settle_key) = context.equations, jax.random.split(key)
    moments, species = find_initial_moments(context, lanes), len(equations.species)
    x = draw_gaussian(moments, jax.random.normal(draw_key, moments.mean.shape))[:species]
    if equations.kinetics.is_network:
        x = _round_to_lattice(context, x) if whole else jnp.maximum(x, 0)
    start = jnp.broadcast_to(context.segment.start, (lanes,))
    walker = Walker(start, x, moments.mean[species:], jnp.zeros(lanes), jnp.zeros(lanes, int))
    walker = walker.flag(jnp.isnan(moments.mean[0]), Fault.NOT_FINITE)
    if not equations.is_stationary or stepper is step_linear_sde:
        return walker
    frozen = context.freeze(plan_settling(context, moments.mean[:species], whole, limits.events)[0])
    limits = limits._replace(step=jnp.zeros(()), events=limits.events + _SPARE_WORK * allowed_work(limits.events))
    settled = walk_pieces(stepper, frozen, walker, settle_key, limits)
    return walker._replace(x=settled.x, fault=settled.fault)


def _round_to_lattice(context: Context, x: Float[Array, "species lanes"]) -> Array:
    equations = context.equations
    free = equations.kinetics.find_directions().shape[1]
    if not equations.is_stationary or free == len(x):
        return jnp.maximum(jnp.round(x), 0)
    from scipy.linalg import qr

    # Rounding how often reactions fire, and not the species, keeps the conserved totals.
    network = equations.network
    changes = network.stoichiometry[:, qr(network.stoichiometry, pivoting=True)[2][:free]].astype(float)
    origin = jnp.round(rows(equations.start.values(context.scope(context.segment.start)), x.shape[1:]))
    rounded = origin + changes @ jnp.round(np.linalg.pinv(changes) @ (x - origin))
    return jnp.where((rounded >= 0).all(axis=0, keepdims=True), rounded, origin)
