"""Where a simulated cell begins."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..model.memory import approximate_memory
from ..propagation.cycles import PHASES, follow_orbit
from ..propagation.initial import PHASE, find_initial_moments, map_over_origins
from ..propagation.integrals import count_accumulators
from ..propagation.lanes import lanes_of, rows
from ..propagation.state import Context
from ..randomness import branch
from .gaussian import draw_gaussian, step_linear_sde
from .history import begin_past, to_natural_scale
from .settling import allowed_work, plan_settling
from .walk import Stepper, walk_pieces
from .walker import Fault, Limits, Walker

_LAPS = 4, 30  # the fewest and the most that a cell settles for, where it goes round
_SPARE_WORK = 4  # times what settling should take, since a cell may fire far more often than the mean


def start_walker(
    stepper: Stepper, integer_counts: bool, context: Context, lanes: int, key: PRNGKeyArray, limits: Limits
) -> Walker:
    """`integer_counts` rounds the molecule numbers.

    Impossible parameters leave NaN, flagged as not finite.
    """
    equations = context.equations
    draw_key, settle_key = jax.random.split(key)
    full = context._replace(equations=approximate_memory(equations))
    count = len(equations.species)
    drifting = equations.drifting
    if equations.is_settled:
        phases = jax.random.randint(branch(key, "phases"), (lanes,), 0, PHASES).astype(float)
        full = full._replace(params=full.params | {PHASE: phases})
    moments = find_initial_moments(full, lanes)
    drawn = draw_gaussian(moments, jax.random.normal(draw_key, moments.mean.shape))
    x = drawn[:count]
    start = jnp.broadcast_to(context.segment.start, (lanes,))
    past: tuple[Any, ...] = ()
    if equations.kinetics.is_network:
        x = _round_to_lattice(context, x) if integer_counts else jnp.maximum(x, 0)
    if equations.has_memory:
        z = drawn[count - len(drifting) : count]
        levels = to_natural_scale(context, start, z) if drifting else z
        x = jnp.concatenate([x[: count - len(z)], levels, moments.mean[count : count + len(equations.delays)]])
        past = (*begin_past(equations, x), z)
    states = len(full.equations.species)
    walker = Walker(start, x, moments.mean[states:], jnp.zeros(lanes), jnp.zeros(lanes, int), past)
    walker = walker.flag(jnp.isnan(moments.mean[0]), Fault.NOT_FINITE)
    if not equations.is_stationary or stepper is step_linear_sde:
        return _make_room(context, walker)
    time = plan_settling(full, moments.mean[:states], integer_counts, limits.events)[0]
    if equations.is_settled:  # a random share of a lap more leaves no trace of the few phases that cells began at
        period = map_over_origins(
            lambda *each: follow_orbit(*each).period,
            full._replace(params=context.params),
            lanes_of(context.params, context.segment.start),
        )
        time = jnp.where(period > 0, jnp.clip(time, _LAPS[0] * period, _LAPS[1] * period), time)
        time += period * jax.random.uniform(branch(key, "laps"), (lanes,))
    limits = limits._replace(step=jnp.zeros(()), events=limits.events + _SPARE_WORK * allowed_work(limits.events))
    settled = walk_pieces(stepper, context.freeze(time), walker, settle_key, limits)
    return _make_room(context, walker._replace(x=settled.x, fault=settled.fault, past=settled.past))


def _make_room(context: Context, walker: Walker) -> Walker:
    """For the accumulators, and for the sisters who wait."""
    integrals = jnp.pad(walker.integrals, ((0, count_accumulators(context)), (0, 0)))
    places = len(context.segment.kin.stores) if context.segment.kin else 0
    return walker._replace(integrals=integrals, waiting=((walker.x, walker.past),) * places)


def _round_to_lattice(context: Context, x: Float[Array, "species lanes"]) -> Array:
    equations = context.equations
    free = equations.kinetics.find_directions().shape[1]
    if not equations.is_stationary or free == len(x) - len(equations.drifting):
        return jnp.maximum(jnp.round(x), 0)
    from scipy.linalg import qr

    # Rounding how often reactions fire, and not the species, keeps the conserved totals.
    network = equations.network
    changes = network.stoichiometry[:, qr(network.stoichiometry, pivoting=True)[2][:free]].astype(float)
    origin = jnp.round(rows(equations.start.values(context.scope(context.segment.start)), x.shape[1:]))
    rounded = origin + changes @ jnp.round(np.linalg.pinv(changes) @ (x - origin))
    return jnp.where((rounded >= 0).all(axis=0, keepdims=True), rounded, origin)
