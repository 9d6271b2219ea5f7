"""Bad frames: the contaminated normal distribution of Tukey (1960), about any other noise."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ...errors import ModelError
from ..parser import parse
from .base import Noise, check_setting, gaussian_log_density, non_negative


class Outliers(Noise):
    """The usual `noise`, to which a Gaussian error of standard deviation `sd` is added with probability `rate`.

    A filter all but ignores a reading that is more likely of that kind, and `Trajectories.outlier` has the probability.
    Predictions and residuals are those of a reading that is no outlier.
    """

    noise: Noise

    def __init__(self, noise: Noise, rate: str | float, sd: str | float) -> None:
        if not isinstance(noise, Noise) or isinstance(noise, Outliers):
            raise ModelError(f"Outliers takes the usual noise first, such as aj.noise.Normal('s'), not {noise!r}.")
        self.noise = noise
        self.settings = check_setting(rate, "Outliers' rate"), check_setting(sd, "Outliers' sd"), *noise.settings
        if (share := parse(rate, "").tree).is_Number and share >= 1:
            raise ModelError(f"Outliers' rate is {rate}, but it is a probability, and must be below 1.")

    def mean_factor(self, *settings: Array) -> Array | None:
        return self.noise.mean_factor(*settings[2:])

    def variance(self, mean: Array, spread: Array, *settings: Array) -> Array:
        return self.noise.variance(mean, spread, *settings[2:]) + _check_rate(settings[0]) * self.excess(*settings)

    def excess(self, *settings: Array) -> Array:
        """The variance that an outlier has beyond the usual."""
        return non_negative(settings[1]) ** 2

    def log_shares(self, *settings: Array) -> tuple[Array, Array]:
        """Of usual readings, and of outliers."""
        rate = _check_rate(settings[0])
        return jnp.log1p(-rate), jnp.log(jnp.where(rate == 0, jnp.finfo(rate.dtype).tiny, rate))

    def split_density(self, value: Array, signal: Array, *settings: Array) -> tuple[Array, Array]:
        """The log density of the reading and its being usual, and of the reading and its being an outlier.

        Beside so wide an error, the usual one is taken as Gaussian.
        """
        is_possible = value >= self.noise.least_reading
        usual = self.noise.log_density(jnp.where(is_possible, value, 1.0), signal, *settings[2:])
        mean, variance = match_moments(self, signal, jnp.zeros(()), *settings)
        wide = gaussian_log_density(value, mean, variance + self.excess(*settings))
        shares = self.log_shares(*settings)
        return shares[0] + jnp.where(is_possible, usual, -jnp.inf), shares[1] + wide

    def log_density(self, value: Array, signal: Array, *settings: Array) -> Array:
        return jnp.logaddexp(*self.split_density(value, signal, *settings))

    def draw(self, key: PRNGKeyArray, signal: Array, *settings: Array) -> Array:
        usual_key, choice_key, error_key = jax.random.split(key, 3)
        is_outlier = jax.random.uniform(choice_key, signal.shape) < settings[0]
        error = (non_negative(settings[1]) + 0 * _check_rate(settings[0])) * jax.random.normal(error_key, signal.shape)
        return self.noise.draw(usual_key, signal, *settings[2:]) + is_outlier * error

    def __repr__(self) -> str:
        return f"Outliers({self.noise!r}, {self.settings[0]!r}, {self.settings[1]!r})"


def _check_rate(rate: Array) -> Array:
    return jnp.where(rate < 1, non_negative(rate), jnp.nan)


def omit_outliers(noise: Any, settings: Sequence[Any] = ()) -> tuple[Any, Sequence[Any]]:
    """The usual noise, and its settings."""
    return (noise.noise, settings[2:]) if isinstance(noise, Outliers) else (noise, settings)


def match_moments(noise: Noise | None, mean: Array, spread: Array, *settings: Array) -> tuple[Array, Array]:
    """The mean and variance of a reading that is no outlier, from the signal's."""
    noise, own = omit_outliers(noise, settings)
    if noise is None:
        return mean, spread
    factor = noise.mean_factor(*own)
    added = noise.variance(mean, spread, *own)
    return (mean, spread + added) if factor is None else (factor * mean, factor**2 * spread + added)
