"""Readings against a set of weighted states, as the master equation and the particle filter hold them.

Arrays are (states, lanes), and the context has been spread to match.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.noise.base import gaussian_log_density
from ..model.noise.outliers import Outliers, match_moments
from ..propagation.lanes import ByState
from ..propagation.state import Context


def compute_log_densities(context: Context, channels: list[ByState], values: Float[Array, "channels lanes"]) -> ByState:
    """Of all the readings at the segment's end, in each state; 0 for those that are missing."""
    equations = context.equations
    scope = context.closing_scope()
    total = jnp.zeros((1, 1))
    for channel, settings, signal, value in zip(
        equations.readouts, equations.noise_settings, channels, values[:, None], strict=True
    ):
        seen = ~jnp.isnan(value)
        value = jnp.where(seen, value, 1.0)
        noise = channel.noise
        numbers = settings.values(scope)
        density = noise.log_density(value, signal, *numbers) if noise else gaussian_log_density(value, signal, 0.0)
        total = total + jnp.where(seen, density, 0.0)
    return total


def find_outliers(
    context: Context, channels: list[ByState], values: Float[Array, "channels lanes"]
) -> Float[Array, "channels states lanes"] | None:
    """Each reading's probability of being an outlier, in each state. None if no noise has outliers."""
    equations = context.equations
    if not equations.has_outliers:
        return None
    scope = context.closing_scope()
    found = []
    for channel, settings, signal, value in zip(
        equations.readouts, equations.noise_settings, channels, values[:, None], strict=True
    ):
        found.append(0 * value + jnp.zeros_like(signal))
        if isinstance(channel.noise, Outliers):
            usual, wide = channel.noise.split_density(value, signal, *settings.values(scope))
            found[-1] += jax.nn.sigmoid(wide - usual)
    return jnp.stack(found)


def average_outliers(outliers: Array | None, weights: Float[Array, "segments states lanes"]) -> Array | None:
    """Over the states, for each segment and channel."""
    return None if outliers is None else jnp.where(weights[:, None] > 0, weights[:, None] * outliers, 0.0).sum(axis=2)


def forecast_readings(context: Context, channels: list[ByState], weights: ByState) -> tuple[Array, Array]:
    """Each reading's mean and variance, `(channels, lanes)`."""
    equations = context.equations
    scope = context.closing_scope()
    parts = [(weights[:0], weights[:0])]
    for channel, settings, signal in zip(equations.readouts, equations.noise_settings, channels, strict=True):
        signal = jnp.where(weights > 0, signal, 0.0)
        mean = (weights * signal).sum(axis=0, keepdims=True)
        spread = (weights * (signal - mean) ** 2).sum(axis=0, keepdims=True)
        parts.append(match_moments(channel.noise, mean, spread, *settings.values(scope)))
    return jnp.concatenate([mean for mean, _ in parts]), jnp.concatenate([variance for _, variance in parts])


def reweight(weights: ByState, log_likelihoods: ByState) -> tuple[ByState, Float[Array, " lanes"]]:
    """The weights after a reading, and the logarithm of what they summed to.

    NaN if no state can explain it.
    """
    log_likelihoods = jnp.where(weights > 0, log_likelihoods, -jnp.inf)
    peak = jax.lax.stop_gradient(log_likelihoods).max(axis=0, keepdims=True)
    weights = weights * jnp.exp(log_likelihoods - peak)
    mass = weights.sum(axis=0, keepdims=True)
    return weights / mass, (jnp.log(mass) + peak)[0]


def weigh_moments(x: Float[Array, "species states #lanes"], weights: ByState) -> tuple[Array, Array]:
    """The mean and covariance of the states `x` under these weights."""
    mean = (x * weights[None]).sum(axis=1)
    centred = x - mean[:, None]
    return mean, jnp.einsum("isl,jsl->ijl", centred * weights[None], centred)
