"""Derivatives of per-cell results.

A cell depends only on its own values of the parameters. So its derivative in each parameter's name
is its full gradient, however many cells have their own value. `push_forward` takes one forward-mode
pass for each name, and the native engine one reverse-mode pass for all.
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
from ..reversible import is_moving
from ..sealed import call_sealed

ByCell = Callable[[Params, Any], Float[Array, "... cells"]]
# Takes the names, and a function that gives the value and its gradient. Returns two that give the
# same.
Engines = Callable[[tuple[str, ...], ByCell], tuple[ByCell, ByCell]]


def refuse_gradient() -> ModelError:
    return ModelError(
        "This cannot be differentiated in the data or in a method's settings. The Gaussian methods' log_likelihood, "
        "filter and smooth have a first derivative in the readings and in inputs' values, and a Target only in its "
        "vector. Put any other value in params."
    )


def make_differentiable(
    function: ByCell,
    evaluate: ByCell | None = None,
    evaluate_gradient: Any = None,
    is_log_likelihood: bool = True,
    in_rest: Any = None,
) -> ByCell:
    """`function(params, rest)`, differentiable in `params` to any order and in any mode, with a finite gradient.

    `evaluate` may stand in for the function itself, and `evaluate_gradient(names)` for
    `stack_value_and_gradient` of it. `in_rest` is the rule for a derivative in `rest` too, which is otherwise refused.
    """
    wrapped = jax.custom_jvp(evaluate or function)

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Params, Any], tangents: tuple[Params, Any]) -> tuple[Array, Array]:
        if any(map(is_moving, jax.tree.leaves(tangents[1]))):
            if in_rest is None:
                raise refuse_gradient()
            return in_rest(primals, tangents)
        moving = {name: change for name, change in tangents[0].items() if not isinstance(change, SymbolicZero)}
        stacked = functools.partial(stack_value_and_gradient, function, tuple(moving), is_log_likelihood)
        evaluate_stacked = evaluate_gradient and evaluate_gradient(tuple(moving))
        terms = make_differentiable(stacked, evaluate_stacked, is_log_likelihood=False)(*primals)
        if not moving:
            return terms[0], jnp.zeros_like(terms[0])
        changes = jnp.broadcast_arrays(*moving.values())
        stack = jnp.stack(changes).reshape(len(moving), *[1] * (terms.ndim - 1 - changes[0].ndim), *changes[0].shape)
        return terms[0], (terms[1:] * stack).sum(axis=0)

    return wrapped


def seal_log_likelihood(function: ByCell, engines: Engines, cells: int, in_rest: Any = None) -> ByCell:
    """`make_differentiable`, with the value and the gradient behind `call_sealed`.

    `engines` gives the implementation for a CPU, and that for any other device.
    """

    def sealed(names: tuple[str, ...]) -> ByCell:
        reference = functools.partial(stack_value_and_gradient, function, names, True)
        return functools.partial(call_sealed, *engines(names, reference), (1 + len(names), cells))

    return make_differentiable(function, lambda params, rest: sealed(())(params, rest)[0], sealed, in_rest=in_rest)


def use_everywhere(names: tuple[str, ...], reference: ByCell) -> tuple[ByCell, ByCell]:
    """The `Engines` of a method that has one implementation for all devices."""
    return reference, reference


def push_forward(function: Callable[[Params], Any], names: tuple[str, ...], params: Params) -> tuple[Any, Any]:
    """The value, and its derivatives along a new first axis."""

    def along(direction: Array) -> tuple[Any, Any]:
        changes = {name: jnp.zeros_like(params[name]) + direction[index] for index, name in enumerate(names)}
        return jax.jvp(lambda moving: function(params | moving), ({name: params[name] for name in names},), (changes,))

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(names)))


def stack_value_and_gradient(
    function: ByCell, names: tuple[str, ...], is_log_likelihood: bool, params: Params, rest: Any
) -> Float[Array, "1+names ... cells"]:
    """The value, followed by its derivative in each of `names`."""
    if not names:
        return function(params, rest)[None]
    value, gradient = push_forward(lambda params: function(params, rest), names, params)
    return keep_finite(jnp.concatenate([value[None], gradient]), is_log_likelihood)


def keep_finite(terms: Float[Array, "1+names ... cells"], is_log_likelihood: bool = True) -> Array:
    """A derivative that overflows is a failed solve, and must not pass for a zero gradient."""
    usable = jnp.isfinite(terms).all(axis=0, keepdims=True)
    failed_value = jnp.full_like(terms[:1], -jnp.inf) if is_log_likelihood else terms[:1]
    failed = jnp.concatenate([failed_value, jnp.zeros_like(terms[1:])])
    return jnp.where(usable, terms, failed)
