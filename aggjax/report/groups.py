"""Groups side by side."""

import math
from typing import Any

import numpy as np

from ..errors import ModelError, quote
from ..inference.density.groups import expand_groups, strip_level
from ..inference.fit import Fit
from ..inference.posterior import Posterior
from .drawing import band_width, finish, label, literal, make_grid, make_panels, places, shorten
from .estimates import move_within

_MOST_ABREAST = 10  # levels, in panels that stand side by side. There are no more colours either.
_MOST_NAMED = 100
_LEVEL_WIDTH = 0.2  # inches
_WIDEST = 10.0


def _style_level(place: int, count: int) -> dict[str, Any]:
    return {"color": f"C{place}", "capsize": 3} if count <= _MOST_ABREAST else {"color": "C0", "markersize": 3}


def arrange_panels(rows: list[list[str]]) -> tuple[tuple[int, int], tuple[float, float]]:
    """The grid for the parameters that have these rows, and a panel's size."""
    most = max(map(len, rows))
    if most <= _MOST_ABREAST:
        return (1, len(rows)), (2.6, 2.4)
    return (len(rows), 1), (min(_WIDEST, _LEVEL_WIDTH * most + 2), 2.6)


def list_grouped(result: Fit | Posterior) -> dict[str, list[str]]:
    """The rows of the summary that are levels, by their parameter."""
    inferred = result.draws if isinstance(result, Posterior) else result.standard_errors
    groupings = expand_groups(result.problem.params, result.problem.data).groupings
    return {name: rows for name, each in groupings.items() if (rows := [x for x in each.names if x in inferred])}


def _find_label(result: Fit | Posterior, name: str) -> str | None:
    base, _, setting = name.rpartition("_")
    return getattr(result.problem.params.get(name, getattr(result.problem.params.get(base), setting, None)), "by", None)


def group_rows(table: Any) -> dict[str, list[str]]:
    return {name: [row for row in table.index if strip_level(row) == name] for name in map(strip_level, table.index)}


def groups(result: Any, names: Any = None, *, ax: Any = None) -> Any:
    """Each level's value with its 90% interval, in a panel for each of `names`. By default, every grouped parameter.

    `result` is a `Fit`, a `Posterior`, or a table from `derive` or `summary`.
    """
    is_result = isinstance(result, Fit | Posterior)
    table = result.summary() if is_result else result
    if not {"estimate", "50%"} & set(getattr(table, "columns", ())):
        raise ModelError(f"This plot takes a result, or a table from its derive, not a {type(result).__name__}.")
    rows = list_grouped(result) if is_result and names is None else group_rows(table)
    if not rows:
        raise ModelError(f"No parameter has groups. Use aj.ByGroup, or name some of {quote(group_rows(table))}.")
    shown = [list(rows)[place] for place in places(names, list(rows), "parameter")]
    shape, size = arrange_panels([rows[name] for name in shown])
    axes = make_panels(ax, len(shown), size=size)[:, 0] if shape[0] > 1 else make_grid(ax, len(shown), size)
    for name, panel in zip(shown, axes, strict=True):
        own = table.loc[rows[name]]
        if "estimate" in own:
            middle = own["estimate"]
            reach = band_width(0.9) * own["standard_error"].to_numpy()
            if is_result:
                given = expand_groups(result.problem.params, result.problem.data).given
                moves = np.outer(reach, [-1, 1])
                ends = [move_within(given.get(row), middle[row], x) for row, x in zip(rows[name], moves, strict=True)]
                reach = np.abs(np.transpose(ends) - middle.to_numpy())
        else:
            middle = own["50%"]
            reach = np.abs(own[["5%", "95%"]].sub(own["50%"], axis=0).to_numpy().T)
        reach = np.where(np.isfinite(reach), reach, np.nan)
        for place, value in enumerate(middle):
            panel.errorbar(place, value, reach[..., place, None], fmt="o", **_style_level(place, len(middle)))
        levels = [row[len(name) + 1 : -1] for row in rows[name]]
        slant: dict[str, Any] = {"rotation": 35, "ha": "right"} if sum(map(len, levels)) > 16 else {}
        if slant and len(levels) > 6:  # slanted names would overlap
            slant = {"rotation": 90}
        named = range(0, len(levels), math.ceil(len(levels) / _MOST_NAMED))
        slant |= {"fontsize": "xx-small"} if len(named) > 3 * _MOST_ABREAST else {}
        panel.set_xticks(named, [literal(shorten(levels[place], 22)) for place in named], **slant)
        panel.set_xlim(-0.6, len(levels) - 0.4)
        label(panel, _find_label(result, name) if is_result else None, name)
    return finish(axes)
