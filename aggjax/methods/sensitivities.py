"""Derivatives of per-cell results.

A cell depends only on its own values of the parameters. So its slope in each parameter's name says all there is to
say, however many cells have their own value. One forward pass for each name gives those, or one native backward pass.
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
from ..sealed import call_sealed

ByCell = Callable[[Params, Any], Float[Array, "... cells"]]
# Takes the names, and a function that gives the value and its slopes in them. Returns one that gives the same.
Engines = Callable[[tuple[str, ...], ByCell], tuple[ByCell, ByCell]]


def make_differentiable(
    function: ByCell, evaluate: ByCell | None = None, evaluate_slopes: Any = None, is_score: bool = True
) -> ByCell:
    """`function(params, rest)`, differentiable in `params` to any order and in any mode, with finite slopes.

    `evaluate` may stand in for the function itself, and `evaluate_slopes(names)` for `with_slopes` of it.
    """
    wrapped = jax.custom_jvp(evaluate or function)

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Params, Any], tangents: tuple[Params, Any]) -> tuple[Array, Array]:
        if not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents[1]) if _is_float(leaf)):
            raise ModelError("The likelihood can be differentiated in params only, not in the data or the method.")
        moving = {name: change for name, change in tangents[0].items() if not isinstance(change, SymbolicZero)}
        stacked = functools.partial(add_slopes, function, tuple(moving), is_score)
        terms = make_differentiable(stacked, evaluate_slopes and evaluate_slopes(tuple(moving)), is_score=False)(
            *primals
        )
        if not moving:
            return terms[0], jnp.zeros_like(terms[0])
        changes = jnp.broadcast_arrays(*moving.values())
        stack = jnp.stack(changes).reshape(len(moving), *[1] * (terms.ndim - 1 - changes[0].ndim), *changes[0].shape)
        return terms[0], (terms[1:] * stack).sum(axis=0)

    return wrapped


def seal_scores(function: ByCell, engines: Engines, cells: int) -> ByCell:
    """`differentiable`, with the value and the first slopes sealed. `engines` gives a CPU's way, and any other's."""

    def sealed(names: tuple[str, ...]) -> ByCell:
        reference = functools.partial(add_slopes, function, names, True)
        return functools.partial(call_sealed, *engines(names, reference), (1 + len(names), cells))

    return make_differentiable(function, lambda params, rest: sealed(())(params, rest)[0], sealed)


def use_everywhere(names: tuple[str, ...], reference: ByCell) -> tuple[ByCell, ByCell]:
    return reference, reference


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def push_forward(function: Callable[[Params], Any], names: tuple[str, ...], params: Params) -> tuple[Any, Any]:
    """The value, and its slopes along a new first axis."""

    def along(direction: Array) -> tuple[Any, Any]:
        changes = {name: jnp.zeros_like(params[name]) + direction[index] for index, name in enumerate(names)}
        return jax.jvp(lambda moving: function(params | moving), ({name: params[name] for name in names},), (changes,))

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(names)))


def add_slopes(
    function: ByCell, names: tuple[str, ...], is_score: bool, params: Params, rest: Any
) -> Float[Array, "1+names ... cells"]:
    """The value, followed by its slope in each of `names`."""
    if not names:
        return function(params, rest)[None]
    value, slopes = push_forward(lambda params: function(params, rest), names, params)
    return keep_finite(jnp.concatenate([value[None], slopes]), is_score)


def keep_finite(terms: Float[Array, "1+names ... cells"], is_score: bool = True) -> Array:
    """A slope that overflows is a failed solve, and must not pass for a flat spot."""
    usable = jnp.isfinite(terms).all(axis=0, keepdims=True)
    failed = jnp.concatenate([jnp.full_like(terms[:1], -jnp.inf) if is_score else terms[:1], jnp.zeros_like(terms[1:])])
    return jnp.where(usable, terms, failed)
