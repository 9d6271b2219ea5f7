"""Noise with heavy tails as a mixture of Gaussians, whose Kalman updates are collapsed into one.

Its mean and variance follow from the first two derivatives of the reading's log density (Masreliez 1975).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...model.noise import Outliers, StudentT
from ...model.noise.outliers import omit_outliers
from ...model.scope import Value


class Mixture(NamedTuple):
    """Of a reading's error. Under `Outliers`, the last component is theirs."""

    log_weights: Float[Array, "components ..."]
    variances: Float[Array, "components ..."]

    def weigh(self, error: Array) -> tuple[Array, Float[Array, "components ..."]]:
        """The log density of the error, and each component's probability given it."""
        logs = self.log_weights - (jnp.log(2 * jnp.pi * self.variances) + error[None] ** 2 / self.variances) / 2
        peak = lax.stop_gradient(logs).max(axis=0)
        weights = jnp.exp(logs - peak[None])
        mass = weights.sum(axis=0)
        return peak + jnp.log(mass), weights / mass[None]

    def collapse(self, error: Array) -> tuple[Array, Array, Array]:
        """The log density's negative second derivative in the predicted mean, its first, and its value."""
        log_density, weights = self.weigh(error)
        weighted_errors = error[None] / self.variances
        gradient = (weights * weighted_errors).sum(axis=0)
        curvature = (weights * (1 / self.variances - (weighted_errors - gradient[None]) ** 2)).sum(axis=0)
        return curvature, gradient, log_density


def find_mixture(noise: Any, settings: Sequence[Value], error: Array, variance: Array) -> Mixture | None:
    """None if one Gaussian will do. `variance` is that of a reading which is no outlier, the signal's included."""
    usual, own = omit_outliers(noise, settings)
    if not isinstance(noise, Outliers | StudentT):
        return None
    variance = jnp.broadcast_to(variance, error.shape)
    mixture = Mixture(jnp.zeros((1, *error.shape)), variance[None])
    if isinstance(usual, StudentT):
        log_weights, variances = usual.split_scales(error, *own)
        mixture = Mixture(log_weights, (variance - usual.variance(error, error, *own))[None] + variances)
    if not isinstance(noise, Outliers):
        return mixture
    kept, spoilt = (jnp.broadcast_to(each, error.shape)[None] for each in noise.log_shares(*settings))
    wide = variance + noise.excess(*settings)
    return Mixture(
        jnp.concatenate([kept + mixture.log_weights, spoilt]), jnp.concatenate([mixture.variances, wide[None]])
    )
