"""Factorising many small matrices, and without a deadlock.

On a CPU, jaxlib spreads a large batch over XLA's threads, and blocks one of those same threads
until it is done. When every thread waits like that, as with a chain on each core, nothing ever
finishes. A small batch is not spread.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

from .compiling import keep_unfused

# In matrices times the cube of their size. jaxlib spreads from 200,000 operations, and eigenvalues
# take the most.
_SMALL_BATCH = 4000


def in_small_batches(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` takes one matrix, and perhaps more arrays.

    The result takes any leading axes, and `vmap`.
    """

    @custom_vmap
    def run(*arrays: Array) -> Any:
        *batch, _, size = arrays[0].shape
        if not batch:
            return function(*arrays)
        flat = [each.reshape(-1, *each.shape[len(batch) :]) for each in arrays]
        most = max(1, _SMALL_BATCH // max(size, 1) ** 3) if jax.default_backend() == "cpu" else len(flat[0])
        found = lax.map(lambda own: function(*own), flat, batch_size=most if most > 1 else None)
        return jax.tree.map(lambda each: each.reshape(*batch, *each.shape[1:]), found)

    @run.def_vmap
    def run_batch(count: int, are_batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        found = run(
            *(x if own else jnp.broadcast_to(x, (count, *x.shape)) for x, own in zip(arrays, are_batched, strict=True))
        )
        return found, jax.tree.map(lambda _: True, found)

    return run


def solve(matrix: Float[Array, "size size"], target: Array) -> Array:
    """Its derivatives share one factorisation."""
    if len(matrix) == 1:
        return target / matrix[0, 0]
    factors = in_small_batches(lu_factor)(lax.stop_gradient(matrix))

    def substitute(transpose: int, _: Any, target: Array) -> Array:
        by_factors = in_small_batches(lambda lu, pivots, x: lu_solve((lu, pivots), keep_unfused(x), transpose))
        return by_factors(*factors, target)

    return lax.custom_linear_solve(lambda x: matrix @ x, target, *(functools.partial(substitute, x) for x in (0, 1)))


def root_of_inverse(
    matrices: Float[np.ndarray, "*batch n n"], floor: float, spans: Float[np.ndarray, "*#batch n"] | None = None
) -> Float[np.ndarray, "*batch n n"]:
    """R with R R' the inverse, once every eigenvalue, in units of `spans`, is made positive and at least `floor`."""
    if spans is not None:
        return spans[..., None] * root_of_inverse(matrices * spans[..., None] * spans[..., None, :], floor)
    values, vectors = np.linalg.eigh(np.nan_to_num(matrices + matrices.mT, posinf=0, neginf=0) / 2)
    return vectors / np.sqrt(np.maximum(np.abs(values), floor))[..., None, :]


def draw_given_precision(
    precision: Float[Array, "n n cells"], linear: Float[Array, "n cells"], noise: Float[Array, "n cells"]
) -> tuple[Float[Array, "n cells"], Float[Array, ""]]:
    """Standard normal `noise` as a Gaussian in canonical form (Rue 2001), and the log determinant of that map.

    Cholesky's method is written out, since a library call for each cell's tiny matrix costs more
    than a likelihood.
    """
    size = len(precision)
    lower: dict[tuple[int, int], Array] = {}
    x = list(linear)
    for i in range(size):
        for j in range(i + 1):
            rest = precision[i, j] - sum(lower[i, k] * lower[j, k] for k in range(j))
            lower[i, j] = jnp.sqrt(rest) if i == j else rest / lower[j, j]
        x[i] = (x[i] - sum(lower[i, j] * x[j] for j in range(i))) / lower[i, i]
    for i in reversed(range(size)):
        x[i] = (x[i] + noise[i] - sum(lower[j, i] * x[j] for j in range(i + 1, size))) / lower[i, i]
    return jnp.stack(x), -sum((jnp.log(lower[i, i]).sum() for i in range(size)), jnp.zeros(()))


cholesky = in_small_batches(jnp.linalg.cholesky)
eigh = in_small_batches(jnp.linalg.eigh)
eig = in_small_batches(lax.linalg.eig)
eigvals = in_small_batches(jnp.linalg.eigvals)
