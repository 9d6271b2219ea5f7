"""Array helpers for a block of cells, which lie along the last axis as its lanes."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..model.laws import Sparse
from ..model.scope import Value

Lanes = Float[Array, " lanes"]
ByState = Float[Array, "states lanes"]

# Up to this size, sums written out beat matrix products and loops over rows.
LARGEST_UNROLLED = 6


def lanes_of(*trees: Any) -> tuple[int, ...]:
    return jnp.broadcast_shapes(*(jnp.shape(leaf)[-1:] for leaf in jax.tree.leaves(trees)))


def rows(values: Sequence[Value], lanes: tuple[int, ...]) -> Float[Array, "rows ..."]:
    # Not jnp.stack, which under vmap makes XLA transpose every row.
    return jnp.concatenate([jnp.broadcast_to(jnp.asarray(value, float), (1, *lanes)) for value in values])


def dense(entries: Sparse, shape: tuple[int, int], lanes: tuple[int, ...], symmetric: bool = False) -> Array:
    if symmetric:
        entries = {(j, i): value for (i, j), value in entries.items()} | entries
    if max(shape) <= LARGEST_UNROLLED + 1:
        flat = rows([entries.get((i, j), 0.0) for i in range(shape[0]) for j in range(shape[1])], lanes)
        return flat.reshape(*shape, *lanes)
    places = {key: place for place, key in enumerate(entries, start=1)}
    index = [[places.get((i, j), 0) for j in range(shape[1])] for i in range(shape[0])]
    return rows([0.0, *entries.values()], lanes)[jnp.array(index)]


def total(terms: Any) -> Value:
    """Like `sum`, without the leading zero that XLA may not drop."""
    terms = list(terms)
    return functools.reduce(operator.add, terms) if terms else 0.0


def product(a: Float[Array, "*batch i k lanes"], b: Float[Array, "*batch k j lanes"]) -> Array:
    """The matrix product in each lane."""
    if not 0 < a.shape[-2] <= LARGEST_UNROLLED + 1:
        return jnp.einsum("...ikl,...kjl->...ijl", a, b)
    a, b = (jnp.expand_dims(each, range(max(a.ndim, b.ndim) - each.ndim)) for each in (a, b))
    a_columns = [lax.index_in_dim(a, k, a.ndim - 2) for k in range(a.shape[-2])]
    return total(column * lax.index_in_dim(b, k, b.ndim - 3) for k, column in enumerate(a_columns))


def multiplier(entries: Sparse, shape: tuple[int, int], lanes: tuple[int, ...]) -> Callable[[Array], Array]:
    """The product with a matrix.

    In a large network each row has few entries, and only those are used.
    """
    columns = [[k for row, k in entries if row == i] for i in range(shape[0])]
    width = max(1, *map(len, columns))
    if width > LARGEST_UNROLLED:
        return functools.partial(product, dense(entries, shape, lanes))
    to_the_left = {(i, place): entries[i, k] for i, row in enumerate(columns) for place, k in enumerate(row)}
    packed = dense(to_the_left, (shape[0], width), lanes)
    index = np.array([row + [0] * (width - len(row)) for row in columns])
    return lambda other: total(packed[:, place, None] * other[index[:, place]] for place in range(width))


def apply_matrix(matrix: Float[Array, "i k lanes"], vector: Float[Array, "k lanes"]) -> Float[Array, "i lanes"]:
    return product(matrix, vector[:, None])[:, 0]


def transpose(matrix: Float[Array, "*batch i j lanes"]) -> Float[Array, "*batch j i lanes"]:
    return jnp.swapaxes(matrix, -2, -3)


def sandwich(outer: Float[Array, "i k lanes"], inner: Float[Array, "*batch k k lanes"]) -> Array:
    return product(product(outer, inner), transpose(outer))


def largest(values: Array, axes: Sequence[int] | None = None) -> Array:
    """The maximum, which passes over NaN and has no derivative."""
    values = lax.stop_gradient(values)
    return jnp.where(jnp.isnan(values), -jnp.inf, values).max(axis=None if axes is None else tuple(axes))
