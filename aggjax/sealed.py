"""A call that JAX does not look into until it knows the device.

That lets a CPU run generated code where a GPU runs diffrax, without tracing both. It also hides the
solvers' loops from `shard_map`, which would otherwise demand that each of their constants be marked
as varying.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import batching, mlir
from jaxtyping import Array

Calls = tuple[Callable[..., Array], Callable[..., Array]]

_call = core.Primitive("aggjax_sealed_call")


def call_sealed(
    on_cpu: Callable[..., Array], elsewhere: Callable[..., Array], shape: tuple[int, ...], *arguments: Any
) -> Array:
    """Both functions return floats of this shape. The call has no derivative of its own."""
    leaves, structure = jax.tree.flatten(arguments)
    calls = tuple(lambda *leaves, f=f: f(*jax.tree.unflatten(structure, leaves)) for f in (on_cpu, elsewhere))
    # The structure is not used. It lets two jaxprs be told apart without a look into the functions.
    return _call.bind(*map(jnp.asarray, leaves), calls=calls, shape=shape, structure=structure)


@_call.def_impl
def _evaluate(*leaves: Array, calls: Calls, shape: tuple[int, ...], structure: Any) -> Array:
    return calls[jax.default_backend() != "cpu"](*leaves)


def _varying_over(aval: Any, axes: frozenset[Any]) -> Any:
    return aval.update(manual_axis_type=jax.sharding.ManualAxisType(varying=axes))


@_call.def_abstract_eval
def _describe(*avals: Any, calls: Calls, shape: tuple[int, ...], structure: Any) -> Any:
    sharding = jax.NamedSharding(jax.sharding.get_abstract_mesh(), jax.P(*[None] * len(shape)))
    result = jax.core.ShapedArray(shape, jnp.result_type(float), sharding=sharding)
    return _varying_over(result, frozenset().union(*(aval.manual_axis_type.varying for aval in avals)))


def _lower(which: int, context: Any, *leaves: Any, calls: Calls, shape: tuple[int, ...], structure: Any) -> Any:
    given, returned = (
        [_varying_over(x, frozenset()) for x in avals] for avals in (context.avals_in, context.avals_out)
    )
    return mlir.lower_fun(calls[which], multiple_results=False)(
        context.replace(avals_in=given, avals_out=returned), *leaves
    )


def _map(
    axis: Any,
    leaves: Sequence[Array],
    dims: Sequence[int | None],
    *,
    calls: Calls,
    shape: tuple[int, ...],
    structure: Any,
) -> Any:
    if axis.size == 0 and any(dim is not None for dim in dims):
        return jnp.zeros((0, *shape)), 0
    if all(dim is None for dim in dims):
        return _call.bind(*leaves, calls=calls, shape=shape, structure=structure), None
    mapped = tuple(jax.vmap(each, in_axes=tuple(dims)) for each in calls)
    return _call.bind(*leaves, calls=mapped, shape=(axis.size, *shape), structure=structure), 0


mlir.register_lowering(_call, functools.partial(_lower, 0), platform="cpu")
mlir.register_lowering(_call, functools.partial(_lower, 1))
batching.fancy_primitive_batchers[_call] = _map
