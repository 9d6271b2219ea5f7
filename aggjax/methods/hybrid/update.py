"""Taking in the readings at a segment's end, in every state of the lattice."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...model.noise import Camera
from ...model.noise.base import gaussian_log_density
from ...model.noise.outliers import omit_outliers
from ...propagation.integrals import accumulate, count_accumulators
from ...propagation.lanes import ByState, Lanes, total
from ...propagation.state import Context, Moments
from ..ep.sites import Site, fit_reading
from ..gaussian.update import (
    Innovation,
    Reading,
    find_innovation,
    find_outlier_probability,
    linearise_readings,
    take_in,
)
from ..weights import reweight
from .split import Rows, Split, Weighted


class Updated(NamedTuple):
    """The result of one segment's readings."""

    y: Weighted  # the filtered moments
    log_likelihood: Lanes
    forecasts: tuple[Array, Array]  # each reading's mean and variance, (channels, lanes)
    outliers: Float[Array, "channels states lanes"] | None  # each reading's probability of being one


def take_readings(
    split: Split, context: Context, y: Weighted | list[ByState], values: Float[Array, "channels lanes"]
) -> Updated:
    """A Kalman update in each state, whose probability is then weighed by its likelihood."""
    rows = Rows.of(y)
    weights, state = rows.unpack(y)
    if count_accumulators(context):
        state = state.map(functools.partial(accumulate, context, len(split.gaussian)))
    readings = _list_readings(split, context, state)
    terms = [jnp.zeros_like(weights)]
    forecasts = _forecast(readings, weights, state)
    outliers = []
    for reading, value in zip(readings, values[:, None], strict=True):
        noise = reading.noise
        if context.equations.has_outliers:
            outliers.append(find_outlier_probability(noise, reading.noise_settings, value, *reading.signal(state)[:2]))
        if not reading.coefficients:
            known = jnp.where(jnp.isnan(value), 1.0, value), reading.offset + 0 * weights
            density = noise.log_density(*known, *reading.noise_settings) if noise else gaussian_log_density(*known, 0.0)
            terms.append(jnp.where(jnp.isnan(value), 0.0, density))
            continue
        usual = omit_outliers(noise)[0]
        is_normal = usual is None or usual.is_gaussian or isinstance(usual, Camera)
        innovation = (find_innovation if is_normal else _integrate)(reading, state, value)
        state = take_in(state, innovation)
        # With no noise, a state in which the signal cannot vary has no density.
        terms.append(jnp.where(jnp.isnan(innovation.log_likelihood), -jnp.inf, innovation.log_likelihood))
    weights, log_likelihood = reweight(weights, total(terms))
    means = [jnp.where(x < 0, 0.0, x) if i < len(split.gaussian) else x for i, x in enumerate(state.mean)]
    y = rows.pack(weights, state._replace(mean=jnp.stack(means)))
    return Updated(y, log_likelihood, forecasts, jnp.stack(outliers) if outliers else None)


def _list_readings(split: Split, context: Context, state: Moments) -> list[Reading]:
    """As affine functions of the Gaussian quantities alone."""
    x: Any = split.merge(state.mean)
    integrals = range(len(x), len(split.counted) + len(state.mean))
    places = {index: place for place, index in enumerate([*split.gaussian, *integrals])}
    return [
        each._replace(
            offset=total(
                [each.offset, *(coefficient * x[k] for k, coefficient in each.coefficients.items() if k not in places)]
            ),
            coefficients={places[k]: coefficient for k, coefficient in each.coefficients.items() if k in places},
        )
        for each in linearise_readings(context.spread(), Moments(x, state.cov))
    ]


def _forecast(readings: list[Reading], weights: ByState, state: Moments) -> tuple[Array, Array]:
    means = [weights[:0]]
    variances = [weights[:0]]
    for reading in readings:
        mean, variance = reading.predict(state)
        means.append((weights * mean).sum(axis=0, keepdims=True))
        variances.append((weights * (variance + (mean - means[-1]) ** 2)).sum(axis=0, keepdims=True))
    return jnp.concatenate(means), jnp.concatenate(variances)


def _integrate(reading: Reading, state: Moments, value: Float[Array, "1 lanes"]) -> Innovation:
    """The moments under the noise's whole density, as in the first sweep of EP."""
    shape = state.mean.shape[1:]
    offset, coefficients, settings, value = jax.tree.map(
        lambda each: jnp.broadcast_to(each, shape).ravel(),
        (reading.offset, reading.coefficients, reading.noise_settings, value),
    )
    flat = jax.tree.map(lambda each: each.reshape(*each.shape[:-2], -1), state)
    zero = jnp.zeros_like(value)
    innovation, _ = fit_reading(
        Reading(offset, coefficients, reading.noise, settings), flat, Site.blank(zero), zero + 1, value
    )
    return jax.tree.map(lambda each: each.reshape(*each.shape[:-1], *shape), innovation)
