"""The filter by a solver, which takes any network, and the smoother, by a solver or by flows.

The smoother is the filter's transpose. The derivatives of the later readings' likelihood in a
state's moments are the coefficients of a quadratic, and that times the filtered distribution has
the smoothed moments.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...model.equations import Equations
from ...propagation.driver import Cells
from ...propagation.jumps import list_opening_jumps
from ...propagation.lanes import ByState, Lanes
from ...propagation.state import Context, Moments
from ..fsp.master import sum_marginals
from ..method import Paths
from ..weights import average_outliers, weigh_moments
from .field import Crossing, Rates, tidy
from .flows import Flow
from .jumps import jump_states
from .shared_flows import Pass, run_by_group
from .split import Rows, Split, Weighted
from .start import extend_start, find_start, open_segment
from .update import Updated, take_readings


class Step(NamedTuple):
    """The moments at three points of one segment."""

    opened: Weighted  # at its start
    crossed: Weighted  # at its end, before the readings
    updated: Updated  # after them
    blocked: Lanes  # how many reactions would have left the lattice


def _begin_segment(split: Split, context: Context, y: Weighted) -> Weighted:
    return open_segment(split, context, jump_states(split, context, list_opening_jumps(context), y))


def _count_lost(equations: Equations, weights: ByState) -> Lanes | float:
    """The probability that a jump took off the lattice."""
    return 1 - weights.sum(axis=0) if equations.jumps else 0.0


def filter_forwards(crossing: Crossing, equations: Equations, cells: Cells) -> Step:
    split = crossing.split

    def advance(y: Weighted, item: Any) -> tuple[Weighted, Step]:
        context = Context(equations, cells.params, item[0])
        segment = item[0]
        is_possible = equations.kinetics.has_possible_constants(context.scope(segment.start + segment.length / 2))
        opened = _begin_segment(split, context, y) + jnp.reshape(jnp.where(is_possible, 0.0, jnp.nan), (1, 1, -1))
        crossed = tidy(crossing.cross(context, opened))
        updated = take_readings(split, context, crossed, item[1])
        halfway = (opened + crossed) / 2
        blocked = Rates(split, context, segment.start + segment.length / 2, halfway).find_blocked(halfway[0])
        return updated.y, Step(opened, crossed, updated, blocked * segment.length + _count_lost(equations, crossed[0]))

    first = extend_start(split, cells.context(equations), find_start(split, cells.context(equations), cells.count))
    return lax.scan(advance, first, (cells.schedule, cells.series))[1]


def _smooth_backwards(crossing: Crossing, equations: Equations, cells: Cells, steps: Step) -> Array:
    split = crossing.split

    def retreat(adjoint: Weighted, item: Any) -> tuple[Weighted, Weighted]:
        segment, values, step, before = item
        context = Context(equations, cells.params, segment)
        _, pull_back = jax.vjp(lambda y: take_readings(split, context, y, values)[:2], step.crossed)
        in_crossed = jnp.where(step.crossed[:1] > 0, pull_back((adjoint, jnp.ones(cells.count)))[0], 0.0)
        earlier = dataclasses.replace(crossing, ends=(step.opened, step.crossed)).cross(context, in_crossed)
        earlier = jax.vjp(functools.partial(_begin_segment, split, context), before)[1](earlier)[0]
        return earlier, _tilt(step.updated.y, adjoint)

    last = jnp.zeros_like(steps.opened[0]).at[0].set(1.0)
    before = jnp.roll(steps.updated.y, 1, axis=0)  # what precedes the first segment is of no use
    return lax.scan(retreat, last, (cells.schedule, cells.series, steps, before), reverse=True)[1]


def _tilt(y: Weighted, adjoint: Weighted) -> Weighted:
    """The smoothed moments, from the filtered ones and the later readings' `adjoint`."""
    rows = Rows.of(y)
    (weights, (mean, cov, *_)) = rows.unpack(y)
    index = np.array([[rows.product(i, j) for j in range(rows.size)] for i in range(rows.size)], int)
    hessian = adjoint[index.reshape(rows.size, rows.size)] * (1 + np.eye(rows.size))[..., None, None]
    gradient = adjoint[1 : 1 + rows.size] + (hessian * mean[None]).sum(axis=1)
    smoothed = (adjoint * y).sum(axis=0)
    is_kept = smoothed > 0  # a state can come out slightly negative
    ratio = jnp.where(is_kept, weights / jnp.where(is_kept, smoothed, 1.0), 0.0)
    shift = ratio[None] * (cov * gradient[None]).sum(axis=1)
    correction = ratio[None, None] * jnp.einsum("ijnl,jknl,kmnl->imnl", cov, hessian, cov)
    smoothed_cov = cov + correction - shift[:, None] * shift[None]
    smoothed = jnp.maximum(smoothed, 0)
    return rows.pack(smoothed / smoothed.sum(axis=0, keepdims=True), Moments(mean + shift, smoothed_cov))


def _mix_states(split: Split, y: Weighted) -> tuple[Float[Array, "species lanes"], Array]:
    """The species' mean and covariance over all states, by the law of total variance."""
    rows = Rows.of(y)
    weights = y[0]
    own = np.array(split.gaussian, int)
    means = rows.unpack(y)[1].mean
    mean, cov = weigh_moments(jnp.stack(jnp.broadcast_arrays(weights, *split.merge(means))[1:]), weights)
    for i, j in np.ndindex(len(own), len(own)):
        cov = cov.at[own[i], own[j]].add((y[rows.product(i, j)] - weights * means[i] * means[j]).sum(axis=0))
    return mean, cov


def find_paths(crossing: Crossing, equations: Equations, smooth: bool, cells: Cells) -> Paths:
    split = crossing.split
    steps = filter_forwards(crossing, equations, cells)
    y = _smooth_backwards(crossing, equations, cells, steps) if smooth else steps.updated.y
    return _summarise(split, equations, cells, steps.updated._replace(y=y), steps.blocked)


def _summarise(split: Split, equations: Equations, cells: Cells, updated: Updated, blocked: Array) -> Paths:
    mean, cov = lax.map(functools.partial(_mix_states, split), updated.y)
    marginals = sum_marginals(split.lattice, [equations.species[index] for index in split.counted], updated.y[:, 0])
    readings = jnp.maximum((cells.schedule.reading >= 0).sum(axis=0), 1)
    diagnostics = {"truncation": -jnp.expm1(-jnp.nansum(blocked, axis=0) / readings)}
    outlier = average_outliers(updated.outliers, updated.y[:, 0])
    return Paths(updated.log_likelihood, mean, cov, *updated.forecasts, diagnostics, marginals, outlier=outlier)


def find_paths_by_flows(split: Split, equations: Equations, cells: Cells, smooth: Array) -> Paths:
    """`smooth` is traced, so that the checks and the report share one compilation."""
    by_segment = jnp.zeros((len(cells.series), cells.count))
    y = jnp.zeros((len(cells.series), len(split.rows.first(split.rows.size)), split.lattice.states.shape[1], 1))
    outliers = y[:, :1] + cells.series[:, :, None] if equations.has_outliers else None
    nothing = Updated(y + by_segment[:, None, None], by_segment, (cells.series, cells.series), outliers)
    shapes = jax.eval_shape(lambda: _summarise(split, equations, cells, nothing, by_segment))
    blank = jax.tree.map(lambda each: jnp.zeros(each.shape), shapes)
    return run_by_group(functools.partial(_follow_flows, smooth), blank, split, equations, cells)


def _follow_flows(smooth: Array, block: Pass, shared: tuple[Flow, Weighted | None], _: None) -> Paths:
    split = block.split
    flow, settled = shared
    cross = functools.partial(block.cross, flow, holds_noise=True)

    def advance(y: Weighted, item: Any) -> tuple[Weighted, Any]:
        updated, crossed = cross(y, item)
        segment = item[1]
        rates = Rates(split, Context(block.equations, block.params, segment), segment.start, y)
        blocked = rates.find_blocked((y[0] + crossed) / 2) * segment.length + _count_lost(block.equations, crossed)
        return updated.y, (y, updated, blocked)

    def retreat(adjoint: Weighted, each: Any) -> tuple[Weighted, Weighted]:
        item, before, after = each
        _, pull_back = jax.vjp(lambda y: cross(y, item)[0][:2], before)
        return pull_back((adjoint, jnp.ones(block.cells.count)))[0], _tilt(after, adjoint)

    first: Any = block.begin(block.params, settled)
    records: Any = lax.scan(advance, first, block.items)[1]
    before, updated, blocked = records
    last = jnp.zeros_like(first).at[0].set(1.0)
    steps = block.items, before, updated.y
    y = lax.cond(smooth, lambda: lax.scan(retreat, last, steps, reverse=True)[1], lambda: updated.y)
    return _summarise(split, block.equations, block.cells, updated._replace(y=y), blocked)
