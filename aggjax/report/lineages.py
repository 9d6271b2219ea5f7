"""A family tree, with its hidden species."""

from typing import Any

import numpy as np

from ..errors import ModelError
from ..filtering.result import Trajectories
from .drawing import INK, band_width, check_kind, finish, label, literal, make_panels, places, shorten

_MOST_NAMED = 16  # leaves


def lineage(paths: Trajectories, *, lineage: Any = 0, species: Any = None, level: float = 0.9, ax: Any = None) -> Any:
    """One lineage, by its founder's name or its position: a panel with its tree, and one for each of `species`.

    Each cell has one colour throughout, and a `level` band. A cell that was never seen is dashed.
    """
    from matplotlib import colormaps

    check_kind(paths, Trajectories, "the result of aj.smooth(model, data, fit)")
    pedigree = paths._source and paths._source[1].setup.framing.pedigree
    if not paths._source or not pedigree:
        raise ModelError("These cells have no parents. For one cell, use aj.plot.trajectories.")
    (place,) = places(lineage, pedigree.founders, "lineage")
    walk = pedigree.walks[place]
    chosen = places(species, paths.species, "species")
    parents = dict(pedigree.parents)
    leaves = [visit.name for visit in walk if visit.end is None]
    heights = {name: float(height) for height, name in enumerate(leaves)}
    below: dict[str, list[float]] = {}
    for visit in reversed(walk):
        heights.setdefault(visit.name, float(np.mean(below.get(visit.name, 0))))
        below.setdefault(parents.get(visit.name, ""), []).append(heights[visit.name])
    tree, *panels = axes = make_panels(ax, 1 + len(chosen), size=(7, 1.9), sharex=True)[:, 0]
    for visit in walk:
        height = heights[visit.name]
        colour = colormaps["turbo"](0.08 + 0.84 * (height + 0.5) / len(leaves))
        last = (
            np.fmax.reduce(paths._source[1].times[visit.row], initial=visit.start) if visit.end is None else visit.end
        )
        tree.plot([visit.start, last], [height] * 2, color=colour, linestyle="-" if visit.is_seen else "--")
        tree.vlines(visit.start, height, heights[parents.get(visit.name, visit.name)], color=INK, linewidth=0.6)
        times = paths.times[visit.row] if paths.times.ndim == 2 else paths.times
        order = np.argsort(times)
        for index, panel in zip(chosen, panels, strict=True) if visit.is_seen else ():
            mean = paths.mean[visit.row, order, index]
            reach = band_width(level) * paths.sd[visit.row, order, index]
            panel.plot(times[order], mean, color=colour, linewidth=1)
            panel.fill_between(times[order], mean - reach, mean + reach, color=colour, alpha=0.15, linewidth=0)
    named = leaves if len(leaves) <= _MOST_NAMED else []
    tree.set_yticks(range(len(named)), [literal(shorten(name, 20)) for name in named], fontsize="x-small")
    label(tree, title=f"lineage of {shorten(walk[0].name)}")
    for index, panel in zip(chosen, panels, strict=True):
        label(panel, "time" if panel is axes[-1] else None, paths.species[index])
    return finish(axes[:, None])
