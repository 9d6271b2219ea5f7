"""A bootstrap particle filter and smoother on exact simulation."""

import functools
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..data.schedule import Schedule
from ..errors import ModelError, whole_number
from ..filters.method import Method, Paths, Request
from ..filters.sealed import call_sealed
from ..filters.stand_in import gaussian_stand_in
from ..filters.weights import forecasts, log_likelihoods, reweighted, signals, weighted_moments
from ..model.model import Model
from ..propagation.driver import Cells
from ..propagation.exact import is_exact
from ..propagation.state import Context
from ..randomness import Seed, as_key, branch
from .engine import through_segment
from .gaussian import linear
from .gillespie import gillespie
from .leaps import langevin
from .settling import diagnose_settling, settling_concerns
from .starting import first_walker
from .walk import Fault, Limits, Walker

FEWEST_EFFECTIVE = 20


class Particle(Method):
    """A bootstrap filter with `particles` simulated paths for each cell: slow, but it assumes nothing.

    Networks and linear SDEs are simulated exactly, and other SDEs in small steps. The likelihood is an unbiased
    estimate that `seed` fixes. It has no gradient, so it works with `sample(sampler="mh")` or `"adaptive_mh"`, and not
    with `fit`. A particle that needs more than `max_events` events between two readings makes the solve fail.

    `diagnostics` has `least_ess`, the fewest effective particles at any reading, and for `smooth` `ancestors`, the
    effective number of distinct paths at the first time. A stationary start adds `multistable`, and
    `events_to_settle`: the `max_events` that it needs, or 0 if it has enough.
    """

    particles: int = eqx.field(static=True)
    max_events: Any
    _key: Int[Array, " 2"]
    _samples_paths: ClassVar[bool] = True
    _is_random: ClassVar[bool] = True
    _can_doubt: ClassVar[bool] = True

    def __init__(self, particles: int, seed: Seed = 0, *, max_events: int = 100_000) -> None:
        self.particles = whole_number("particles", particles, least=2)
        self.max_events = float(whole_number("max_events", max_events))
        self._key = jax.random.key_data(as_key(np.array(seed, np.uint32) if isinstance(seed, list) else seed))

    def _check(self, model: Model) -> None:
        for name, channel in model._observe.items():
            is_exact_reading = channel.noise is None or (
                channel.noise._is_gaussian and channel.noise._settings == ("0",)
            )
            if is_exact_reading and (channel._aggregates or not model.dynamics._counts):
                raise ModelError(
                    f"No particle can hit the noise-free readings of {name!r}. Give it noise, or use method=aj.LNA()."
                )

    def _scores(self, model: Model, cells: Cells, exhaustive: Array | bool) -> Float[Array, " cells"]:
        return _sealed_scores(self, model, cells)

    def _paths(self, model: Model, cells: Cells, request: Request, key: PRNGKeyArray) -> Paths:
        return _paths(self, model, cells, request, key)

    def _concerns(self, diagnostics: Mapping[str, np.ndarray]) -> list[tuple[np.ndarray, str]]:
        texts = {
            "least_ess": "a reading left only {:.0f} effective particle(s)",
            "ancestors": "the smoother's early times rest on only {:.0f} path(s)",
        }
        return settling_concerns(diagnostics) + [
            (
                diagnostics[name] < FEWEST_EFFECTIVE,
                f"{text.format(np.min(np.nan_to_num(diagnostics[name])))}. Use more particles.",
            )
            for name, text in texts.items()
            if name in diagnostics
        ]

    def _surrogate(self, model: Model) -> Method:
        return gaussian_stand_in(model)

    def _reseeded(self, key: PRNGKeyArray) -> Self:
        mixed = functools.reduce(jax.random.fold_in, self._key, branch(key, "reseeding"))
        return eqx.tree_at(lambda method: method._key, self, jax.random.key_data(mixed))

    def _arguments(self) -> dict[str, Any]:
        return {"particles": self.particles, "seed": np.asarray(self._key).tolist(), "max_events": int(self.max_events)}


class _Step(NamedTuple):
    x: Float[Array, "species particles"]
    weights: Float[Array, "particles 1"]
    parents: Int[Array, " particles"]  # at the end of the segment before
    score: Float[Array, " 1"]
    forecasts: tuple[Array, Array]


def _effective(weights: Array, axis: int = 0) -> Array:
    return 1 / jnp.square(weights).sum(axis=axis)


def _systematic(key: PRNGKeyArray, weights: Float[Array, " particles"], count: int) -> Int[Array, " count"]:
    cumulative = jnp.cumsum(weights)
    levels = (jnp.arange(count) + jax.random.uniform(key)) / count * cumulative[-1]
    return jnp.minimum(jnp.searchsorted(cumulative, levels, side="right"), len(weights) - 1)


def _forwards(method: Particle, model: Model, cells: Cells, cell: Array) -> _Step:
    """One cell, with its particles as the lanes."""
    cells = cells.block(cell, 1)
    model = model._integrating_loss()
    count = method.particles
    first = cells.context(model)
    limits = Limits(method.max_events, jnp.zeros(()), jnp.array(False))
    stepper = gillespie if model.dynamics._counts else linear if is_exact(first) else langevin
    key = branch(jax.random.wrap_key_data(method._key), "particles")
    start_key, key = jax.random.split(jax.random.fold_in(key, cell))

    def advance(
        carry: tuple[Walker, Array], item: tuple[Schedule, Array, PRNGKeyArray]
    ) -> tuple[tuple[Walker, Array], _Step]:
        (walker, weights), (segment, values, key) = carry, item
        context = Context(model, cells.params, segment)
        resample_key, key = jax.random.split(key)
        is_uneven = _effective(weights)[0] < count / 2
        parents = jnp.where(is_uneven, _systematic(resample_key, weights[:, 0], count), jnp.arange(count))
        walker = jax.tree.map(lambda leaf: leaf[..., parents], walker)
        weights = jnp.where(is_uneven, 1 / count, weights)
        walker = through_segment(stepper, context, walker._replace(events=jnp.zeros(count)), key, limits)
        channels = signals(context.spread(), walker.x[..., None], walker.integrals[..., None])
        likelihoods = log_likelihoods(context.spread(), channels, values)
        if model._losses.trees:
            likelihoods = likelihoods - walker.integrals[-1, :, None]
            walker = walker._replace(integrals=walker.integrals.at[-1].set(0))
        predicted = forecasts(context.spread(), channels, weights)
        weights, score = reweighted(weights, likelihoods)
        is_sound = (walker.fault == Fault.NONE).all()
        return (walker, weights), _Step(
            jnp.where(is_sound, walker.x, jnp.nan), weights, parents, jnp.where(is_sound, score, jnp.nan), predicted
        )

    walker = first_walker(stepper, model.dynamics._counts, first, count, start_key, limits)
    items = cells.schedule, cells.series, jax.random.split(key, len(cells.series))
    return lax.scan(advance, (walker, jnp.full((count, 1), 1 / count)), items)[1]


@jax.jit
def _scores(method: Particle, model: Model, cells: Cells) -> Float[Array, " cells"]:
    scores = lax.map(lambda cell: _forwards(method, model, cells, cell).score.sum(), jnp.arange(cells.count))
    return jnp.where(jnp.isfinite(scores), scores, -jnp.inf)


@jax.custom_jvp
def _sealed_scores(method: Particle, model: Model, cells: Cells) -> Float[Array, " cells"]:
    return call_sealed(_scores, _scores, (cells.count,), method, model, cells)


@_sealed_scores.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise ModelError(
        "Particle's likelihood has no gradient. Use method=aj.LNA(), aj.MomentClosure(), aj.EP() or aj.FSP(...)."
    )


@functools.partial(jax.jit, static_argnames="request")
def _paths(method: Particle, model: Model, cells: Cells, request: Request, key: PRNGKeyArray) -> Paths:
    def one(cell: Array) -> Paths:
        steps = _forwards(method, model, cells, cell)
        x, weights, samples = steps.x, steps.weights, None
        diagnostics = {"least_ess": _effective(weights, axis=1).min(axis=0)}
        if model._is_stationary and (model.dynamics._counts or not model.dynamics._is_affine):
            diagnostics |= diagnose_settling(model, cells.block(cell, 1), model.dynamics._counts, method.max_events)
        if request.smooth:  # each last particle's line of ancestors is a path from the posterior
            _, lines = lax.scan(
                lambda line, parents: (parents[line], line), jnp.arange(method.particles), steps.parents, reverse=True
            )
            x = jnp.take_along_axis(x, lines[:, None], axis=2)
            weights = jnp.broadcast_to(weights[-1], weights.shape)
            diagnostics["ancestors"] = _effective(jnp.zeros_like(weights[0]).at[lines[0]].add(weights[0]))
        if request.paths:
            chosen = jax.random.choice(
                jax.random.fold_in(branch(key, "paths"), cell), method.particles, (request.paths,), p=weights[0, :, 0]
            )
            samples = x[:, :, chosen].mT[..., None]
        return Paths(
            steps.score,
            *jax.vmap(weighted_moments)(x[..., None], weights),
            *steps.forecasts,
            diagnostics,
            None,
            samples,
        )

    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf[..., 0], 0, -1), lax.map(one, jnp.arange(cells.count)))
