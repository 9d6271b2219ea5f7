"""The log-likelihood."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
from jaxtyping import Array, Float

from ..data.data import Data
from ..data.lineages import as_units
from ..data.tracing import hold_timing
from ..methods.gaussian.method import count_most_scalars
from ..methods.lna import DEFAULT_METHOD
from ..methods.method import Method, check_method, compute_log_likelihoods, gather_cells
from ..model.binding import bind_values
from ..model.equations import Equations
from ..model.functions import Function
from ..model.model import Model
from ..model.traced import is_users, trace_code
from ..propagation.driver import Cells

_MODELS_KEPT = 32  # compiled; each takes megabytes


def log_likelihood(
    model: Model, data: Data, params: Mapping[str, Any], *, method: Method = DEFAULT_METHOD, per_cell: bool = False
) -> Float[Array, "*cells"]:
    """The log-likelihood of all cells together, a scalar, or of each one, `(cells,)`, if `per_cell`.

    `params` maps each name to a number, a `(cells,)` array, a Series or mapping by cell name, or for a model
    `from_function` a module or a `Shared`. It works under `jit`, `vmap`, `grad`, `jvp` and `hessian`, in `params` and
    in whatever JAX code of your own holds or closes over. With a Gaussian method it has a gradient in the readings and
    in inputs' values too. Where a parameter is impossible or a solve fails, it is `-inf` and its gradient is finite.
    With `parents`, read lineage for cell: they are in the order of `data.lineages`, and have their founders' names.
    """
    data = hold_timing(data)
    check = functools.partial(check_method, method)
    equations, readings, values = bind_values(model, data, params, count_most_scalars(method), check)
    cells = gather_cells(equations, as_units(data), readings, values, method)
    compiled = _make_compiler(_identify(equations))
    if not is_users(method):
        return compiled(equations, method, cells, bool(per_cell), None)
    # A compiled call would keep what the method closes over, so its code is part of the cache's key.
    code, traced = trace_code(lambda cells: _evaluate(equations, method, cells, bool(per_cell)), cells, orders=0)
    if traced:
        return _evaluate(equations, method, cells, bool(per_cell))
    return compiled(equations, method, cells, bool(per_cell), code.key)


def _evaluate(equations: Equations, method: Method, cells: Cells, per_cell: bool) -> Array:
    log_likelihoods = compute_log_likelihoods(method, equations, cells, per_cell)
    return log_likelihoods if per_cell else log_likelihoods.sum()


def _identify(equations: Equations) -> Any:
    """Quickly. Models that differ only elsewhere than in their dynamics are kept, and dropped, together."""
    return tuple(law.code if isinstance(law, Function) else law.trees for law in equations.kinetics.laws)


@functools.lru_cache(maxsize=_MODELS_KEPT)
def _make_compiler(model: Any) -> Callable[..., Array]:
    """JAX keeps a function's compiled programs for as long as the function lives, so each model has its own."""

    def log_likelihood(equations: Equations, method: Method, cells: Cells, per_cell: bool, version: Any) -> Array:
        return _evaluate(equations, method, cells, per_cell)

    return jax.jit(log_likelihood, static_argnames=("per_cell", "version"))
