"""The exact filter and smoother on a truncated state space: the finite state projection."""

import functools
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, PRNGKeyArray

from ..data.schedule import Schedule
from ..errors import ModelError, whole_number
from ..model.binding import Params
from ..model.model import Model
from ..propagation.balance import Balance, solve_balance, stationary_lanes
from ..propagation.driver import Cells, in_blocks
from ..propagation.initial import initial_moments
from ..propagation.lanes import ByState
from ..propagation.lattice import Lattice, lattice_of
from ..propagation.master import Crossed, Master
from ..propagation.state import Context
from .method import Method, Paths, Request
from .sensitivities import differentiable_scores, same_everywhere
from .stand_in import gaussian_stand_in
from .weights import forecasts, log_likelihoods, reweighted, signals, weighted_moments

_WORST_TRUNCATION = 1e-3
# A chain with less than this inside the bounds only piles up against them, and has no stationary distribution.
_LEAST_KEPT = 1e-9
# States times lanes in one block; a smoother holds this many numbers for every segment.
_BLOCK_ENTRIES = 2**16


class FSP(Method):
    """The master equation itself, on the states with at most `bounds[species]` molecules. For snapshots of a network.

    A species that a conservation law limits needs no bound. More than `max_states` states are refused.
    A segment in which the fastest state would see more than `max_steps` events counts as a failed solve.

    Paths that leave the bounds count as impossible, so the likelihood is a lower bound. `diagnostics["truncation"]` is
    the probability lost that way; `filter`, `smooth`, `fit` and `sample` warn if it passes 0.1%.

    A stationary start is the master equation's own stationary distribution. On a very large lattice it is found by up
    to `max_steps` iterations, and `diagnostics["unsettled"]` is 1 where those were not enough.
    """

    bounds: tuple[tuple[str, int], ...] = eqx.field(static=True)
    max_states: int = eqx.field(static=True)
    max_steps: Any
    _samples_paths: ClassVar[bool] = True
    _can_doubt: ClassVar[bool] = True

    def __init__(self, bounds: Mapping[str, int], *, max_states: int = 1_000_000, max_steps: int = 1_000_000) -> None:
        if not isinstance(bounds, Mapping):
            raise ModelError(f"bounds must map species to their largest counts, as in {{'P': 200}}, not {bounds!r}.")
        self.bounds = tuple((name, whole_number(f"bounds[{name!r}]", most, least=0)) for name, most in bounds.items())
        self.max_states = whole_number("max_states", max_states)
        self.max_steps = float(whole_number("max_steps", max_steps))

    def _check(self, model: Model) -> None:
        if not model.dynamics._counts:
            raise ModelError("FSP needs a reaction network. For an SDE, use method=aj.EP() or aj.Particle(...).")
        if aggregating := [name for name, channel in model._observe.items() if channel._aggregates]:
            raise ModelError(
                f"FSP takes snapshots only, but {aggregating[0]!r} aggregates. Use method=aj.Particle(...) "
                "or aj.MomentClosure()."
            )
        self._lattice(model)

    def _lattice(self, model: Model) -> Lattice:
        return lattice_of(model, self.bounds, self.max_states)

    def _scores(self, model: Model, cells: Cells, exhaustive: Array | bool) -> Float[Array, " cells"]:
        return differentiable_scores(_scores, same_everywhere, cells.count)(
            cells.params, (self, model, cells._replace(params={}))
        )

    def _paths(self, model: Model, cells: Cells, request: Request, key: PRNGKeyArray) -> Paths:
        return _paths(self, model, cells, request, key)

    def _concerns(self, diagnostics: Mapping[str, np.ndarray]) -> list[tuple[np.ndarray, str]]:
        lost = np.nan_to_num(diagnostics["truncation"], nan=1.0)
        return [
            (
                lost > _WORST_TRUNCATION,
                f"up to {lost.max():.2%} of the probability was lost to truncation. Raise FSP's bounds.",
            ),
            (
                diagnostics.get("unsettled", np.zeros_like(lost)) > 0,
                "the stationary distribution was not found: the lattice is too large to solve directly, and the chain "
                "mixes too slowly to iterate. Tighten FSP's bounds, raise its max_steps, or give initial= amounts.",
            ),
        ]

    def _surrogate(self, model: Model) -> Method:
        return gaussian_stand_in(model)

    def _rough(self, stiff: bool) -> Self:
        return eqx.tree_at(lambda method: method.max_steps, self, min(self.max_steps, 1e5 if stiff else 1e4))

    def _arguments(self) -> dict[str, Any]:
        return {"bounds": dict(self.bounds), "max_states": self.max_states, "max_steps": int(self.max_steps)}


def _initial(master: Master, context: Context, lanes: int) -> Crossed:
    """A fixed value between two counts is shared between them, so that it has a slope. A normal one is rounded."""
    x = jnp.asarray(master.lattice.states, float)[..., None]
    moments = initial_moments(context, lanes)
    mean = moments.mean[: len(x), None]
    variance = jnp.diagonal(moments.cov).T[: len(x), None]
    sd = jnp.sqrt(jnp.where(variance > 0, variance, 1.0))
    rounded = ndtr((x + 0.5 - mean) / sd) - jnp.where(x > 0, ndtr((x - 0.5 - mean) / sd), 0.0)
    below = jnp.floor(mean)
    shared = jnp.where(x == below, 1 - (mean - below), jnp.where(x == below + 1, mean - below, 0 * mean))
    values = functools.reduce(jnp.multiply, jnp.where(variance > 0, rounded, shared))
    mass = values.sum(axis=0)
    return Crossed(values / mass[None], jnp.log(mass), 1 - mass)


def _shared_balance(master: Master, model: Model, cells: Cells) -> Balance | None:
    """A stationary start that all cells have in common is solved once, and not in every block."""
    context = cells.context(model)
    is_shared = model._is_stationary and stationary_lanes(context) == 1
    return solve_balance(master.lattice, context, master.max_steps) if is_shared else None


def _start(master: Master, model: Model, cells: Cells, shared: Balance | None) -> tuple[Crossed, dict[str, Array]]:
    """The distribution at the start, and diagnostics of it."""
    if not model._is_stationary:
        return _initial(master, cells.context(model), cells.count), {}
    balance = shared or solve_balance(master.lattice, cells.context(model), master.max_steps)
    values, lost, is_unsettled = (jnp.broadcast_to(each, (*each.shape[:-1], cells.count)) for each in balance)
    log_scale = jnp.where(lost < 1 - _LEAST_KEPT, jnp.log1p(-lost), -jnp.inf)
    return Crossed(values, log_scale, lost), {"unsettled": is_unsettled.astype(float)}


class _Step(NamedTuple):
    filtered: ByState
    likelihoods: ByState
    score: Float[Array, " lanes"]
    lost: Float[Array, " lanes"]
    forecasts: tuple[Array, Array]


def _forwards(master: Master, model: Model, cells: Cells, start: Crossed) -> _Step:
    x = jnp.asarray(master.lattice.states, float)[..., None]

    def advance(values: ByState, item: tuple[Schedule, Array]) -> tuple[ByState, _Step]:
        context = Context(model, cells.params, item[0])
        crossed = master.cross(context, values)
        channels = signals(context.spread(), x, ())
        likelihoods = log_likelihoods(context.spread(), channels, item[1])
        values, score = reweighted(crossed.values, likelihoods)
        return values, _Step(
            values,
            likelihoods,
            score + crossed.log_scale,
            crossed.lost,
            forecasts(context.spread(), channels, crossed.values),
        )

    _, steps = lax.scan(advance, start.values, (cells.schedule, cells.series))
    return steps._replace(score=steps.score.at[0].add(start.log_scale), lost=steps.lost.at[0].add(start.lost))


def _backwards(master: Master, model: Model, cells: Cells, steps: _Step, noise: Array | None) -> ByState:
    """The smoothed distribution at each segment's end. Given uniform `noise`, one sampled path, as point masses."""

    def retreat(future: ByState, item: tuple[Schedule, ByState, ByState, Array | None]) -> tuple[ByState, ByState]:
        segment, filtered, likelihoods, level = item
        smoothed = filtered * future / (filtered * future).sum(axis=0, keepdims=True)
        if level is not None:
            cumulative = jnp.cumsum(smoothed, axis=0)
            passed = (cumulative > level[None] * cumulative[-1:]).astype(float)
            smoothed = future = jnp.diff(passed, axis=0, prepend=0.0) + 0 * smoothed
        # States that the filter has ruled out must not set the scale, or those that matter would underflow.
        future, _ = reweighted(jnp.where(filtered > 0, future, 0.0), likelihoods)
        return master.cross(Context(model, cells.params, segment), future).values, smoothed

    items = cells.schedule, steps.filtered, steps.likelihoods, noise
    return lax.scan(retreat, jnp.ones_like(steps.filtered[0]), items, reverse=True)[1]


def _block_size(lattice: Lattice) -> int:
    return int(np.clip(_BLOCK_ENTRIES // lattice.states.shape[1], 1, 64))


@jax.jit
def _scores(params: Params, rest: tuple[FSP, Model, Cells]) -> Float[Array, " cells"]:
    method, model, cells = rest
    master = Master(method._lattice(model), method.max_steps)
    model, cells = model._integrating_loss(), cells._replace(params=params)
    shared = _shared_balance(master, model, cells)
    scores = in_blocks(
        lambda block: _forwards(master, model, block, _start(master, model, block, shared)[0]).score.sum(axis=0),
        cells,
        _block_size(master.lattice),
    )
    return jnp.where(jnp.isfinite(scores), scores, -jnp.inf)


@functools.partial(jax.jit, static_argnames="request")
def _paths(method: FSP, model: Model, cells: Cells, request: Request, key: PRNGKeyArray) -> Paths:
    lattice = method._lattice(model)
    model = model._integrating_loss()
    channels = cells.series.shape[1]
    x = jnp.asarray(lattice.states, float)
    master, back = Master(lattice, method.max_steps), Master(lattice, method.max_steps, sign=-1)
    shared = _shared_balance(master, model, cells)

    def run(block: Cells) -> Paths:
        block, noise = block._replace(series=block.series[:, :channels]), jnp.moveaxis(block.series[:, channels:], 1, 0)
        start, diagnostics = _start(master, model, block, shared)
        steps = _forwards(master, model, block, start)
        values = _backwards(back, model, block, steps, None) if request.smooth else steps.filtered
        marginals = {
            name: jnp.zeros((len(values), counts.max() + 1, block.count)).at[:, counts].add(values)
            for name, counts in zip(model.species, lattice.states, strict=True)
        }
        samples = None
        if request.paths:
            samples = jnp.moveaxis(
                lax.map(lambda levels: x @ _backwards(back, model, block, steps, levels), noise), 0, 1
            )
        mean, cov = lax.map(lambda each: weighted_moments(x[..., None], each), values)
        truncation = 1 - jnp.prod(1 - jnp.clip(steps.lost, 0, 1), axis=0)
        diagnostics["truncation"] = jnp.where(diagnostics.get("unsettled", 0) > 0, 0.0, truncation)
        return Paths(steps.score, mean, cov, *steps.forecasts, diagnostics, marginals, samples)

    # The paths' random numbers travel with the readings, so that each block gets its own.
    noise = jax.random.uniform(key, (len(cells.series), request.paths, cells.count))
    return in_blocks(run, cells._replace(series=jnp.concatenate([cells.series, noise], axis=1)), _block_size(lattice))
