"""The moments of a Gaussian times a likelihood, in one dimension, by quadrature."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...propagation.lanes import Lanes

LogLikelihood = Callable[[Float[Array, "points lanes"]], Float[Array, "points lanes"]]

_NODES = 40
_SCOUTING_NODES = 12  # enough to find where the others should lie
_GRID = np.arange(-160, 160) + 0.5


class Tilted(NamedTuple):
    """The tilted distribution: a Gaussian times a likelihood, normalised."""

    log_mass: Lanes  # the logarithm of its normalising constant
    mean: Lanes
    variance: Lanes

    def mix(self, other: "Tilted") -> "Tilted":
        """Under the sum of the two likelihoods."""
        log_mass = jnp.logaddexp(self.log_mass, other.log_mass)
        share = jnp.exp(other.log_mass - log_mass)
        gap = other.mean - self.mean
        variance = self.variance + share * (other.variance - self.variance + (1 - share) * gap**2)
        return Tilted(log_mass, self.mean + share * gap, variance)


def _log_normal(points: Array, mean: Lanes, variance: Lanes) -> Array:
    return (points - mean[None]) ** 2 * (-0.5 / variance)[None] - (jnp.log(2 * jnp.pi * variance) / 2)[None]


def _sum_moments(points: Array, log_weights: Array, factors: Any = 1.0) -> Tilted:
    """The weights are also multiplied by `factors`, which are of moderate size and so need no logarithm."""
    log_weights = jnp.where(log_weights == -jnp.inf, jnp.finfo(points.dtype).min / 4, log_weights)
    peak = lax.stop_gradient(log_weights).max(axis=0)
    weights = factors * jnp.exp(log_weights - peak[None])
    mass = weights.sum(axis=0)
    mean = (weights * points).sum(axis=0) / mass
    return Tilted(peak + jnp.log(mass), mean, (weights * (points - mean[None]) ** 2).sum(axis=0) / mass)


def tilt_by_quadrature(
    mean: Lanes, variance: Lanes, log_likelihood: LogLikelihood, peak: Lanes, width: Lanes
) -> Tilted:
    """The likelihood may be far narrower than the Gaussian. It is roughly at `peak`, with variance `width`.

    So half the nodes follow the Gaussian, and half close in on the product.

    The nodes are Gauss-Hermite's, centred and scaled adaptively (Naylor and Smith 1982).
    """

    def refined(guess: Tilted, count: int) -> Tilted:
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        parts = lax.stop_gradient(((mean, variance), (guess.mean, 1.5 * guess.variance)))
        points = jnp.concatenate([centre[None] + nodes[:, None] * jnp.sqrt(spread)[None] for centre, spread in parts])
        first, second = (_log_normal(points, *part) for part in parts)  # the nodes' density is the sum of both
        factors = np.tile(weights / weights.sum(), 2)[:, None] / (1 + jnp.exp(-jnp.abs(first - second)))
        log_ratios = _log_normal(points, mean, variance) - jnp.maximum(first, second)
        return _sum_moments(points, log_ratios + log_likelihood(points), factors)

    def closer(_: Array, guess: Tilted) -> Tilted:
        found = lax.stop_gradient(refined(guess, _SCOUTING_NODES))
        return found._replace(variance=jnp.maximum(found.variance, guess.variance / 25))

    share = variance / (variance + width)
    guess = lax.stop_gradient(Tilted(jnp.zeros_like(mean), mean + share * (peak - mean), share * width))
    return refined(lax.fori_loop(0, 2, closer, guess), _NODES)


def tilt_on_grid(mean: Lanes, variance: Lanes, log_likelihood: LogLikelihood) -> Tilted:
    """The likelihood may jump, as at a threshold.

    The grid stays put as the Gaussian moves, so the result is smooth.
    """
    spacing = lax.stop_gradient(jnp.exp2(jnp.floor(jnp.log2(jnp.sqrt(variance) / 12))))
    points = spacing[None] * (lax.stop_gradient(jnp.round(mean / spacing))[None] + _GRID[:, None])
    weights = _log_normal(points, mean, variance)
    return _sum_moments(points, weights - jax.nn.logsumexp(weights, axis=0, keepdims=True) + log_likelihood(points))
