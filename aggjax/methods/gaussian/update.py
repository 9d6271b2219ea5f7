"""The Kalman update (Kalman 1960) by the readings at a segment's end."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...model.noise import Outliers
from ...model.noise.base import Noise
from ...model.noise.outliers import match_moments
from ...model.scope import Value
from ...propagation.integrals import list_coefficients
from ...propagation.lanes import total
from ...propagation.state import Context, Moments
from .mixtures import find_mixture


class Reading(NamedTuple):
    """A channel as an affine function of the state: `offset + coefficients . state`, before noise."""

    offset: Value
    # The signal's derivative in each row of the state, where it is not 0.
    coefficients: dict[int, Value]
    noise: Noise | None = None
    noise_settings: Sequence[Value] = ()  # the values of the noise model's parameters

    def of(self, state: Float[Array, "size ..."]) -> Value:
        """The linear part, applied along the first axis."""
        zero = [] if self.coefficients else [0 * state[0]]
        terms = (jnp.broadcast_to(x, state.shape[1:]) * state[k] for k, x in self.coefficients.items())
        return total([*zero, *terms])

    def signal(self, state: Moments) -> tuple[Array, Array, Float[Array, "size lanes"]]:
        """The signal's mean, its variance, and its covariance with the state."""
        cross = self.of(state.cov)
        return self.offset + self.of(state.mean), self.of(cross), cross

    def predict(self, state: Moments) -> tuple[Array, Array]:
        """The reading's mean and variance."""
        mean, signal_variance, _ = self.signal(state)
        return match_moments(self.noise, mean, signal_variance, *self.noise_settings)


class Innovation(NamedTuple):
    """One channel's update. All are zero where its reading is missing."""

    cross: Float[Array, "size lanes"]  # the covariance of the state with the signal
    precision: Float[Array, " lanes"]  # the inverse of the reading's predicted variance
    weighted_innovation: Float[Array, " lanes"]  # the precision times the prediction's error
    log_likelihood: Float[Array, " lanes"]  # of the reading, given those before it


def linearise_readings(context: Context, state: Moments) -> list[Reading]:
    """Each channel to first order about the state's anchor, as in the extended Kalman filter."""
    equations = context.equations
    anchor = state.anchor(len(equations.species))
    scope = context.given(state.cov).closing_scope(anchor)
    signals, jacobian = equations.snapshots.linearise(scope)
    snapshots = iter(range(len(signals)))
    integrals = iter(list_coefficients(context, len(anchor)))
    readings = []
    for channel, settings in zip(equations.readouts, equations.noise_settings, strict=True):
        if channel.aggregates:
            offset = 0.0
            row = next(integrals)
        else:
            index = next(snapshots)
            row = {k: coefficient for (i, k), coefficient in jacobian.items() if i == index}
            offset = signals[index] - total(coefficient * anchor[k] for k, coefficient in row.items())
        readings.append(Reading(offset, row, channel.noise, settings.values(scope)))
    return readings


def find_innovation(reading: Reading, state: Moments, value: Float[Array, " lanes"]) -> Innovation:
    """Kalman's update.

    Where the noise is not Gaussian it is the best one that is linear in the reading, unless its tails are heavy.
    """
    seen = ~jnp.isnan(value)
    mean, variance = reading.predict(state)
    variance = jnp.where(seen, variance, 1.0)  # an unread zero would spoil a gradient in reverse
    precision = jnp.where(seen, jnp.where(variance > 0, 1 / variance, jnp.nan), 0.0)
    residual = jnp.where(seen, value - mean, 0.0)
    log_likelihood = jnp.where(seen, -(jnp.log(2 * jnp.pi * variance) + residual**2 * precision) / 2, 0.0)
    weighted_innovation = precision * residual
    if mixture := find_mixture(reading.noise, reading.noise_settings, residual, variance):
        terms = (jnp.where(seen, each, 0.0) for each in mixture.collapse(residual))
        precision, weighted_innovation, log_likelihood = terms
    gain = reading.noise.mean_factor(*reading.noise_settings) if reading.noise else None
    if gain is not None:
        precision = precision * gain**2
        weighted_innovation = weighted_innovation * gain
    cross = jnp.where(seen[None], reading.of(state.cov), 0.0)
    return Innovation(cross, precision, weighted_innovation, log_likelihood)


def find_outlier_probability(noise: Any, settings: Sequence[Value], value: Array, mean: Array, spread: Array) -> Array:
    """For a reading whose signal, by all other evidence, has this mean and variance. NaN if it is missing."""
    mean, variance = match_moments(noise, mean, spread, *settings)
    mixture = find_mixture(noise, settings, value - mean, variance) if isinstance(noise, Outliers) else None
    return mixture.weigh(value - mean)[1][-1] if mixture else 0 * value + jnp.zeros_like(mean)


def take_in(state: Moments, innovation: Innovation) -> Moments:
    """The state's moments given one more reading."""
    cross, precision, weighted_innovation, _ = innovation
    mean = state.mean + cross * weighted_innovation[None]
    cov = state.cov - cross[:, None] * cross[None] * precision[None, None]
    return state._replace(mean=mean, cov=cov)


def floor_mean(context: Context, state: Moments) -> Moments:
    """A network restarts from a mean that is not negative."""
    if not context.equations.kinetics.is_network or state.path is not None:
        return state
    counts = context.equations.kinetics.find_counts()
    is_count = np.pad(counts, (0, len(state.mean) - len(counts)))[:, None]
    return state._replace(mean=jnp.where(is_count & (state.mean < 0), 0.0, state.mean))


class Update(NamedTuple):
    """What happened at one segment's end. The channels come first among the readings."""

    after: Moments  # the filtered state
    readings: list[Reading]
    innovations: list[Innovation]  # one for each reading
    extra: Any = None  # anything else that the method records, such as EP's sites


def update_by_kalman(context: Context, state: Moments, values: Float[Array, "channels lanes"]) -> Update:
    """Channels are taken in one after another.

    Their noises are independent, so no matrix needs inverting.
    """
    readings = linearise_readings(context, state)
    innovations = []
    for reading, value in zip(readings, values, strict=True):
        innovations.append(find_innovation(reading, state, value))
        state = take_in(state, innovations[-1])
    return Update(floor_mean(context, state), readings, innovations)
