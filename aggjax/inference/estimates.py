"""Taking a fit or a posterior in place of `params`: its values, for the right cells, and its method."""

from typing import Any

import numpy as np

from ..data.arrays import spread_over
from ..data.data import Data
from ..data.names import locate_cells
from ..errors import DataError, quote
from ..methods.lna import DEFAULT_METHOD
from ..methods.method import Method
from .fit import Fit
from .posterior import Posterior


def list_parameter_sets(params: Any, count: int, data: Data) -> list[Any]:
    """Up to `count` sets of values from a result. Anything else is one set already."""
    if isinstance(params, Posterior):
        flat = {name: values.reshape(-1, *values.shape[2:]) for name, values in params.draws.items()}
        chosen = spread_over(len(next(iter(flat.values()))), count)
        sets = [params.priors | {name: values[index] for name, values in flat.items()} for index in chosen]
    elif isinstance(params, Fit):
        sets = [params.params]
    else:
        return [params]
    own = [name for name, value in sets[0].items() if np.ndim(value)]
    if not own:
        return sets
    places = _match_fitted_cells(params.data, data, own)
    return [each | {name: np.asarray(each[name])[places] for name in own} for each in sets]


def _match_fitted_cells(fitted: Data, data: Data, names: list[str]) -> np.ndarray:
    known = set(fitted.cells)
    if strangers := [cell for cell in data.cells if cell not in known]:
        raise DataError(
            f"The result has a value of {quote(names)} for each of its cells, {quote(fitted.cells)}, but none for "
            f"{quote(strangers)}. Select from result.data, or pass a mapping with the values that you mean."
        )
    places = locate_cells(fitted.cells, list(data.cells))
    # Two sets of cells that were never named both begin with cell_1.
    is_comparable = len(data) < len(fitted) and data.values.shape[1:] == fitted.values.shape[1:]
    if is_comparable and (np.abs(data.values - fitted.values[places]) > 0).any():
        raise DataError(
            f"These cells have the names of some of the result's, but other readings, so its values of {quote(names)} "
            "are not theirs. Select from result.data, or pass the values as a mapping."
        )
    return places


def choose_method(params: Any, method: Method | None) -> Method:
    if method is not None:
        return method
    own = getattr(params, "method", None)
    return own if isinstance(own, Method) else DEFAULT_METHOD
