"""Taking in the readings at a segment's end."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..model.scope import Value
from ..propagation.lanes import total
from ..propagation.state import Context, Moments


class Reading(NamedTuple):
    """A channel as an affine function of the state: `offset + slopes . state`, before noise."""

    offset: Value
    slopes: dict[int, Value]
    noise_settings: list[Value]

    def of(self, state: Float[Array, "size ..."]) -> Value:
        """The linear part, applied along the first axis."""
        zero = [] if self.slopes else [0 * state[0]]
        return total([*zero, *(jnp.broadcast_to(slope, state.shape[1:]) * state[k] for k, slope in self.slopes.items())])


class Innovation(NamedTuple):
    """One channel's update. All are zero where its reading is missing."""

    cross: Float[Array, "size lanes"]  # the covariance of the state with the reading
    precision: Float[Array, " lanes"]
    residual: Float[Array, " lanes"]
    score: Float[Array, " lanes"]


def linearised_readings(context: Context, state: Moments) -> list[Reading]:
    model = context.model
    anchor = state.anchor(len(model.species))
    scope = context.closing_scope(anchor)
    signals, slopes = model._snapshots.linearised(scope)
    snapshots, integrals = iter(range(len(signals))), iter(range(len(anchor), model._size))
    readings = []
    for channel, settings in zip(model._channels, model._noise_settings, strict=True):
        if channel._aggregates:
            offset, row = 0.0, {next(integrals): channel._weight(context.segment.exposure)}
        else:
            index = next(snapshots)
            row = {k: slope for (i, k), slope in slopes.items() if i == index}
            offset = signals[index] - total(slope * anchor[k] for k, slope in row.items())
        readings.append(Reading(offset, row, settings.values(scope)))
    return readings


def predicted(context: Context, channel: int, reading: Reading, state: Moments) -> tuple[Array, Array, Array]:
    """The reading's mean, its variance, and its covariance with the state."""
    noise = context.model._channels[channel].noise
    mean, cross = reading.offset + reading.of(state.mean), reading.of(state.cov)
    variance = reading.of(cross)
    return mean, variance if noise is None else variance + noise._variance(mean, *reading.noise_settings), cross


def updated(
    context: Context, state: Moments, readings: list[Reading], values: Float[Array, "channels lanes"]
) -> tuple[Moments, list[Innovation]]:
    """Channels are taken in one after another. Their noises are independent, so no matrix needs inverting."""
    innovations = []
    for channel, (reading, value) in enumerate(zip(readings, values, strict=True)):
        mean, variance, cross = predicted(context, channel, reading, state)
        innovation = _innovation(~jnp.isnan(value), value - mean, variance, cross)
        cross, precision, residual, _ = innovation
        state = state._replace(
            mean=state.mean + cross * (precision * residual)[None],
            cov=state.cov - cross[:, None] * cross[None] * precision[None, None],
        )
        innovations.append(innovation)
    if context.model.dynamics._counts and state.path is None:
        is_species = (np.arange(len(state.mean)) < len(context.model.species))[:, None]
        state = state._replace(mean=jnp.where(is_species & (state.mean < 0), 0.0, state.mean))
    return state, innovations


def _innovation(seen: Bool[Array, " lanes"], residual: Array, variance: Array, cross: Array) -> Innovation:
    precision = jnp.where(seen, jnp.where(variance > 0, 1 / variance, jnp.nan), 0.0)
    residual = jnp.where(seen, residual, 0.0)
    score = jnp.where(seen, -(jnp.log(2 * jnp.pi * variance) + residual**2 * precision) / 2, 0.0)
    return Innovation(jnp.where(seen[None], cross, 0.0), precision, residual, score)
