"""Derivatives of per-cell results, by forward sensitivities.

A cell depends only on its own values of the parameters. So one forward pass for each parameter's name gives every
cell's slope at once, however many cells have their own value, and nothing has to be stored along the way.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from ..errors import ModelError
from ..model.binding import Params

PerCell = Callable[[Params, Any], Float[Array, "... cells"]]


def forward_differentiable(function: PerCell, is_score: bool = True) -> PerCell:
    """`function(params, rest)`, differentiable in `params` to any order and in any mode, with finite slopes."""
    wrapped = jax.custom_jvp(function)

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Params, Any], tangents: tuple[Params, Any]) -> tuple[Array, Array]:
        if not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents[1]) if _is_float(leaf)):
            raise ModelError("The likelihood can be differentiated in params only, not in the data or the method.")
        moving = {name: change for name, change in tangents[0].items() if not isinstance(change, SymbolicZero)}
        stacked = functools.partial(with_slopes, function, tuple(moving), is_score)
        value, *slopes = forward_differentiable(stacked, is_score=False)(*primals)
        changes = [jnp.broadcast_to(change, value.shape) for change in moving.values()]
        return value, sum(
            (slope * change for slope, change in zip(slopes, changes, strict=True)), jnp.zeros_like(value)
        )

    return wrapped


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def with_slopes(
    function: PerCell, names: tuple[str, ...], is_score: bool, params: Params, rest: Any
) -> Float[Array, "1+names ... cells"]:
    """The value, followed by its slope in each of `names`."""

    def along(direction: Array) -> tuple[Array, Array]:
        changes = {name: jnp.broadcast_to(direction[index], params[name].shape) for index, name in enumerate(names)}
        moving = {name: params[name] for name in names}
        return jax.jvp(lambda moving: function(params | moving, rest), (moving,), (changes,))

    value, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(names)))
    usable = jnp.isfinite(value) & jnp.isfinite(slopes).all(axis=0)
    if is_score:  # a slope that overflows is a failed solve, and must not pass for a flat spot
        value = jnp.where(usable, value, -jnp.inf)
    return jnp.concatenate([value[None], jnp.where(usable[None], slopes, 0.0)])
