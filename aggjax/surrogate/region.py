"""The region in which a regression was taught, and how it goes on beyond that."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Points = Float[np.ndarray, "points size"]

# Beyond the farthest point, a regression is bounded, and falls by this much more for each standard deviation of the
# points. A chain then cannot run away.
_FALL = 1.5
_MARGIN = 0.5  # of those standard deviations, by which it still extrapolates
_DEEPEST = 2.5  # log units for each argument, and four more


class Regression(Protocol):
    """Its coordinates z are those in which the points have a mean of zero and a unit covariance."""

    @property
    def centre(self) -> Float[Any, "*batch size"]: ...
    @property
    def whitening(self) -> Float[Any, "*batch size size"]: ...
    @property
    def radius(self) -> Float[Any, "*batch"]: ...
    def predict_bounded(self, z: Array, nearest_inside: Array) -> Array: ...


def predict(regression: Regression, point: Float[Array, " size"]) -> Float[Array, ""]:
    z = (regression.whitening * (point - regression.centre)[None]).sum(axis=1)
    distance = jnp.sqrt(jnp.maximum(jnp.square(z).sum(), regression.radius**2))
    return regression.predict_bounded(z, z * regression.radius / distance) - _FALL * (distance - regression.radius)


@jax.custom_jvp
def predict_each(regressions: Regression, points: Float[Array, "batch size"]) -> Float[Array, " batch"]:
    """Its derivatives in any number of directions share one backward pass."""
    return jax.vmap(predict)(regressions, points)


@predict_each.defjvp
def _(primals: tuple[Regression, Array], tangents: tuple[Regression, Array]) -> tuple[Array, Array]:
    values, gradients = jax.vmap(jax.value_and_grad(predict, 1))(*primals)
    return values, (gradients * tangents[1]).sum(axis=1)


def whiten(points: Points) -> tuple[Float[np.ndarray, "size size"], Float[np.ndarray, "size size"]]:
    """The map to z, and back. A direction in which the points do not differ is left out."""
    sd = np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), np.inf)
    standardised = (points - points.mean(axis=0)) / sd
    variances, axes = np.linalg.eigh(standardised.T @ standardised / len(points))
    widths = np.sqrt(np.where(variances > 1e-12, variances, np.inf))
    finite_sd, finite_widths = (np.nan_to_num(each, posinf=0) for each in (sd, widths))
    return (axes / widths).T / sd, finite_sd[:, None] * axes * finite_widths


def measure_radius(z: Points) -> float:
    return float(np.linalg.norm(z, axis=1).max() + _MARGIN)


def choose_shallow(log_likelihoods: Float[np.ndarray, " points"], size: int) -> np.ndarray:
    """Indices, from the highest point on. Those that are farther down would bend a regression. Empty if too few."""
    if np.isfinite(log_likelihoods).sum() < size + 3:
        return np.zeros(0, int)
    depths = (np.sort(log_likelihoods)[-size] - log_likelihoods) / (_DEEPEST * (size + 4))
    return np.argsort(depths)[: max((depths < 1).sum(), size + 3)]
