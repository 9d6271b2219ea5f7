"""Each state's probability and moments at the start."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array

from ...modules import replace_fields
from ...propagation.initial import find_initial_moments, find_stationary_moments
from ...propagation.integrals import count_accumulators, find_kept
from ...propagation.lanes import largest
from ...propagation.state import Context, Moments
from ..fsp.balance import stationary_lanes
from ..fsp.master import place_initial
from .field import Rates, tidy
from .split import Rows, Split, Weighted

# A stationary start is a dense linear system, which beyond this many unknowns takes seconds to
# solve.
MOST_UNKNOWNS = 6000
# Implicit Euler steps, in units of the fastest time scale. Rounding times the longest still
# conserves totals.
_LONGEST_STEP = 1e9
_GROWING_STEPS = np.geomspace(1, 1e9, 16)
_LAST_STEPS = 3
_SETTLED = 1e-6


def count_unknowns(split: Split) -> int:
    return split.lattice.states.shape[1] * len(split.rows.first(len(split.gaussian)))


def count_entries(split: Split, context: Context) -> int:
    """Of one cell's moments."""
    return split.lattice.states.shape[1] * len(Rows(split.rows.size + count_accumulators(context)).factors[0])


def find_start(split: Split, context: Context, lanes: int) -> Weighted:
    """With no integrals. NaN where the parameters are impossible, or the moments do not settle."""
    if not context.equations.is_stationary:
        return _place(split, find_initial_moments(context, lanes))
    own = stationary_lanes(context)
    settings = jax.tree.map(lambda value: jnp.broadcast_to(value, own)[:, None], (context.params, context.segment))
    y = lax.map(lambda each: _settle(split, Context(context.equations, *each))[..., 0], settings)
    return jnp.broadcast_to(jnp.moveaxis(y, 0, -1), (*y.shape[1:], lanes))


def open_segment(split: Split, context: Context, y: Weighted) -> Weighted:
    rows = Rows.of(y)
    return rows.clear(y, find_kept(context, len(split.gaussian), rows.size)) if rows.size > len(split.gaussian) else y


def extend_start(split: Split, context: Context, y: Weighted) -> Weighted:
    """With the integrals and the accumulators, at zero."""
    return Rows(split.rows.size + count_accumulators(context)).extend(y, len(split.gaussian))


def _place(split: Split, moments: Moments) -> Weighted:
    counted = np.array(split.counted)
    gaussian = np.array(split.gaussian, int)
    weights = place_initial(split.lattice, moments.mean[counted], jnp.diagonal(moments.cov).T[counted]).values
    own = Moments(moments.mean[gaussian, None], moments.cov[gaussian][:, gaussian, None])
    return Rows(len(gaussian)).pack(weights, own)


def _settle(split: Split, context: Context) -> Weighted:
    """One lane, from the declared amounts, with rates and inputs held as they are.

    It takes implicit Euler steps of growing size: pseudo-transient continuation (Kelley and Keyes
    1998).
    """
    equations = context.equations
    declared = find_initial_moments(context._replace(equations=replace_fields(equations, initial=())), 1)
    if not split.is_linear:  # the deterministic fixed point is a nearer place to begin
        near = lax.stop_gradient(find_stationary_moments(context)[0])
        species = np.array(split.gaussian, int)
        nearer = jnp.where(near >= 0, near, declared.mean[: len(near)])
        declared = declared._replace(mean=declared.mean.at[species].set(nearer[species]))
    split = dataclasses.replace(split, rows=Rows(len(split.gaussian)))
    no_integrands = replace_fields(equations.integrands, trees=())
    no_firings = replace_fields(equations.firings, trees=(), places=())
    context = context._replace(equations=replace_fields(equations, integrands=no_integrands, firings=no_firings))
    first = _place(split, declared)

    find_rates = functools.partial(Rates, split, context, context.segment.start)
    constant_rates = find_rates(first) if split.is_linear else None

    def field(flat: Array) -> Array:
        y = flat.reshape(first.shape)
        return (constant_rates or find_rates(y)).change(y).ravel()

    def factorise(flat: Array, step: Array | float) -> tuple[Array, Array]:
        jacobian = lax.stop_gradient(jax.jacfwd(field)(lax.stop_gradient(flat)))
        return lu_factor(jnp.eye(len(flat)) * largest(jnp.abs(jnp.diagonal(jacobian))) / step - jacobian)

    def grow(flat: Array, step: Array) -> tuple[Array, None]:
        return flat + lu_solve(factorise(flat, step), lax.stop_gradient(field(flat))), None

    flat = first.ravel()
    if not split.is_linear:  # the last steps wipe out any derivative of `first` but that in the conserved totals
        flat += lax.stop_gradient(lax.scan(grow, lax.stop_gradient(flat), jnp.asarray(_GROWING_STEPS))[0] - flat)
    factors = factorise(flat, _LONGEST_STEP)
    flat, moves = lax.scan(lambda x, _: (x + (move := lu_solve(factors, field(x))), move), flat, length=_LAST_STEPS)
    y = flat.reshape(first.shape)
    move = moves[-1].reshape(first.shape)
    totals = y.sum(axis=1)
    variances = jnp.array([totals[split.rows.product(i, i)] - totals[1 + i] ** 2 for i in range(split.rows.size)])
    # An unstable state is a fixed point of implicit steps too, but has a negative mean or variance.
    is_sound = (jnp.abs(move).sum(axis=1) <= _SETTLED * (1 + jnp.abs(y).sum(axis=1))).all() & (totals > -_SETTLED).all()
    is_sound &= (variances >= -_SETTLED * totals.max()).all()
    return jnp.where(is_sound, tidy(y / totals[0, 0]), jnp.nan)
