"""Multiplicative noise."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .base import Noise, check_setting, gaussian_log_density, non_negative


class LogNormal(Noise):
    """The signal times `exp(sigma * Z)` for a standard normal Z, so the signal is the reading's median.

    `sigma` has no unit, and is about the relative error. A signal of zero, and no other, reads
    zero. `LNA` and `MomentClosure` use only its mean and variance. `EP` uses its whole density, as
    a fit to the logarithms does.
    """

    is_multiplicative: ClassVar[bool] = True
    least_reading: ClassVar[float] = 0.0

    def __init__(self, sigma: str | float) -> None:
        self.settings = (check_setting(sigma, "LogNormal's sigma"),)

    def mean_factor(self, *settings: Array) -> Array:
        return jnp.exp(non_negative(settings[0]) ** 2 / 2)

    def variance(self, mean: Array, spread: Array, *settings: Array) -> Array:
        return self.mean_factor(*settings) ** 2 * jnp.expm1(settings[0] ** 2) * (mean**2 + spread)

    def log_density(self, value: Array, signal: Array, *settings: Array) -> Array:
        centre, log_value = (jnp.log(jnp.where(each > 0, each, 1.0)) for each in (signal, value))
        density = gaussian_log_density(log_value, centre, non_negative(settings[0]) ** 2) - log_value
        return jnp.where((signal > 0) == (value > 0), jnp.where(value > 0, density, 0.0), -jnp.inf)

    def draw(self, key: PRNGKeyArray, signal: Array, *settings: Array) -> Array:
        return signal * jnp.exp(non_negative(settings[0]) * jax.random.normal(key, signal.shape))
