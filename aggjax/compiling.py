"""Compiling sooner, and rightly."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp

from .tracers import is_staging
from .workers import count_cores, keep_settings

# The first that this release of XLA knows is used. Each halves the time to compile a program of
# many small operations.
_QUICK_OPTIONS: tuple[dict[str, Any], ...] = (
    {
        "xla_cpu_use_fusion_emitters": False,
        "xla_llvm_enable_alias_scope_metadata": False,
        "xla_llvm_enable_noalias_metadata": False,
    },
    {"xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE"},
)

_lock = threading.Lock()


@functools.cache
def _find_quick_options(level: int | None) -> dict[str, Any] | None:
    # XLA shares a program among its threads in 32 parts, and pays for each.
    own = {"xla_cpu_parallel_codegen_split_count": min(2 * count_cores(), 32)}
    own |= {} if level is None else {"xla_backend_optimization_level": level}
    for options in _QUICK_OPTIONS if jax.default_backend() == "cpu" else ():
        with contextlib.suppress(Exception):
            jax.jit(lambda: (), compiler_options=options | own).lower().compile()
            return options | own
    return None


def quick_jit(
    function: Callable[..., Any], static_argnames: Any = None, level: int | None = None
) -> Callable[..., Any]:
    """`jax.jit`, for programs whose time goes into compiling and not running.

    `level` is LLVM's level of optimisation. Within another `jit`, this is the plain one.
    """

    @functools.cache
    def jitted(is_inner: bool) -> Callable[..., Any]:
        options = None if is_inner else _find_quick_options(level)
        return jax.jit(function, static_argnames=static_argnames, compiler_options=options)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        with _lock:  # two threads would make two, and each would compile
            compiled = jitted(is_staging())
        return compiled(*arguments)

    return call


def brief_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a program that does little work. It compiles in a third of the time, and runs some times slower."""
    return quick_jit(function, level=0)


def keep_unfused(array: Any) -> Any:
    """For a stack that is about to be indexed.

    Fused with it, jaxlib 0.11.2 to 0.12.1 can read a neighbouring entry.
    """
    return jax.lax.optimization_barrier(array) if isinstance(array, jax.Array) else array


def isolate_rule(equation: Any, are_moving: Sequence[bool]) -> Any:
    """The rule of a jaxpr's `custom_jvp_call` or `custom_vjp_call`, as a closed jaxpr.

    It takes the operands. A forward rule also takes a tangent for each float among them that moves,
    and returns the results' tangents. A reverse rule is given the results as their own cotangents.
    """
    inner = getattr(equation.params["call_jaxpr"], "jaxpr", equation.params["call_jaxpr"])
    alone = inner.replace(eqns=[equation.replace(invars=inner.invars)], outvars=equation.outvars)
    operands = [jax.ShapeDtypeStruct(each.aval.shape, each.aval.dtype) for each in equation.invars]
    chosen = [i for i, each in enumerate(operands) if are_moving[i] and jnp.issubdtype(each.dtype, jnp.floating)]
    constants = getattr(equation.params["call_jaxpr"], "consts", ())

    def differentiate(operands: list[Any], tangents: list[Any]) -> Any:
        def call(*moving: Any) -> list[Any]:
            given = dict(enumerate(operands)) | dict(zip(chosen, moving, strict=True))
            results = jax.core.eval_jaxpr(alone, constants, *given.values())
            return [each for each in results if jnp.issubdtype(each.dtype, jnp.floating)]

        moving = [operands[index] for index in chosen]
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(call, moving, tangents)[1]
        results, pull_back = jax.vjp(call, *moving)
        return pull_back(results)

    return jax.make_jaxpr(differentiate)(operands, [operands[index] for index in chosen])


@contextlib.contextmanager
def run_meanwhile(work: Callable[[], Any], is_safe: bool = True) -> Iterator[Callable[[], Any]]:
    """Do `work` on another core, or first unless that `is_safe`.

    Gives a function that waits for its result.
    """
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(keep_settings(lambda _: work()), None)
        if not is_safe:
            future.exception()
        yield future.result
