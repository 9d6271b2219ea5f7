"""EP's sites.

Each reading with non-Gaussian noise, and each step of a constraint, is a site: a likelihood of one
scalar, which a Gaussian factor stands in for.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ...data.schedule import Schedule
from ...model.noise.base import gaussian_log_density
from ...model.noise.outliers import match_moments, omit_outliers
from ...propagation.lanes import Lanes, largest, total
from ...propagation.state import Context, Moments
from ..gaussian.smoother import Kept
from ..gaussian.update import Innovation, Reading, Update, find_innovation, floor_mean, linearise_readings, take_in
from .loss_terms import LossTerm, split_losses
from .tilting import LogLikelihood, Tilted, tilt_by_quadrature, tilt_on_grid

# A negative precision may take this share of the state's when fitted, and this once damped or as a
# message.
_FRESH_WIDENING = 0.5
_MOST_WIDENING = 0.9


class Factor(NamedTuple):
    """exp(shift * u - precision * u^2 / 2)"""

    precision: Lanes
    shift: Lanes

    def times(self, mean: Lanes, variance: Lanes) -> Tilted:
        """Its product with a normal density."""
        scale = 1 + self.precision * variance
        exponent = 2 * self.shift * mean + self.shift**2 * variance - self.precision * mean**2
        log_mass = (exponent / scale - jnp.log(scale)) / 2
        return Tilted(log_mass, (mean + self.shift * variance) / scale, variance / scale)


class Site(NamedTuple):
    """A likelihood of one scalar, and what EP knows about that scalar."""

    factor: Factor  # the Gaussian approximation of the likelihood
    message: Factor  # from the readings after it
    # The scalar's moments before this site, and its offset from the state's linear part.
    mean: Lanes
    variance: Lanes
    offset: Lanes
    is_live: Bool[Array, " lanes"]  # whether the site applies, and its scalar can vary

    @classmethod
    def blank(cls, zeros: Array) -> "Site":
        return cls(Factor(zeros, zeros), Factor(zeros, zeros), zeros, zeros, zeros, zeros > 0)


def update_by_assumed_density(context: Context, state: Moments, values: Array) -> Update:
    """The first sweep's update where there is no constraint: assumed-density filtering (Maybeck 1982)."""
    zeros = jnp.zeros(state.mean.shape[1:])
    return update_sites(context, state, (values, context.segment, [Site.blank(zeros)] * len(values), zeros + 1))


def update_sites(context: Context, state: Moments, item: tuple[Array, Schedule, list[Site], Lanes]) -> Update:
    """A `Filter`'s update, which refits each site before it takes that site in."""
    values, following, sites, damping = item
    equations = context.equations
    innovations = []
    fitted = []
    readings = linearise_readings(context, state)
    terms = split_losses(equations.losses.trees, equations.species)
    scope = context.closing_scope()
    readings += [Reading(0.0, {k: scope(coefficient) for k, coefficient in term.direction.items()}) for term in terms]
    for index, (reading, site) in enumerate(zip(readings, sites, strict=True)):
        if index >= len(values):
            term = terms[index - len(values)]
            log_density, is_on = _integrate_loss(context, following, term, reading, state)
            innovation, site = _fit(reading, state, site, damping, is_on, log_density, tilt_on_grid)
        elif reading.noise is None or reading.noise.is_gaussian:
            innovation = find_innovation(reading, state, values[index])
        else:
            innovation, site = fit_reading(reading, state, site, damping, values[index])
        state = take_in(state, innovation)
        innovations.append(innovation)
        fitted.append(site)
    return Update(floor_mean(context, state), readings, innovations, fitted)


def fit_reading(reading: Reading, state: Moments, site: Site, damping: Lanes, value: Lanes) -> tuple[Innovation, Site]:
    noise: Any = reading.noise
    usual, own = omit_outliers(noise, reading.noise_settings)
    seen = ~jnp.isnan(value)
    spread = reading.signal(state)[1]
    # Where zero is a point mass, a Gaussian state cannot give it; it is taken for a reading just
    # above.
    is_point_mass = (value == 0) & usual.is_multiplicative
    value = jnp.where(is_point_mass, 0.1 * lax.stop_gradient(jnp.sqrt(spread)), value)
    value = jnp.where(seen, value, 1.0)
    settings = [jnp.reshape(each, (1, -1)) for each in reading.noise_settings]
    width = usual.variance(value, jnp.zeros(()), *own) + 1e-3 * spread

    def tilt(mean: Lanes, variance: Lanes, log_density: LogLikelihood) -> Tilted:
        if usual is noise:
            return tilt_by_quadrature(mean, variance, log_density, value, width)
        # Each kind of reading has a peak of its own, so each is integrated apart.
        kept = tilt_by_quadrature(
            mean, variance, lambda x: noise.split_density(value[None], x, *settings)[0], value, width
        )
        expected, scatter = match_moments(noise, mean, variance, *reading.noise_settings)
        scatter += noise.excess(*reading.noise_settings)
        log_mass = noise.log_shares(*reading.noise_settings)[1] + gaussian_log_density(value, expected, scatter)
        spoilt = Tilted(log_mass, mean + variance * (value - expected) / scatter, variance - variance**2 / scatter)
        return kept.mix(spoilt)

    return _fit(
        reading, state, site, damping, seen, lambda points: noise.log_density(value[None], points, *settings), tilt
    )


def _integrate_loss(
    context: Context, following: Schedule, term: LossTerm, reading: Reading, state: Moments
) -> tuple[LogLikelihood, Array]:
    """By the trapezoid rule: half of each neighbouring segment, with that segment's own inputs."""
    sides = [(context, context.segment.end), (context._replace(segment=following), context.segment.end)]
    weights = [side.segment.length * side.segment.levels[term.gate] / 2 for side, _ in sides]
    coefficients = reading.coefficients
    species = range(len(context.equations.species))
    norm = sum(coefficient**2 for coefficient in coefficients.values())

    def log_density(points: Array) -> Array:
        # The term depends on the state through the scalar alone, so any state with that value will
        # do.
        x = [points * jnp.reshape(coefficients.get(k, 0.0) / norm, (1, -1)) for k in species]
        losses = [side.spread().scope(t[None], x)(term.tree) for side, t in sides]
        halves = zip(weights, losses, strict=True)
        return -total(jnp.where(weight[None] > 0, weight[None] * loss, 0 * points) for weight, loss in halves)

    return log_density, jnp.broadcast_to(weights[0] + weights[1] > 0, state.mean.shape[1:])


def _fit(
    reading: Reading,
    state: Moments,
    site: Site,
    damping: Lanes,
    is_on: Array,
    log_density: LogLikelihood,
    tilt: Callable[..., Tilted],
) -> tuple[Innovation, Site]:
    """One EP update: match the moments of the cavity times the likelihood, and damp the change."""
    mean, variance, cross = reading.signal(state)
    is_live = is_on & (variance > (1e3 * jnp.finfo(mean.dtype).eps * mean) ** 2)
    at_mean = jnp.where(is_on, log_density(mean[None])[0], 0.0)  # where the scalar cannot vary
    mean = jnp.where(is_live, mean, 1.0)
    variance = jnp.where(is_live, variance, 1.0)
    cavity = site.message.times(mean, variance)
    tilted = tilt(cavity.mean, cavity.variance, log_density)
    # A factor may widen the state, as an outlier does, but not so far as to leave it improper.
    least = -_FRESH_WIDENING / jnp.maximum(variance, cavity.variance)
    tilted_variance = jnp.maximum(tilted.variance, 1e-12 * cavity.variance)
    precision = jnp.maximum(1 / tilted_variance - 1 / cavity.variance, least)
    fresh = Factor(precision, precision * tilted.mean + (tilted.mean - cavity.mean) / cavity.variance)
    factor = jax.tree.map(lambda new, old: jnp.where(is_live, old + damping * (new - old), 0.0), fresh, site.factor)
    factor = factor._replace(precision=jnp.maximum(factor.precision, _MOST_WIDENING / _FRESH_WIDENING * least))
    log_likelihood = (
        tilted.log_mass - factor.times(cavity.mean, cavity.variance).log_mass + factor.times(mean, variance).log_mass
    )
    scale = 1 + factor.precision * variance
    precision = factor.precision / scale
    weighted_innovation = (factor.shift - factor.precision * mean) / scale
    cross = jnp.where(is_live[None], cross, 0.0)
    log_likelihood = jnp.where(is_live, log_likelihood, at_mean)
    innovation = Innovation(cross, precision, weighted_innovation, log_likelihood)
    return innovation, Site(factor, site.message, mean, variance, reading.offset + jnp.zeros_like(mean), is_live)


def pass_messages(kept: Kept, states: Moments, earlier: Moments) -> tuple[list[Site], Lanes]:
    """The sites with what the smoother now says, and the most that any has moved since the last sweep."""
    sites = []
    change = jnp.zeros(states.mean.shape[-1])
    for site, coefficients in zip(kept.extra, kept.coefficients, strict=True):
        mean, old_mean = ((coefficients * each.mean).sum(axis=1) for each in (states, earlier))
        outer = coefficients[:, None] * coefficients[:, :, None]
        variance, old_variance = ((outer * each.cov).sum(axis=(1, 2)) for each in (states, earlier))
        is_live = site.is_live & (variance > 1e-9 * site.variance)
        variance = jnp.where(is_live, variance, 1.0)
        before = jnp.where(is_live, site.variance, 1.0)
        precision = 1 / variance - 1 / before - site.factor.precision
        shift = (mean + site.offset) / variance - site.mean / before - site.factor.shift
        proper = is_live & (precision > -_MOST_WIDENING / before)
        sites.append(site._replace(message=Factor(jnp.where(proper, precision, 0.0), jnp.where(proper, shift, 0.0))))
        mean_change = jnp.abs(mean - old_mean) / jnp.sqrt(variance)
        sd_change = jnp.abs(old_variance / variance - 1) / 2
        moved = jnp.maximum(mean_change, sd_change)
        change = jnp.maximum(change, largest(jnp.where(is_live, moved, 0.0), (0,)))
    return sites, change
