"""A bootstrap particle filter and smoother on exact simulation.

The filter is that of Gordon, Salmond and Smith (1993). Systematic resampling, and smoothing along
the particles' ancestors, follow Kitagawa (1996).
"""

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
from ..errors import ModelError, check_whole
from ..model.channels import Count
from ..model.equations import Equations
from ..propagation.driver import Cells
from ..propagation.exact import is_exact
from ..propagation.state import Context
from ..randomness import Seed, as_key, branch
from ..sealed import call_sealed
from ..simulation.engine import walk_segment
from ..simulation.gaussian import step_linear_sde
from ..simulation.gillespie import gillespie
from ..simulation.history import with_memory
from ..simulation.leaps import langevin
from ..simulation.settling import diagnose_settling, list_settling_concerns
from ..simulation.starting import start_walker
from ..simulation.walk import read_signals
from ..simulation.walker import Fault, Limits, Walker
from .method import Method, Paths, Request
from .weights import average_outliers, compute_log_densities, find_outliers, forecast_readings, reweight, weigh_moments

_FEWEST_EFFECTIVE = 20  # with fewer particles, a mean is off by over a fifth of a standard deviation


class Particle(Method):
    """A bootstrap filter with `particles` simulated paths for each cell: slow, but it assumes nothing.

    Networks and linear SDEs are simulated exactly, and other SDEs in small steps. The likelihood is
    an unbiased estimate that `seed` fixes. It has no gradient, so it works with
    `sample(sampler="mh")` or `"adaptive_mh"`, and not with `fit`. A particle that needs more than
    `max_events` events between two readings makes the solve fail.

    `diagnostics` has `least_ess`, the fewest effective particles at any reading, and for `smooth`
    `ancestors`, the effective number of distinct paths at the first time. A stationary start adds
    `multistable`, and `events_to_settle`: the `max_events` that it needs, or 0 if it has enough.
    """

    particles: int = eqx.field(static=True)
    max_events: Any
    _key: Int[Array, " 2"]
    is_exact: ClassVar[bool] = True
    is_random: ClassVar[bool] = True
    takes_memory: ClassVar[bool] = True
    takes_events: ClassVar[bool] = True
    takes_lineages: ClassVar[bool] = True

    def __init__(self, particles: int, seed: Seed = 0, *, max_events: int = 100_000) -> None:
        self.particles = check_whole("particles", particles, least=2)
        self.max_events = float(check_whole("max_events", max_events))
        self._key = jax.random.key_data(as_key(np.array(seed, np.uint32) if isinstance(seed, list) else seed))

    def check(self, equations: Equations) -> None:
        for name, channel in equations.observe.items():
            is_exact_reading = channel.noise is None or (channel.noise.is_gaussian and channel.noise.settings == ("0",))
            is_whole = isinstance(channel, Count) or (equations.kinetics.is_network and not channel.aggregates)
            if is_exact_reading and not is_whole:
                raise ModelError(
                    f"No particle can hit the noise-free readings of {name!r}. Give it noise, or use method=aj.LNA()."
                )

    def score(self, equations: Equations, cells: Cells, exhaustive: Array | bool) -> Float[Array, " cells"]:
        return _evaluate_sealed(self, equations, cells)

    def find_paths(self, equations: Equations, cells: Cells, request: Request, key: PRNGKeyArray) -> Paths:
        return _find_paths(self, equations, cells, request, key)

    def list_concerns(self, diagnostics: Mapping[str, np.ndarray]) -> list[tuple[np.ndarray, str]]:
        texts = {
            "least_ess": "a reading left only {:.0f} effective particle(s)",
            "ancestors": "the smoother's early times rest on only {:.0f} path(s)",
        }
        concerns = list_settling_concerns(diagnostics)
        for name in filter(diagnostics.__contains__, texts):
            text = texts[name].format(np.min(np.nan_to_num(diagnostics[name])))
            concerns.append((diagnostics[name] < _FEWEST_EFFECTIVE, f"{text}. Use more particles."))
        return concerns

    @classmethod
    def offer_replacement(cls, method: Method, failure: str, equations: Equations, cells: Cells) -> str | None:
        if failure != "bias" or not all(channel.noise for channel in equations.readouts):
            return None
        return "Particle(1000) with sample(sampler='mh'), which is exact but only for short series"

    def reseed(self, key: PRNGKeyArray) -> Self:
        mixed = functools.reduce(jax.random.fold_in, self._key, branch(key, "reseeding"))
        return eqx.tree_at(lambda method: method._key, self, jax.random.key_data(mixed))

    @property
    def arguments(self) -> dict[str, Any]:
        return {"particles": self.particles, "seed": np.asarray(self._key).tolist(), "max_events": int(self.max_events)}


class _Step(NamedTuple):
    """The particles at one segment's end."""

    x: Float[Array, "species particles"]
    weights: Float[Array, "particles 1"]  # after the readings, and summing to 1
    parents: Int[Array, " particles"]  # each one's ancestor at the end of the segment before
    log_likelihood: Float[Array, " 1"]
    forecasts: tuple[Array, Array]  # each reading's predicted mean and variance
    outliers: Float[Array, "channels particles 1"] | None  # as `find_outliers` gives them


def _count_effective(weights: Array, axis: int = 0) -> Array:
    """The effective sample size of weights that sum to 1."""
    return 1 / jnp.square(weights).sum(axis=axis)


def _filter_forwards(method: Particle, equations: Equations, cells: Cells, cell: Array) -> _Step:
    """One cell, with its particles as the lanes."""
    from blackjax.smc.resampling import systematic

    cells = cells.block(cell, 1)
    equations = equations.integrate_loss()
    count = method.particles
    first = cells.context(equations)
    limits = Limits(method.max_events, jnp.zeros(()), jnp.array(False), is_whole=equations.kinetics.is_network)
    stepper: Any = gillespie if equations.kinetics.is_network else step_linear_sde if is_exact(first) else langevin
    stepper = with_memory(stepper, equations)
    key = branch(jax.random.wrap_key_data(method._key), "particles")
    start_key, key = jax.random.split(jax.random.fold_in(key, cell))

    def advance(
        carry: tuple[Walker, Array], item: tuple[Schedule, Array, PRNGKeyArray]
    ) -> tuple[tuple[Walker, Array], _Step]:
        walker, weights = carry
        segment, values, key = item
        context = Context(equations, cells.params, segment)
        resample_key, key = jax.random.split(key)
        is_uneven = _count_effective(weights)[0] < count / 2
        parents = jnp.where(is_uneven, systematic(resample_key, weights[:, 0], count), jnp.arange(count))
        walker = jax.tree.map(lambda leaf: leaf[..., parents], walker)
        weights = jnp.where(is_uneven, 1 / count, weights)
        walker = walk_segment(stepper, context, walker._replace(events=jnp.zeros(count)), key, limits)
        channels = read_signals(context.spread(), walker.x[..., None], walker.integrals[..., None])
        log_densities = compute_log_densities(context.spread(), channels, values)
        if equations.losses.trees:
            loss = len(equations.integrands.trees) - 1
            log_densities = log_densities - walker.integrals[loss, :, None]
            walker = walker._replace(integrals=walker.integrals.at[loss].set(0))
        predicted = forecast_readings(context.spread(), channels, weights)
        weights, log_likelihood = reweight(weights, log_densities)
        is_sound = (walker.fault == Fault.NONE).all()
        return (walker, weights), _Step(
            jnp.where(is_sound, walker.x[: len(equations.species)], jnp.nan),
            weights,
            parents,
            jnp.where(is_sound, log_likelihood, jnp.nan),
            predicted,
            find_outliers(context.spread(), channels, values),
        )

    walker = start_walker(stepper, equations.kinetics.is_network, first, count, start_key, limits)
    items = cells.schedule, cells.series, jax.random.split(key, len(cells.series))
    return lax.scan(advance, (walker, jnp.full((count, 1), 1 / count)), items)[1]


@jax.jit
def _evaluate(method: Particle, equations: Equations, cells: Cells) -> Float[Array, " cells"]:
    def evaluate_cell(cell: Array) -> Array:
        return _filter_forwards(method, equations, cells, cell).log_likelihood.sum()

    log_likelihoods = lax.map(evaluate_cell, jnp.arange(cells.count))
    return jnp.where(jnp.isfinite(log_likelihoods), log_likelihoods, -jnp.inf)


@jax.custom_jvp
def _evaluate_sealed(method: Particle, equations: Equations, cells: Cells) -> Float[Array, " cells"]:
    return call_sealed(_evaluate, _evaluate, (cells.count,), method, equations, cells)


@_evaluate_sealed.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise ModelError(
        "Particle's likelihood has no gradient. Use method=aj.LNA(), aj.MomentClosure(), aj.EP() or aj.FSP(...)."
    )


@functools.partial(jax.jit, static_argnames="request")
def _find_paths(method: Particle, equations: Equations, cells: Cells, request: Request, key: PRNGKeyArray) -> Paths:
    def one(cell: Array) -> Paths:
        steps = _filter_forwards(method, equations, cells, cell)
        x = steps.x
        weights = steps.weights
        outliers = steps.outliers
        samples = None
        diagnostics = {"least_ess": _count_effective(weights, axis=1).min(axis=0)}
        if equations.is_stationary and (equations.kinetics.is_network or not equations.kinetics.is_affine):
            diagnostics |= diagnose_settling(
                equations, cells.block(cell, 1), equations.kinetics.is_network, method.max_events
            )
        if request.smooth:  # each last particle's line of ancestors is a path from the posterior
            _, lines = lax.scan(
                lambda line, parents: (parents[line], line), jnp.arange(method.particles), steps.parents, reverse=True
            )
            x = jnp.take_along_axis(x, lines[:, None], axis=2)
            outliers = jax.tree.map(lambda each: jnp.take_along_axis(each, lines[:, None, :, None], axis=2), outliers)
            weights = jnp.broadcast_to(weights[-1], weights.shape)
            diagnostics["ancestors"] = _count_effective(jnp.zeros_like(weights[0]).at[lines[0]].add(weights[0]))
        if request.paths:
            path_key = jax.random.fold_in(branch(key, "paths"), cell)
            chosen = jax.random.choice(path_key, method.particles, (request.paths,), p=weights[0, :, 0])
            samples = x[:, :, chosen].mT[..., None]
        mean, cov = jax.vmap(weigh_moments)(x[..., None], weights)
        outlier = average_outliers(outliers, weights)
        return Paths(steps.log_likelihood, mean, cov, *steps.forecasts, diagnostics, None, samples, None, outlier)

    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf[..., 0], 0, -1), lax.map(one, jnp.arange(cells.count)))
