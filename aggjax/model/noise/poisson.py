"""Counting noise."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array, PRNGKeyArray

from ...randomness import branch
from .base import Noise


def draw_poisson(key: PRNGKeyArray, mean: Array) -> Array:
    """JAX's own are made in single precision, which is too coarse for large means."""
    normal = jnp.round(mean + jnp.sqrt(mean) * jax.random.normal(branch(key, "large counts"), mean.shape))
    return jnp.where(mean < 1e4, jax.random.poisson(key, jnp.where(mean < 1e4, mean, 0)), normal)


class Poisson(Noise):
    """A count of photons whose mean is the signal."""

    least_reading: ClassVar[float] = 0.0

    def __init__(self) -> None:
        self.settings = ()

    def variance(self, mean: Array, spread: Array, *settings: Array) -> Array:
        return jnp.where(mean < 1e-6, 1e-6, mean)  # a dark signal must still be able to read zero

    def log_density(self, value: Array, signal: Array, *settings: Array) -> Array:
        safe = jnp.where(signal > 0, signal, 1.0)
        return jnp.where(
            signal > 0, xlogy(value, safe) - safe - gammaln(value + 1), jnp.where(value == 0, 0.0, -jnp.inf)
        )

    def draw(self, key: PRNGKeyArray, signal: Array, *settings: Array) -> Array:
        return draw_poisson(key, jnp.maximum(signal, 0))
