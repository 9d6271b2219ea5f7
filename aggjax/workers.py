"""Compiled calls on all cores.

JAX releases the interpreter's lock while it computes, so threads are enough.
"""

import contextlib
import functools
import gc
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
from threadpoolctl import threadpool_limits

from .progress import show_count

Item = TypeVar("Item")
Output = TypeVar("Output")

_ALLOCATIONS_PER_COLLECTION = 200_000
_PUBLIC_SETTINGS = (
    "enable_x64 default_device default_matmul_precision default_prng_impl threefry_partitionable "
    "numpy_dtype_promotion numpy_rank_promotion debug_nans debug_infs"
)


def count_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _SpareCores(contextlib.ContextDecorator):
    """A context that keeps two kinds of idle work off the cores.

    BLAS has one thread, since its others would spin after each call. And Python seldom searches for cycles, which
    tracing's millions of objects would have it do. Both hold for the whole process, until the last caller has left.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.callers = 0

    def __enter__(self) -> None:
        import scipy.linalg  # noqa: F401  (JAX calls SciPy's own BLAS, which must be loaded to be limited)

        with self.lock:
            if not self.callers:
                self.limits = threadpool_limits(1, "blas")
                self.threshold = gc.get_threshold()[0]
                gc.set_threshold(self.threshold and max(self.threshold, _ALLOCATIONS_PER_COLLECTION))
            self.callers += 1

    def __exit__(self, *_: Any) -> None:
        with self.lock:
            self.callers -= 1
            if not self.callers:
                self.limits.restore_original_limits()
                gc.set_threshold(self.threshold)


spare_cores = _SpareCores()


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count_cores(), thread_name_prefix="aggjax")


def _list_settings() -> list[Any]:
    """Those that a thread can have.

    JAX has no public list, so without its private one the main ones must do.
    """
    try:
        from jax._src.config import config_states

        states = list(config_states.values())
    except (ImportError, AttributeError):
        states = [getattr(jax, name, None) for name in _PUBLIC_SETTINGS.split()]
    return [state for state in states if hasattr(state, "value")]


def keep_settings(function: Callable[[Item], Output]) -> Callable[[Item], Output]:
    """`function`, for another thread.

    `with jax.enable_x64(...)` and the like hold only in their own.
    """
    settings = [(state, state.value) for state in _list_settings()]

    def run(item: Item) -> Output:
        with contextlib.ExitStack() as stack:
            for state, value in settings:
                if state.value != value:
                    stack.enter_context(state(value))
            return function(item)

    return run


def run_in_parallel(function: Callable[[Item], Output], items: Iterable[Item], things: str = "") -> list[Output]:
    """The results are NumPy arrays. Given the name of the `things`, their count is shown as progress.

    Where threads want the same program, JAX has one compile it while the others wait.
    """

    def run(item: Item) -> Output:
        return jax.device_get(function(item))

    items = list(items)
    results = []
    for result in map(run, items) if len(items) < 2 else _pool(os.getpid()).map(keep_settings(run), items):
        results.append(result)
        if things:
            show_count(len(results), len(items), things)
    return results
