"""Noise with outliers."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, PRNGKeyArray

from ...errors import ModelError
from ..parser import parse
from .base import Noise, check_setting, non_negative


class StudentT(Noise):
    """Additive noise with heavy tails.

    `sd` is its standard deviation, in the reading's own unit, so the degrees of freedom `df` must
    exceed 2.
    """

    def __init__(self, sd: str | float, df: str | float) -> None:
        self.settings = check_setting(sd, "StudentT's sd"), check_setting(df, "StudentT's df")
        if (freedom := parse(df, "").tree).is_Number and freedom <= 2:
            raise ModelError(f"StudentT's df is {df}, but it must exceed 2 for the noise to have a standard deviation.")

    def variance(self, mean: Array, spread: Array, *settings: Array) -> Array:
        return jnp.where(settings[1] > 2, non_negative(settings[0]) ** 2, jnp.nan)

    def _scale(self, sd: Array, df: Array) -> Array:
        return non_negative(sd) * jnp.sqrt(non_negative(1 - 2 / df))

    def log_density(self, value: Array, signal: Array, *settings: Array) -> Array:
        scale = self._scale(*settings)
        df = settings[1]
        normaliser = gammaln((df + 1) / 2) - gammaln(df / 2) - jnp.log(jnp.sqrt(df * jnp.pi) * scale)
        return normaliser - (df + 1) / 2 * jnp.log1p(((value - signal) / scale) ** 2 / df)

    def draw(self, key: PRNGKeyArray, signal: Array, *settings: Array) -> Array:
        freedom = jnp.broadcast_to(settings[1], signal.shape)
        return signal + self._scale(*settings) * jax.random.t(key, freedom, signal.shape)
