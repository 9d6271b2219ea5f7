"""The log-likelihood."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
from jaxtyping import Array, Float

from ..data.data import Data
from ..model.binding import bound, parameter_values
from ..model.model import Model
from ..propagation.driver import Cells
from .lna import LNA
from .method import Method, cells_of, check_method, scores_of

DEFAULT_METHOD = LNA()


def log_likelihood(
    model: Model, data: Data, params: Mapping[str, Any], *, method: Method = DEFAULT_METHOD, per_cell: bool = False
) -> Float[Array, "*cells"]:
    """The log-likelihood of all cells together, a scalar, or of each one, `(cells,)`, if `per_cell`.

    `params` maps each name to a number, a `(cells,)` array, or a Series or mapping by cell name. It works under `jit`,
    `vmap`, `grad`, `jvp` and `hessian`. Where a parameter is impossible or a solve fails, it is `-inf` and its gradient
    is finite.
    """
    model, values = bound(model, data)
    check_method(method, model)
    params = parameter_values(model, params, data.inputs, data.cells)
    return _compiled(model, method, cells_of(model, data, values, params), bool(per_cell))


@functools.partial(jax.jit, static_argnames="per_cell")
def _compiled(model: Model, method: Method, cells: Cells, per_cell: bool) -> Array:
    scores = scores_of(method, model, cells, per_cell)
    return scores if per_cell else scores.sum()
