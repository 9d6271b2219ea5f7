"""Taking a fit or a posterior in place of `params`: its values, for the right cells, and its method."""

from typing import Any

import numpy as np

from ..data.arrays import spread_over
from ..data.data import Data
from ..data.names import locate_cells
from ..errors import DataError, quote
from ..methods.lna import DEFAULT_METHOD
from ..methods.method import Method
from ..tracers import is_traced
from .density.groups import Grouping, expand_groups
from .density.parameters import ByGroup
from .fit import Fit, list_estimates
from .posterior import Posterior


def list_parameter_sets(params: Any, count: int, data: Data) -> list[Any]:
    """Up to `count` sets of values from a result. Anything else is one set already."""
    if not isinstance(params, Fit | Posterior):
        return [params]
    given = expand_groups(params.problem.params, params.problem.data).given
    if isinstance(params, Posterior):
        flat = {name: values.reshape(-1, *values.shape[2:]) for name, values in params.draws.items()}
        chosen = spread_over(len(next(iter(flat.values()))), count)
        sets = [given | {name: values[index] for name, values in flat.items()} for index in chosen]
    else:
        sets = [given | list_estimates(params)]
    wholes = params.problem.wholes
    entries = wholes.entries
    sets = [
        {name: _find_value(name, params, given, each, data) for name in params.problem.params}
        | {entry: each[entry] for entry in entries}
        for each in sets
    ]
    if own := [name for name, value in sets[0].items() if not isinstance(value, ByGroup) and np.ndim(value)]:
        if not data.cells.is_readable:  # type: ignore[attr-defined]
            sets = [
                x | {name: dict(zip(params.problem.data.cells, x[name], strict=True)) for name in own} for x in sets
            ]
        else:
            places = _match_fitted_cells(params.problem.data, data, own)
            sets = [each | {name: np.asarray(each[name])[places] for name in own} for each in sets]
    return list(map(wholes.gather, sets))


def _find_value(name: str, result: Fit | Posterior, given: dict[str, Any], values: dict[str, Any], data: Data) -> Any:
    """A grouped one goes by the cells' labels, so that it serves new cells too. Failing those, by their names."""
    if not isinstance(grouping := given[name], Grouping):
        return values[name]
    if (by := result.problem.params[name].by) not in data.labels:
        return grouping.spread(values, np)
    return ByGroup({level[len(name) + 1 : -1]: values[level] for level in grouping.names}, by)


def _match_fitted_cells(fitted: Data, data: Data, names: list[str]) -> np.ndarray:
    known = set(fitted.cells)
    if strangers := [cell for cell in data.cells if cell not in known]:
        raise DataError(
            f"The result has a value of {quote(names)} for each of its cells, {quote(fitted.cells)}, but none for "
            f"{quote(strangers)}. Select from result.data, "
            "pass labels= that say which group is meant, or pass a mapping of values."
        )
    places = locate_cells(fitted.cells, list(data.cells))
    # Two sets of cells that were never named both begin with cell_1.
    is_comparable = (
        len(data) < len(fitted) and not is_traced(data.values) and data.values.shape[1:] == fitted.values.shape[1:]
    )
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
