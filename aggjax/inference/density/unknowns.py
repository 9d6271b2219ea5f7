"""One inferred quantity: its prior, and its map from the real line."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...errors import ModelError
from ...leaves import Ordered
from .parameters import Component, Free
from .supports import bounds_of, build_transform, check_prior, is_improper

LEVELS = np.linspace(0.005, 0.995, 199)


class Unknown(eqx.Module):
    """A step of 1 on the unconstrained scale is a factor of e, or on the whole real line a start or a prior's width.

    Checkpoints and users' programs hold such positions, so that stays, and optimisers measure scales of their own.
    """

    prior: Ordered | None  # None for a Free
    transform: Any
    quantiles: Float[np.ndarray, " levels"]  # unconstrained, at LEVELS; for a Free, a spread about its start
    is_real: bool = eqx.field(static=True)

    @property
    def centre(self) -> float:
        return float(self.quantiles[len(LEVELS) // 2])

    @property
    def is_proper(self) -> bool:
        return self.prior is not None and not is_improper(self.prior.tree)

    def log_prior(self, position: Array, jacobian: Array | float) -> Array:
        """`jacobian` is 1 for the density of `position`, and 0 for that of the natural value."""
        if self.prior is None:
            return jnp.zeros_like(position)
        value = self.transform(position)
        return self.prior.tree.log_prob(value) + jacobian * self.transform.log_abs_det_jacobian(position, value)


def build_unknown(name: str, given: Any, cells: int | None = None) -> Unknown:
    """`cells` is given where the prior may differ between cells."""
    from numpyro.distributions import transforms
    from scipy.special import ndtri

    if isinstance(given, Component):
        return _build_component(name, given)
    if isinstance(given, Free):
        if not isinstance(given.start, float):
            raise ModelError(f"{name!r} is a vector or a module, which is the same in all cells. Give the Free alone.")
        bounded = build_transform(name, given.lower, given.upper)
        transform = bounded or transforms.AffineTransform(0.0, abs(given.start) or 1.0)
        return Unknown(None, transform, _start_of(given) + ndtri(LEVELS), bounded is None)
    check_prior(name, given, cells)
    prior, bounded = jax.tree.map(_as_float, (given, build_transform(name, *bounds_of(name, given))))
    transform = bounded or transforms.IdentityTransform()
    is_real = bounded is None
    has_no_mass = is_improper(prior)
    quantiles = (
        ndtri(LEVELS) if has_no_mass else _find_quantiles(name, Unknown(Ordered(prior), transform, LEVELS, is_real))
    )
    if is_real:
        size = _measure_width(quantiles)
        transform = transforms.AffineTransform(0.0, size)
        quantiles = quantiles / size
    return Unknown(Ordered(prior), transform, quantiles, is_real)


def _build_component(name: str, given: Component) -> Unknown:
    """Its own prior is flat, and so gives only the Jacobian. The layout adds that of the whole vector."""
    from numpyro.distributions import ImproperUniform, constraints, transforms

    bounded = jax.tree.map(_as_float, build_transform(name, given.lower, given.upper))
    transform = bounded or transforms.AffineTransform(0.0, _measure_width(given.quantiles))
    quantiles = np.nan_to_num(np.asarray(transform.inv(given.quantiles)), posinf=40, neginf=-40)
    return Unknown(Ordered(ImproperUniform(constraints.real, (), ())), transform, quantiles, bounded is None)


def _measure_width(quantiles: np.ndarray) -> float:
    return float(np.interp(0.84, LEVELS, quantiles) - np.interp(0.16, LEVELS, quantiles)) / 2


def _as_float(leaf: Any) -> Any:
    """One type for all numbers, so that a prior with other numbers compiles nothing."""
    return np.asarray(leaf, jnp.result_type(float)) if np.asarray(leaf).dtype.kind in "iuf" else leaf


def _start_of(free: Free) -> float:
    gaps = [gap for gap in (free.start - free.lower, free.upper - free.start) if math.isfinite(gap)]
    return math.log(gaps[0]) - math.log(gaps[1] if gaps[1:] else 1) if gaps else float(np.sign(free.start))


@jax.jit
def _log_density(unknown: Unknown, grid: Float[Array, " points"]) -> Float[Array, " points"]:
    shape = (unknown.prior.tree.batch_shape if unknown.prior else ()) or (1,)
    densities = jax.vmap(lambda position: unknown.log_prior(jnp.broadcast_to(position, shape), 1.0))(grid)
    return jax.nn.logsumexp(jnp.where(jnp.isfinite(densities), densities, -jnp.inf), axis=1)


def _find_quantiles(name: str, unknown: Unknown) -> Float[np.ndarray, " levels"]:
    """From the density on a grid that closes in on the mass. Not every distribution can be sampled or inverted."""
    points = 4001
    grid = np.sinh(np.linspace(-70, 70, points)) * 1e-15 if unknown.is_real else np.linspace(-60, 60, points)
    for _ in range(4):
        density = np.asarray(_log_density(unknown, grid), float)
        if not np.isfinite(density).any():
            raise ModelError(f"The prior of {name!r} has no finite density anywhere. Check its arguments.")
        mass = np.exp(density - density.max()) * np.gradient(grid)
        cumulative = (np.cumsum(mass) - mass / 2) / mass.sum()
        quantiles = np.interp(LEVELS, cumulative, grid)
        first, last = np.clip(np.searchsorted(cumulative, [1e-3, 1 - 1e-3]) + np.array([-2, 1]), 0, points - 1)
        if last - first > 50:
            break
        grid = np.linspace(grid[first], grid[last], points)
    return quantiles
