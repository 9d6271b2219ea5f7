"""Taking a fit or a posterior in place of `params`: its values, for the right cells, and its method."""

from typing import Any

import numpy as np

from ..data.data import Data
from ..errors import DataError, listed
from .likelihood import DEFAULT_METHOD
from .method import Method


def parameter_sets(params: Any, count: int, data: Data) -> list[Any]:
    """Up to `count` sets of values from a result. Anything else is one set already."""
    if not hasattr(params, "_parameter_sets"):
        return [params]
    sets = params._parameter_sets(count)
    own = [name for name, value in sets[0].items() if np.ndim(value)]
    if not own:
        return sets
    places = _places(params.data, data, own)
    return [each | {name: np.asarray(each[name])[places] for name in own} for each in sets]


def _places(fitted: Data, data: Data, names: list[str]) -> np.ndarray:
    known = set(fitted.cells)
    if strangers := [cell for cell in data.cells if cell not in known]:
        raise DataError(
            f"The result has a value of {listed(names)} for each of its cells, {listed(fitted.cells)}, but none for "
            f"{listed(strangers)}. Select from result.data, or pass a mapping with the values that you mean."
        )
    places = fitted._positions(list(data.cells))
    # Two sets of cells that were never named both begin with cell_1.
    is_comparable = len(data) < len(fitted) and data.values.shape[1:] == fitted.values.shape[1:]
    if is_comparable and (np.abs(data.values - fitted.values[places]) > 0).any():
        raise DataError(
            f"These cells have the names of some of the result's, but other readings, so its values of {listed(names)} "
            "are not theirs. Select from result.data, or pass the values as a mapping."
        )
    return places


def method_for(params: Any, method: Method | None) -> Method:
    if method is not None:
        return method
    own = getattr(params, "method", None)
    return own if isinstance(own, Method) else DEFAULT_METHOD
