"""The exact filter and smoother on a truncated state space: the finite state projection.

The projection is due to Munsky and Khammash (2006). The forward and backward equations given
readings follow Huang and others (2016).
"""

import functools
import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ...data.schedule import Schedule
from ...errors import ModelError, check_whole
from ...model.binding import Params
from ...model.equations import Equations
from ...modules import replace_fields
from ...propagation.driver import Cells, run_in_blocks
from ...propagation.initial import find_initial_moments
from ...propagation.lanes import ByState
from ...propagation.state import Context
from ...simulation.walk import read_signals
from ..method import Method, Paths, Precision, Request
from ..sensitivities import seal_log_likelihood, use_everywhere
from ..weights import average_outliers, compute_log_densities, find_outliers, forecast_readings, reweight, weigh_moments
from .balance import Balance, solve_balance, stationary_lanes
from .jumps import check_jumps
from .lattice import Lattice, Limit, build_lattice, read_bounds
from .master import Crossed, Master, place_initial, sum_marginals

_WORST_TRUNCATION = 1e-3
_HYBRID_STATES = 300  # a lattice that it fits with in minutes
_ROUGH_STEPS = 1e5  # a search gives up on rates so wild that a segment holds more events
# A chain with less than this inside the bounds only piles up against them, and has no stationary
# distribution.
_LEAST_KEPT = 1e-9
# States times lanes in one block; a smoother holds this many numbers for every segment.
_BLOCK_ENTRIES = 2**16


class FSP(Method):
    """The master equation itself, on the states with at most `bounds[species]` molecules. For snapshots of a network.

    A species that a conservation law limits needs no bound. More than `max_states` states are
    refused. A segment in which the fastest state would see more than `max_steps` events counts as a
    failed solve.

    Paths that leave the bounds count as impossible, so the likelihood is a lower bound.
    `diagnostics["truncation"]` is the probability lost that way; `filter`, `smooth`, `fit` and
    `sample` warn if it passes 0.1%.

    A stationary start is the master equation's own stationary distribution. On a very large lattice
    it is found by up to `max_steps` iterations, and `diagnostics["unsettled"]` is 1 where those
    were not enough.
    """

    bounds: tuple[tuple[str, int], ...] = eqx.field(static=True)
    max_states: int = eqx.field(static=True)
    max_steps: Any
    is_exact: ClassVar[bool] = True
    takes_events: ClassVar[bool] = True

    def __init__(self, bounds: Mapping[str, int], *, max_states: int = 1_000_000, max_steps: int = 1_000_000) -> None:
        self.bounds = read_bounds(bounds)
        self.max_states = check_whole("max_states", max_states)
        self.max_steps = float(check_whole("max_steps", max_steps))

    def check(self, equations: Equations) -> None:
        if not equations.kinetics.is_network:
            raise ModelError("FSP needs a reaction network. For an SDE, use method=aj.EP() or aj.Particle(...).")
        if aggregating := [name for name, channel in equations.observe.items() if channel.aggregates]:
            raise ModelError(
                f"FSP takes snapshots only, but {aggregating[0]!r} aggregates. Use {suggest_hybrid(self.bounds)}, or "
                "aj.Particle(...) on short series."
            )
        check_jumps(equations, _build_lattice(self, equations), range(len(equations.species)))

    def score(self, equations: Equations, cells: Cells, exhaustive: Array | bool) -> Float[Array, " cells"]:
        evaluate = seal_log_likelihood(_evaluate, use_everywhere, cells.count)
        return evaluate(cells.params, (self, equations, cells.replace(params={})))

    def find_paths(self, equations: Equations, cells: Cells, request: Request, key: PRNGKeyArray) -> Paths:
        return _find_paths(self, equations, cells, request, key)

    def list_concerns(self, diagnostics: Mapping[str, np.ndarray]) -> list[tuple[np.ndarray, str]]:
        lost = np.nan_to_num(diagnostics["truncation"], nan=1.0)
        truncated = f"up to {lost.max():.2%} of the probability was lost to truncation. Raise FSP's bounds."
        unsettled = (
            "the stationary distribution was not found: the lattice is too large to solve directly, and the chain "
            "mixes too slowly to iterate. Tighten FSP's bounds, raise its max_steps, or give initial= amounts."
        )
        return [(lost > _WORST_TRUNCATION, truncated), (diagnostics.get("unsettled", 0 * lost) > 0, unsettled)]

    def retune(self, precision: Precision) -> Self:
        return self if precision == "fine" else replace_fields(self, max_steps=min(self.max_steps, _ROUGH_STEPS))

    @property
    def arguments(self) -> dict[str, Any]:
        return {"bounds": dict(self.bounds), "max_states": self.max_states, "max_steps": int(self.max_steps)}


def _build_lattice(method: FSP, equations: Equations) -> Lattice:
    advice = f"Tighten them, raise max_states, or bound only the scarce species with {suggest_hybrid(method.bounds)}."
    return build_lattice(equations, method.bounds, Limit("FSP", method.max_states, advice))


def suggest_hybrid(bounds: tuple[tuple[str, int], ...]) -> str:
    """With the smallest of the bounds that one lattice can hold."""
    scarce: dict[str, int] = {}
    for name, most in sorted(bounds, key=lambda each: each[1]):
        if not scarce or math.prod(each + 1 for each in (most, *scarce.values())) <= _HYBRID_STATES:
            scarce[name] = most
    return f"method=aj.Hybrid({scarce})"


def _solve_shared_balance(master: Master, equations: Equations, cells: Cells) -> Balance | None:
    """A stationary start that all cells have in common is solved once, and not in every block."""
    context = cells.context(equations)
    is_shared = equations.is_stationary and stationary_lanes(context) == 1
    return solve_balance(master.lattice, context, master.max_steps) if is_shared else None


def _find_start(
    master: Master, equations: Equations, cells: Cells, shared: Balance | None
) -> tuple[Crossed, dict[str, Array]]:
    """The distribution at the start, and diagnostics of it."""
    if not equations.is_stationary:
        moments = find_initial_moments(cells.context(equations), cells.count)
        species = len(equations.species)
        return place_initial(master.lattice, moments.mean[:species], jnp.diagonal(moments.cov).T[:species]), {}
    balance = shared or solve_balance(master.lattice, cells.context(equations), master.max_steps)
    values, lost, is_unsettled = (jnp.broadcast_to(each, (*each.shape[:-1], cells.count)) for each in balance)
    log_scale = jnp.where(lost < 1 - _LEAST_KEPT, jnp.log1p(-lost), -jnp.inf)
    return Crossed(values, log_scale, lost), {"unsettled": is_unsettled.astype(float)}


class _Step(NamedTuple):
    """The filter at one segment's end."""

    filtered: ByState  # each state's probability, after the readings
    log_densities: ByState  # of the readings, in each state
    log_likelihood: Float[Array, " lanes"]
    lost: Float[Array, " lanes"]  # as in `Crossed`
    forecasts: tuple[Array, Array]  # each reading's predicted mean and variance
    outliers: Array | None  # as `find_outliers` gives them


def _filter_forwards(master: Master, equations: Equations, cells: Cells, start: Crossed) -> _Step:
    x = jnp.asarray(master.lattice.states, float)[..., None]

    def advance(values: ByState, item: tuple[Schedule, Array]) -> tuple[ByState, _Step]:
        context = Context(equations, cells.params, item[0])
        crossed = master.cross(context, values)
        channels = read_signals(context.spread(), x, ())
        log_densities = compute_log_densities(context.spread(), channels, item[1])
        values, log_likelihood = reweight(crossed.values, log_densities)
        forecasts = forecast_readings(context.spread(), channels, crossed.values)
        outliers = find_outliers(context.spread(), channels, item[1])
        log_likelihood += crossed.log_scale
        return values, _Step(values, log_densities, log_likelihood, crossed.lost, forecasts, outliers)

    _, steps = lax.scan(advance, start.values, (cells.schedule, cells.series))
    log_likelihood = steps.log_likelihood.at[0].add(start.log_scale)
    return steps._replace(log_likelihood=log_likelihood, lost=steps.lost.at[0].add(start.lost))


def _smooth_backwards(master: Master, equations: Equations, cells: Cells, steps: _Step, noise: Array | None) -> ByState:
    """The smoothed distribution at each segment's end.

    Given uniform `noise`, one sampled path, as point masses.
    """

    def retreat(future: ByState, item: tuple[Schedule, ByState, ByState, Array | None]) -> tuple[ByState, ByState]:
        segment, filtered, log_densities, level = item
        smoothed = filtered * future / (filtered * future).sum(axis=0, keepdims=True)
        if level is not None:
            cumulative = jnp.cumsum(smoothed, axis=0)
            passed = (cumulative > level[None] * cumulative[-1:]).astype(float)
            smoothed = future = jnp.diff(passed, axis=0, prepend=0.0) + 0 * smoothed
        # States that the filter has ruled out must not set the scale, or those that matter would
        # underflow.
        future, _ = reweight(jnp.where(filtered > 0, future, 0.0), log_densities)
        return master.cross(Context(equations, cells.params, segment), future).values, smoothed

    items = cells.schedule, steps.filtered, steps.log_densities, noise
    return lax.scan(retreat, jnp.ones_like(steps.filtered[0]), items, reverse=True)[1]


def _block_size(lattice: Lattice) -> int:
    return int(np.clip(_BLOCK_ENTRIES // lattice.states.shape[1], 1, 64))


@jax.jit
def _evaluate(params: Params, rest: tuple[FSP, Equations, Cells]) -> Float[Array, " cells"]:
    method, equations, cells = rest
    master = Master(_build_lattice(method, equations), method.max_steps)
    equations = equations.integrate_loss()
    cells = cells.replace(params=params)
    shared = _solve_shared_balance(master, equations, cells)

    def run(block: Cells) -> Array:
        start, _ = _find_start(master, equations, block, shared)
        return _filter_forwards(master, equations, block, start).log_likelihood.sum(axis=0)

    log_likelihoods = run_in_blocks(run, cells, _block_size(master.lattice))
    return jnp.where(jnp.isfinite(log_likelihoods), log_likelihoods, -jnp.inf)


@functools.partial(jax.jit, static_argnames="request")
def _find_paths(method: FSP, equations: Equations, cells: Cells, request: Request, key: PRNGKeyArray) -> Paths:
    lattice = _build_lattice(method, equations)
    equations = equations.integrate_loss()
    channels = cells.series.shape[1]
    x = jnp.asarray(lattice.states, float)
    master = Master(lattice, method.max_steps)
    back = Master(lattice, method.max_steps, sign=-1)
    shared = _solve_shared_balance(master, equations, cells)

    def run(block: Cells) -> Paths:
        noise = jnp.moveaxis(block.series[:, channels:], 1, 0)
        block = block.replace(series=block.series[:, :channels])
        start, diagnostics = _find_start(master, equations, block, shared)
        steps = _filter_forwards(master, equations, block, start)
        values = _smooth_backwards(back, equations, block, steps, None) if request.smooth else steps.filtered
        marginals = sum_marginals(lattice, equations.species, values)
        samples = None
        if request.paths:
            samples = jnp.moveaxis(
                lax.map(lambda levels: x @ _smooth_backwards(back, equations, block, steps, levels), noise), 0, 1
            )
        mean, cov = lax.map(lambda each: weigh_moments(x[..., None], each), values)
        truncation = 1 - jnp.prod(1 - jnp.clip(steps.lost, 0, 1), axis=0)
        diagnostics["truncation"] = jnp.where(diagnostics.get("unsettled", 0) > 0, 0.0, truncation)
        outlier = average_outliers(steps.outliers, values)
        return Paths(steps.log_likelihood, mean, cov, *steps.forecasts, diagnostics, marginals, samples, None, outlier)

    # The paths' random numbers travel with the readings, so that each block gets its own.
    noise = jax.random.uniform(key, (len(cells.series), request.paths, cells.count))
    return run_in_blocks(
        run, cells.replace(series=jnp.concatenate([cells.series, noise], axis=1)), _block_size(lattice)
    )
