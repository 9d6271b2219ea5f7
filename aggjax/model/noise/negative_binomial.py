"""Counts that vary more than Poisson's."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, PRNGKeyArray

from ...errors import ModelError
from ..parser import parse
from .base import Noise, check_setting
from .poisson import Poisson, draw_poisson


class NegativeBinomial(Noise):
    """A count whose mean is the signal, and whose variance is `mean + mean^2/size`."""

    least_reading: ClassVar[float] = 0.0

    def __init__(self, size: str | float) -> None:
        self.settings = (check_setting(size, "NegativeBinomial's size"),)
        if parse(size, "").tree.is_zero:
            raise ModelError("NegativeBinomial's size is 0, but it must be positive.")

    def variance(self, mean: Array, spread: Array, *settings: Array) -> Array:
        squares = jnp.where(mean < 0, 0.0, mean) ** 2 + spread
        return Poisson().variance(mean, spread) + squares / _check_size(settings[0])

    def log_density(self, value: Array, signal: Array, *settings: Array) -> Array:
        size = _check_size(settings[0])
        odds = jnp.where(signal > 0, signal, 1.0) * (1 / size)
        ways = gammaln(value + size) - gammaln(size) - gammaln(value + 1)
        density = ways + value * jnp.log(odds) - (value + size) * jnp.log1p(odds)
        return jnp.where(signal > 0, density, jnp.where(value == 0, 0.0, -jnp.inf))

    def draw(self, key: PRNGKeyArray, signal: Array, *settings: Array) -> Array:
        gamma_key, poisson_key = jax.random.split(key)
        size = jnp.broadcast_to(_check_size(settings[0]), signal.shape)
        return draw_poisson(poisson_key, jnp.maximum(signal, 0) * jax.random.gamma(gamma_key, size) / size)


def _check_size(size: Array) -> Array:
    return jnp.where(size > 0, size, jnp.nan)
