"""Groups side by side."""

from typing import Any

import numpy as np

from ..errors import ModelError, quote
from ..inference.density.groups import expand_groups, strip_level
from ..inference.fit import Fit
from ..inference.posterior import Posterior
from .drawing import band_width, finish, label, literal, make_grid, places, shorten
from .estimates import move_within


def list_grouped(result: Fit | Posterior) -> dict[str, list[str]]:
    """The rows of the summary that are levels, by their parameter."""
    inferred = result.draws if isinstance(result, Posterior) else result.standard_errors
    groupings = expand_groups(result.priors, result.problem.data).groupings
    return {name: rows for name, each in groupings.items() if (rows := [x for x in each.names if x in inferred])}


def _find_label(result: Fit | Posterior, name: str) -> str | None:
    base, _, setting = name.rpartition("_")
    return getattr(result.priors.get(name, getattr(result.priors.get(base), setting, None)), "by", None)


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
    axes = make_grid(ax, len(shown), (2.6, 2.4))
    for name, panel in zip(shown, axes, strict=True):
        own = table.loc[rows[name]]
        if "estimate" in own:
            middle = own["estimate"]
            reach = band_width(0.9) * own["standard_error"].to_numpy()
            if is_result:
                given = expand_groups(result.priors, result.problem.data).given
                moves = np.outer(reach, [-1, 1])
                ends = [move_within(given.get(row), middle[row], x) for row, x in zip(rows[name], moves, strict=True)]
                reach = np.abs(np.transpose(ends) - middle.to_numpy())
        else:
            middle = own["50%"]
            reach = np.abs(own[["5%", "95%"]].sub(own["50%"], axis=0).to_numpy().T)
        reach = np.where(np.isfinite(reach), reach, np.nan)
        for place, value in enumerate(middle):
            panel.errorbar(place, value, reach[..., place, None], fmt="o", color=f"C{place % 10}", capsize=3)
        levels = [row[len(name) + 1 : -1] for row in rows[name]]
        slant: dict[str, Any] = {"rotation": 35, "ha": "right"} if sum(map(len, levels)) > 16 else {}
        if slant and len(levels) > 6:  # slanted names would overlap
            slant = {"rotation": 90}
        panel.set_xticks(range(len(levels)), [literal(shorten(x, 22)) for x in levels], **slant)
        panel.set_xlim(-0.6, len(levels) - 0.4)
        label(panel, _find_label(result, name) if is_result else None, name)
    return finish(axes)
