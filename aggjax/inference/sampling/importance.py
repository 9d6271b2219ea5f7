"""Draws from a Student-t round the optimum, corrected by Pareto-smoothed importance sampling (Vehtari et al. 2024)."""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ...compiling import quick_jit
from ..optimisation.objective import Objective
from .starts import Positions, weigh_at
from .transport import Transport

_BATCH = 500
_PILOT_BATCHES = 2
_PROPOSALS_PER_DRAW = 2


@quick_jit
def _smooth_tails(log_ratios: Float[Array, "count batch"]) -> tuple[Array, Array]:
    from blackjax.diagnostics import psis_weights

    return jax.vmap(psis_weights, in_axes=1, out_axes=(1, 0))(log_ratios)


def smooth_weights(log_ratios: Float[np.ndarray, "count batch"]) -> tuple[np.ndarray, np.ndarray]:
    """Weights that sum to 1 in each member, and each member's Pareto k."""
    finite = np.where(np.isfinite(log_ratios), log_ratios, -1e30)
    log_weights, shapes = jax.device_get(_smooth_tails(finite - finite.max(axis=0)))
    weights = np.exp(np.asarray(log_weights, float))
    weights = np.where(np.isfinite(weights).all(axis=0), weights, np.exp(finite - finite.max(axis=0)))
    return weights / weights.sum(axis=0), np.where(
        np.ptp(finite, axis=0) < 1e-9, -np.inf, np.nan_to_num(shapes, nan=np.inf, posinf=np.inf)
    )


@functools.partial(jax.jit, static_argnames="count")
def _resample(seed: Array, weights: Float[Array, "proposals batch"], count: int) -> Int[Array, "count batch"]:
    from blackjax.smc.resampling import systematic

    return jax.vmap(lambda each: systematic(jax.random.key(seed), each, count), in_axes=1, out_axes=1)(weights)


def draw_student(rng: np.random.Generator, shape: tuple[int, ...], freedom: float) -> np.ndarray:
    """Multivariate along the last axis."""
    return rng.standard_normal(shape) / np.sqrt(rng.chisquare(freedom, (*shape[:-1], 1)) / freedom)


def student_density(draws: np.ndarray, freedom: float) -> np.ndarray:
    size = draws.shape[-1]
    normaliser = math.lgamma((freedom + size) / 2) - math.lgamma(freedom / 2) - size / 2 * np.log(freedom * np.pi)
    return normaliser - (freedom + size) / 2 * np.log1p(np.square(draws).sum(axis=-1) / freedom)


class Resampled(NamedTuple):
    z: Positions
    lp: Float[np.ndarray, "count batch"]
    pareto_k: Float[np.ndarray, " batch"]
    effective: Float[np.ndarray, " batch"]


def draw_by_importance(objective: Objective, transport: Transport, count: int, rng: np.random.Generator) -> Resampled:
    batch_size, shared = transport.shared.shape
    size = transport.size
    centre = np.zeros((batch_size, shared))
    root = np.tile(np.eye(shared), (batch_size, 1, 1))

    def proposals(batches: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        # Heavy tails in many dimensions would waste most draws, so they lighten as the size grows.
        z = draw_student(rng, (batches * _BATCH, batch_size, size), 4.0 + size)
        density = student_density(z, 4.0 + size)
        z[..., :shared] = centre + np.einsum("gij,ngj->ngi", root, z[..., :shared])
        lp = np.concatenate([weigh_at(objective, transport, part) for part in np.split(z, batches)])
        return z, lp, *smooth_weights(lp - density)

    # A skewed posterior's mean is not its mode, so a pilot run moves the proposal.
    z, _, weights, _ = proposals(_PILOT_BATCHES)
    trust = 1 / (1 + 20 * shared * np.square(weights).sum(axis=0))[:, None]
    centre = trust * np.einsum("ng,ngi->gi", weights, z[..., :shared])
    spread = np.einsum("ng,ngi,ngj->gij", weights, z[..., :shared] - centre, z[..., :shared] - centre)
    root = np.linalg.cholesky(trust[..., None] * spread + (1 - trust[..., None]) * np.eye(shared))
    z, lp, weights, pareto_k = proposals(-(-_PROPOSALS_PER_DRAW * count // _BATCH))
    chosen = rng.permuted(np.asarray(_resample(rng.integers(2**31), weights, count)), axis=0)
    columns = np.arange(batch_size)
    effective = np.array([count**2 / np.square(np.bincount(each)).sum() for each in chosen.T])
    return Resampled(z[chosen, columns], lp[chosen, columns], pareto_k, effective)
