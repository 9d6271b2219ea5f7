"""Noise with heavy tails."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, PRNGKeyArray

from ...errors import ModelError
from ..parser import parse
from .base import Noise, check_setting, non_negative

_NODES = 24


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

    def split_scales(self, error: Array, *settings: Array) -> tuple[Array, Array]:
        """The log weights and variances of Gaussians whose mixture it is, along a new first axis.

        Their precision is gamma-distributed. The nodes are even in its logarithm, and reach as low as `error` needs.
        """
        df = jnp.broadcast_to(settings[1], error.shape)
        variance = jnp.broadcast_to(self._scale(*settings) ** 2, error.shape)
        highest = jnp.log1p(5.5 / jnp.sqrt(df) + 12 / df)
        lowest = -jnp.log1p(jnp.minimum(error**2 / (variance * df + 1e-300), 1e8)) - 5 / jnp.sqrt(df) - 10 / df
        nodes = lowest[None] + np.linspace(0, 1, _NODES).reshape(-1, *[1] * error.ndim) * (highest - lowest)[None]
        precisions = jnp.exp(nodes)
        log_weights = df[None] / 2 * (1 + nodes - precisions)
        return log_weights - jnp.log(jnp.exp(log_weights).sum(axis=0, keepdims=True)), variance[None] / precisions

    def draw(self, key: PRNGKeyArray, signal: Array, *settings: Array) -> Array:
        freedom = jnp.broadcast_to(settings[1], signal.shape)
        return signal + self._scale(*settings) * jax.random.t(key, freedom, signal.shape)
