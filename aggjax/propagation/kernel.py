"""Compiling a whole loop as one CPU kernel, where that is known to work.

JAX 0.10 otherwise dispatches each small operation on its own, which costs several times the arithmetic. Later
releases gain nothing from it. The switch is experimental, so anything not known to be safe is compiled as usual:
another release, another device, an operation that calls a library, or AGGJAX_ONE_KERNEL=0 in the environment.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jaxlib
from jax import lax
from jax.extend import core

Result = TypeVar("Result")

_TESTED_RELEASE = "0.10.2"
_SAFE = frozenset(
    """abs add add_any and broadcast_in_dim ceil clamp closed_call concatenate cond convert_element_type copy cos div
    dynamic_slice dynamic_update_slice eq exp exp2 expm1 floor ge gt integer_pow iota is_finite jit le log log1p
    logistic lt max min mul ne neg not or pad pow reduce reshape rev rsqrt scan select_n sign sin slice split sqrt
    square squeeze stack stop_gradient sub tanh transpose unstack while""".split()  # noqa: SIM905
)


def _is_available() -> bool:
    tested = jax.__version__ == jaxlib.__version__ == _TESTED_RELEASE
    return tested and jax.default_backend() == "cpu" and os.environ.get("AGGJAX_ONE_KERNEL") != "0"


def _is_safe(jaxpr: core.Jaxpr) -> bool:
    return all(
        equation.primitive.name in _SAFE and all(map(_is_safe, core.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def as_one_kernel(function: Callable[[], Result]) -> Result:
    """`function()`. Each loop in it must carry more than one array: XLA splits a lone large one across threads."""
    if not _is_available():
        return function()
    from jax.experimental.scheduling_groups import xla_metadata_call

    closed, shape = jax.make_jaxpr(function, return_shape=True)()

    def with_arguments(*arguments: Any) -> Any:
        return jax.core.eval_jaxpr(closed.jaxpr, arguments), arguments

    if _is_safe(closed.jaxpr):
        # XLA aborts if an argument of the kernel goes unused. So none may be seen to be a constant, and all are
        # handed back and kept alive.
        kernel = xla_metadata_call(with_arguments, xla_cpu_small_call="true", inlineable="false")
        results, _ = lax.optimization_barrier(kernel(*map(lax.optimization_barrier, closed.consts)))
    else:
        results, _ = with_arguments(*closed.consts)
    return jax.tree.unflatten(jax.tree.structure(shape), results)
