"""Telling whether JAX is tracing, and refusing in our own words what cannot then be done."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .errors import ModelError
from .reversible import is_float, is_moving


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_staging() -> bool:
    """Whether this runs under `jit` or in the body of a loop, where even constants give tracers."""
    return isinstance(jax.lax.optimization_barrier(np.zeros((), bool)), jax.core.Tracer)


def choose_arrays(*trees: Any) -> Any:
    """NumPy, unless any of these is traced."""
    return jnp if is_traced(*trees) else np


def refuse_tracing(verb: str, *trees: Any) -> None:
    if is_traced(*trees) or is_staging():
        raise ModelError(
            f"aj.{verb} runs on the host, so call it outside jit, grad and vmap. Those take aj.log_likelihood, "
            "aj.filter, aj.smooth, aj.moments, aj.simulate and the methods of an aj.Target."
        )


def forbid_gradient(tree: Any, message: str) -> None:
    """Raises `message` if JAX differentiates in any of its arrays, now or once a `jit` has been traced."""
    if leaves := [leaf for leaf in jax.tree.leaves(tree) if is_traced(leaf) and is_float(leaf)]:
        _watch(message, leaves)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _watch(message: str, leaves: list[Any]) -> Any:
    return jnp.zeros(())


@functools.partial(_watch.defjvp, symbolic_zeros=True)
def _(message: str, primals: Any, tangents: Any) -> Any:
    if any(map(is_moving, tangents[0])):
        raise ModelError(message)
    return jnp.zeros(()), jnp.zeros(())
