"""Where a simulated cell begins."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..propagation.initial import initial_moments
from ..propagation.lanes import rows
from ..propagation.state import Context
from .gaussian import drawn, linear
from .settling import allowed_work, plan_settling
from .walk import Fault, Limits, Stepper, Walker, across_segment


def first_walker(
    stepper: Stepper, whole: bool, context: Context, lanes: int, key: PRNGKeyArray, limits: Limits
) -> Walker:
    """`whole` asks for whole molecule numbers. Impossible parameters leave NaN, flagged as not finite."""
    model, (draw_key, settle_key) = context.model, jax.random.split(key)
    moments, species = initial_moments(context, lanes), len(model.species)
    x = drawn(moments, jax.random.normal(draw_key, moments.mean.shape))[:species]
    if model.dynamics._counts:
        x = _on_lattice(context, x) if whole else jnp.maximum(x, 0)
    start = jnp.broadcast_to(context.segment.start, (lanes,))
    walker = Walker(start, x, moments.mean[species:], jnp.zeros(lanes), jnp.zeros(lanes, int))
    walker = walker.flagged(jnp.isnan(moments.mean[0]), Fault.NOT_FINITE)
    if not model._is_stationary or stepper is linear:
        return walker
    frozen = context.frozen(plan_settling(context, moments.mean[:species], whole, limits.events)[0])
    settled = across_segment(
        stepper,
        frozen,
        walker,
        settle_key,
        limits._replace(step=jnp.zeros(()), events=limits.events + 4 * allowed_work(limits.events)),
    )
    return walker._replace(x=settled.x, fault=settled.fault)


def _on_lattice(context: Context, x: Float[Array, "species lanes"]) -> Array:
    model = context.model
    free = model.dynamics._directions().shape[1]
    if not model._is_stationary or free == len(x):
        return jnp.maximum(jnp.round(x), 0)
    from scipy.linalg import qr

    # Rounding how often reactions fire, and not the species, keeps the conserved totals.
    network: Any = model.dynamics
    changes = network.stoichiometry[:, qr(network.stoichiometry, pivoting=True)[2][:free]].astype(float)
    origin = jnp.round(rows(model._start.values(context.scope(context.segment.start)), x.shape[1:]))
    rounded = origin + changes @ jnp.round(np.linalg.pinv(changes) @ (x - origin))
    return jnp.where((rounded >= 0).all(axis=0, keepdims=True), rounded, origin)
