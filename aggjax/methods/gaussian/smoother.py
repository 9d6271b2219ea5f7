"""Filtered and smoothed moments.

The smoother runs over species and integrals together, since an aggregated reading depends on the
path inside its window. It is the modified Bryson-Frazier form (Bierman 1977), which inverts no
covariance and so survives singular ones.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...data.schedule import Schedule
from ...model.binding import Params
from ...model.equations import Equations
from ...model.noise import Outliers
from ...propagation.driver import Cells
from ...propagation.lanes import apply_matrix, product, rows, sandwich, transpose
from ...propagation.state import Context, Moments
from ..method import Paths
from .update import Innovation, Update, find_outlier_probability, take_in


class Kept(NamedTuple):
    """What the smoother needs of one step of the filter."""

    state: Moments  # after the segment's readings
    coefficients: list[Float[Array, "size lanes"]]  # each signal's gradient in the state
    innovations: list[Innovation]
    forecasts: list[tuple[Array, Array]]  # each reading's predicted mean and variance
    extra: Any  # as in `Update`
    signals: list[tuple[Array, Array, Array]]  # with outliers: each one's offset, and its mean and variance when read


class _Adjoint(NamedTuple):
    """The gradient and negative Hessian of the later readings' log-likelihood in the state's mean."""

    gradient: Float[Array, "size lanes"]
    curvature: Float[Array, "size size lanes"]


def keep(before: Moments, update: Update) -> Kept:
    size = len(before.mean)
    lanes = before.mean.shape[1:]
    coefficients = [rows([reading.coefficients.get(k, 0.0) for k in range(size)], lanes) for reading in update.readings]
    forecasts = [each.predict(before) for each in update.readings]
    signals = []
    if any(isinstance(each.noise, Outliers) for each in update.readings):
        for reading, innovation in zip(update.readings, update.innovations, strict=True):
            signals.append((reading.offset + jnp.zeros(lanes), *reading.signal(before)[:2]))
            before = take_in(before, innovation)
    return Kept(update.after, coefficients, update.innovations, forecasts, update.extra, signals)


def smooth_backwards(kept: Kept) -> Moments:
    last = _Adjoint(jnp.zeros_like(kept.state.mean[0]), jnp.zeros_like(kept.state.cov[0]))
    return lax.scan(_step_back, last, kept, reverse=True)[1]


def collect_paths(
    equations: Equations, cells: Cells, totals: Float[Array, " cells"], kept: Kept, smoothed: Moments | None
) -> Paths:
    """`totals` has each cell's log-likelihood."""
    states = smoothed or kept.state
    species = len(equations.species)
    nothing = states.mean[:, :0]
    terms = sum((each.log_likelihood for each in kept.innovations), jnp.zeros_like(states.mean[:, 0]))
    forecasts = kept.forecasts[: len(equations.channels)]
    predicted, variance = (jnp.concatenate([nothing, *(x[part][:, None] for x in forecasts)], 1) for part in (0, 1))
    terms = jnp.where(jnp.isfinite(totals)[None], terms, -jnp.inf)
    paths = Paths(terms, states.mean[:, :species], states.cov[:, :species, :species], predicted, variance)
    if kept.signals:
        find = functools.partial(_find_outliers, equations, cells.params)
        paths = paths._replace(outlier=jax.vmap(find)(cells.schedule, cells.series, kept, smoothed))
    return paths._replace(earlier_channels=_sum_earlier_channels(kept, len(forecasts)) if forecasts[1:] else None)


def _find_outliers(
    equations: Equations, params: Params, segment: Schedule, values: Array, kept: Kept, smoothed: Moments | None
) -> Float[Array, "channels cells"]:
    """Each reading is judged by the others: the earlier ones, and the message that a smoother brings from the later."""
    scope = Context(equations, params, segment).closing_scope()
    found = []
    for index, (channel, settings) in enumerate(zip(equations.readouts, equations.noise_settings, strict=True)):
        offset, mean, variance = kept.signals[index]
        if smoothed:
            own = kept.innovations[index]
            coefficients = kept.coefficients[index]
            final_mean = offset + (coefficients * smoothed.mean).sum(axis=0)
            final_variance = sandwich(coefficients[None], smoothed.cov)[0, 0]
            read_mean = mean + variance * own.weighted_innovation
            read_variance = variance - variance**2 * own.precision
            precision = 1 / variance + 1 / final_variance - 1 / read_variance
            shift = (final_mean - mean) / final_variance - (read_mean - mean) / read_variance
            is_proper = (final_variance > 0) & (read_variance > 0) & (precision > 0)
            mean = jnp.where(is_proper, mean + shift / precision, mean)
            variance = jnp.where(is_proper, 1 / precision, variance)
        found.append(find_outlier_probability(channel.noise, settings.values(scope), values[index], mean, variance))
    return jnp.stack(found)


def _sum_earlier_channels(kept: Kept, channels: int) -> Float[Array, "2 segments channels cells"]:
    """What the updates before each channel's own added to its signal's mean and variance."""
    totals = [jnp.zeros((2, *kept.state.mean[:, 0].shape))] * channels
    for first, second in itertools.combinations(range(channels), 2):
        earlier = kept.innovations[first]
        covariance = (kept.coefficients[second] * earlier.cross).sum(axis=1)
        totals[second] += jnp.stack([covariance * earlier.weighted_innovation, -(covariance**2) * earlier.precision])
    return jnp.stack(totals, axis=2)


def _step_back(adjoint: _Adjoint, kept: Kept) -> tuple[_Adjoint, Moments]:
    """The adjoint at the segment's start, and the smoothed state at its end."""
    state = kept.state
    mean = state.mean + apply_matrix(state.cov, adjoint.gradient)
    cov = state.cov - sandwich(state.cov, adjoint.curvature)
    for coefficients, innovation in zip(reversed(kept.coefficients), reversed(kept.innovations), strict=True):
        adjoint = _undo_reading(adjoint, coefficients, innovation)
    assert state.transition is not None
    # A forecast that fails after the last reading says nothing about the times before it.
    back = transpose(jnp.where(jnp.isnan(state.transition), 0.0, state.transition))
    return _Adjoint(apply_matrix(back, adjoint.gradient), sandwich(back, adjoint.curvature)), Moments(mean, cov)


def _undo_reading(adjoint: _Adjoint, coefficients: Float[Array, "size lanes"], innovation: Innovation) -> _Adjoint:
    """The adjoint before a reading, from that after it."""
    cross, precision, weighted_innovation, _ = innovation
    coefficients = jnp.where(((precision != 0) | (weighted_innovation != 0))[None], coefficients, 0.0)
    weighted = (coefficients * precision[None])[:, None]
    remaining = jnp.eye(len(coefficients))[..., None] - product(weighted, cross[None])
    curvature = sandwich(remaining, adjoint.curvature) + product(weighted, coefficients[None])
    return _Adjoint(apply_matrix(remaining, adjoint.gradient) + coefficients * weighted_innovation[None], curvature)
