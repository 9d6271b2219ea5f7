"""Evaluating transported points with the optimiser's compiled gradient, and dispersing chains round the optimum."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...compiling import quick_jit
from ...mcmc.kernels import Point
from ...methods.stand_in import choose_stand_in
from ..density.density import TargetDensity
from ..optimisation.objective import Joint, Objective
from .transport import Transport

Positions = Float[np.ndarray, "count batch size"]
_WIDENING = 2.0  # posterior sds
_CLIFF = 10  # log units below where even that wider Gaussian would be
_AT_ONCE = 10


@quick_jit
def _pull_back(target: TargetDensity, transport: Transport, z: Array, gradients: Array) -> tuple[Array, Array, Array]:
    def one(transport: Transport, z: Array, gradient: Array) -> tuple[Array, Array, Array]:
        (point, log_determinant), pull_back = jax.vjp(lambda z: transport(target, z), z)
        return point, log_determinant, pull_back((gradient, jnp.ones(())))[0]

    return jax.vmap(jax.vmap(one), (None, 0, 0))(transport, z, gradients)


def evaluate_at(objective: Objective, transport: Transport, z: Positions) -> Point:
    z = z.astype(jnp.result_type(float))
    points, log_determinants, _ = jax.device_get(_pull_back(objective.target, transport, z, np.zeros_like(z)))
    losses, gradients = objective(points.reshape(-1, z.shape[2]), np.tile(np.arange(z.shape[1]), len(z)))
    *_, pulled = jax.device_get(_pull_back(objective.target, transport, z, -gradients.reshape(z.shape).astype(z.dtype)))
    densities = np.nan_to_num(log_determinants - losses.reshape(z.shape[:2]), nan=-np.inf, neginf=-np.inf)
    return Point(z, densities.astype(z.dtype), np.nan_to_num(pulled))  # type: ignore[arg-type]


@quick_jit
def _find_densities(target: TargetDensity, transport: Transport, z: Array) -> Array:
    def one(z: Array) -> Array:
        point, log_determinant = jax.tree.map(lambda each: each[0], transport)(target, z[0])
        return (target.log_density(point) + log_determinant)[None]

    return lax.map(one, z)


def weigh_at(objective: Objective, transport: Transport, z: Positions) -> Float[np.ndarray, "count batch"]:
    """The density alone. That takes another compilation, which pays only where the gradient is slow."""
    target = objective.target
    if not isinstance(objective, Joint) or choose_stand_in(target.method, target.equations) is target.method:
        return np.asarray(evaluate_at(objective, transport, z).logdensity)
    parts = z.reshape(-1, math.gcd(len(z), _AT_ONCE), *z.shape[1:])
    densities = np.concatenate(target.run_in_parallel(lambda x: _find_densities(target, transport, x), parts))
    return np.nan_to_num(densities, nan=-np.inf, neginf=-np.inf)


def disperse(objective: Objective, transport: Transport, chains: int, rng: np.random.Generator) -> Point:
    """Wider than the posterior, so that R-hat means something, but drawn in where the density falls off a cliff."""
    shared = transport.shared.shape[1]
    size = transport.size
    z = rng.standard_normal((chains, objective.batch_size, size)) * np.where(np.arange(size) < shared, _WIDENING, 1.0)
    peak = evaluate_at(objective, transport, np.zeros_like(z)).logdensity
    for shrink in [0.5] * 8 + [0.0]:
        starts = evaluate_at(objective, transport, z)
        too_low = np.asarray(starts.logdensity < peak - np.square(z).sum(axis=2) - _CLIFF)
        if not too_low.any():
            return starts
        z[too_low] *= shrink
    return evaluate_at(objective, transport, z)
