"""The report's second half: the model over the readings."""

import functools
from typing import Any

import numpy as np
import sympy as sp

from ..data.arrays import spread_over
from ..data.data import Data
from ..data.lineages import as_cells
from ..data.windows import previous_times
from ..filtering.result import Trajectories
from ..filtering.trajectories import smooth
from ..inference.density.parameters import PerCell, Population, list_grouping_labels
from ..inference.estimates import list_parameter_sets
from ..inference.fit import Fit
from ..inference.posterior import Posterior
from ..inference.predictive import Predictive, replicate
from ..inference.results.result import list_findings
from ..inference.uncertainty.replicates import SMALL_SHARE
from ..methods.stand_in import choose_stand_in
from ..model.binding import bind_values
from ..model.equations import Equations
from ..propagation.driver import Cells
from ..simulation.budget import plan_simulation
from . import plot
from .answer import Parts
from .drawing import channel_names, label, shorten, split_cells
from .markup import Picture, heading, paragraph

_SHOWN_SPECIES = 6
_MOST_BANDS = 6  # more groups would hide one another, and are pooled
_MOST_CELLS = 200
_POINTS = 200  # in time
# Of cells times draws that are smoothed. On a lattice, each costs a hundred times more.
_MOST_PATHS = 5000
_MOST_EXACT_PATHS = 50
_SIMULATED_CELLS = 1000


def show_fit(result: Fit | Posterior, is_rhythmic: bool) -> Parts:
    data = result.data
    channels = len(channel_names(result.data))
    is_slow = choose_stand_in(result.method, result.model.equations) is not result.method
    at = _subdivide(data) if is_slow else np.linspace(np.min(data.start), np.nanmax(data.times), _POINTS)
    draws = int(np.clip((_MOST_EXACT_PATHS if is_slow else _MOST_PATHS) // len(data), 3, 50))
    paths = smooth(result.model, data, result, at=at, draws=draws)
    cells = _choose_cells(paths, [name for finding in list_findings(result) for name in finding.cells])
    yield heading("The fit over the data")
    yield from _show_replicates(result, paths, is_rhythmic)

    def readings(axes: np.ndarray) -> None:
        for (cell, kind), columns in zip(
            cells.items(), np.hstack(np.split(axes, len(axes) // channels)).T, strict=True
        ):
            plot.predictions(paths, cell=cell, ax=columns)
            label(columns[0], title=f"{kind}: {shorten(data.cells[cell])}")

    def overview(axes: np.ndarray) -> None:
        plot.data(data, cells=spread_over(len(data), _MOST_CELLS), ax=axes[:, 0])
        plot.residuals(paths, ax=axes[:, 1])

    columns = min(len(cells), 2)
    caption = "Typical cells beside those that fit worst. " * (len(data) > 1) + (
        "Nine readings in ten (black) should lie inside the range that the model predicted for each from the earlier "
        "ones."
    )
    yield Picture("cells", caption, (channels * len(cells) // columns, columns), (4.6, 2.1), readings)
    caption = (
        "The cells together, and how the model's errors are correlated in time. If it is right, about 19 bars in 20 "
        "end inside the grey band."
    )
    yield Picture("residuals", caption, (channels, 2), (4.6, 2.3), overview)
    yield from _show_species(result.model.equations, paths, list(cells)[:columns], isinstance(result, Fit))


def _subdivide(data: Data) -> np.ndarray:
    """Each interval between readings in equal parts, so that a method can use one propagator for all."""
    ends = data.times[..., None]
    starts = np.fmax(previous_times(data.times), np.reshape(data.start, (-1, 1)))[..., None]
    parts = max(_POINTS // data.times.shape[1], 1)
    return (ends - (ends - starts) * np.arange(parts)[::-1] / parts).reshape(len(starts), -1)


def _choose_cells(paths: Trajectories, blamed: list[str]) -> dict[int, str]:
    """One or two pairs of a typical cell and a bad one, by their one-step errors.

    A cell that failed is the worst.
    """
    squares = np.square(np.asarray(paths.residuals))
    misfit = np.nansum(squares, axis=(1, 2)) / np.maximum((~np.isnan(squares)).sum(axis=(1, 2)), 1)
    order = np.argsort(np.where(np.isfinite(np.asarray(paths.log_likelihood)), misfit, np.inf)).tolist()
    middle = (len(order) - 1) // 2
    if len(order) < 4:
        return {order[-1]: "the cell"} if len(order) == 1 else {order[middle]: "typical", order[-1]: "worst"}
    places = {name: cell for cell, name in enumerate(paths.cells) if cell != order[-1]}
    named = [places[name] for name in blamed if name in places]
    last = named[0] if named else order[-2]
    rest = [cell for cell in order[:-1] if cell != last]
    first, second = sorted(rest, key=lambda cell: (cell in named, abs(order.index(cell) - middle)))[:2]
    kinds = {first: "typical", order[-1]: "worst", second: "typical", last: "next worst"}
    return {cell: "in a warning" if cell in named else kind for cell, kind in kinds.items()}


def _replicate_quickly(result: Fit | Posterior, chosen: np.ndarray, means: np.ndarray) -> Predictive | None:
    """Of the `chosen` units, in some seconds. `means` are the species' in all cells.

    None if too few of them finish.
    """
    units = result.problem.data[chosen]
    data = as_cells(units)
    schedule = data.setup.schedule
    draws = int(np.clip(_SIMULATED_CELLS // len(data), 20, 100))
    (estimates,) = list_parameter_sets(result, 1, units)
    equations, _, values = bind_values(result.model, units, estimates, 0, lambda _: None, False)
    cells = Cells(values, schedule, np.zeros((0, 0, len(units))))  # type: ignore[arg-type]
    typical: Any = np.tile(
        np.ma.masked_invalid(means).mean(axis=(0, 1)).filled(0)[:, None], (len(schedule.start), 1, len(units))
    )
    simulator, _, most = plan_simulation(equations, cells, typical, range(draws * len(units), 0))
    found = replicate(result.model, data, result, draws, simulator, 0, int(most), quiet=True)
    is_lost = (np.isnan(found.values) & ~np.isnan(data.values)[None]).any(axis=(2, 3))
    return found if is_lost.mean() < SMALL_SHARE else None


def _show_replicates(result: Fit | Posterior, paths: Trajectories, is_rhythmic: bool) -> Parts:
    data: Data = result.data
    count = len(result.problem.data)
    chosen = spread_over(count, max(_MOST_CELLS * count // len(data), 1))
    found: Predictive | None = None if data.constraints else _replicate_quickly(result, chosen, paths.mean)
    if found is None:
        cause = (
            "cells cannot be simulated under constraints" if data.constraints else "too few simulated cells finished"
        )
        yield paragraph(f"There is no predictive check, since {cause}.")
        return
    by = next(iter(list_grouping_labels(result.problem.params)), None)
    by = by if len(split_cells(found.data, by)) <= _MOST_BANDS else None
    channels = len(channel_names(data))
    caption = "The data (dots) over experiments simulated afresh from the result. Most should lie inside the band."
    if any(isinstance(each, PerCell | Population) for each in result.problem.params.values()):
        caption += " Each cell and dish keeps the values that were fitted to it."
    shape = channels, min(len(data), 2)
    yield Picture("predictive", caption, shape, (4.6, 2.5), lambda ax: plot.predictive(found, by=by, ax=ax))
    if is_rhythmic and data.values.shape[1] > 3:
        caption = (
            "The cells' mean spectrum over that of the simulated experiments. A sharper peak is a steadier rhythm. One "
            "in the grey zone, where a cell shows under two periods, may be only a drift."
        )
        yield Picture("spectrum", caption, (channels, 1), (5.4, 2.6), lambda ax: plot.spectrum(found, by=by, ax=ax))


def _show_species(equations: Equations, paths: Trajectories, cells: list[int], is_fit: bool) -> Parts:
    species = paths.species[-_SHOWN_SPECIES:]

    def hidden(axes: np.ndarray) -> None:
        for cell, column in zip(cells, axes.T, strict=True):
            plot.trajectories(paths, cell=cell, species=species, ax=column)
            label(column[0], title=shorten(paths.cells[cell]))

    yield heading("Hidden species")
    if paths._source is not None and (data := paths._source[1]).parents:
        largest = max(data.lineages, key=lambda founder: len(data.lineages[founder]))
        caption = "The largest lineage: who descends from whom, and each cell's species given all its readings."
        draw = functools.partial(plot.lineage, paths, lineage=largest, species=species)
        yield Picture("lineage", caption, (1 + len(species), 1), (8, 1.9), lambda ax: draw(ax=ax))
    if on := _find_active_states(equations, paths):
        caption = "A typical cell's readings, the chance that its gene was on, and its likely number of transcripts."
        yield Picture("bursts", caption, (3, 1), (8, 1.3), lambda ax: plot.bursts(paths, cell=cells[0], on=on, ax=ax))
    what = "The number of molecules" if equations.kinetics.is_network else "Each variable"
    caption = f"{what} given all of a cell's readings, with a 90% band."
    caption += " The band takes the estimates as exact; after sample, it has their uncertainty too." * is_fit
    yield Picture("species", caption, (len(species), len(cells)), (4.6, 1.6), hidden)


def _find_active_states(equations: Equations, paths: Trajectories) -> list[str]:
    """The species of at most two copies that make the largest one on the lattice."""
    sizes = {name: each.shape[2] for name, each in (paths.marginals or {}).items()}
    if not sizes or not equations.kinetics.is_typed:
        return []
    made = equations.network.stoichiometry[paths.species.index(max(sizes, key=sizes.__getitem__))] > 0
    rates = [tree for tree, makes in zip(equations.network.rates.trees, made, strict=True) if makes]
    found = [name for name, size in sizes.items() if size <= 3 and any(tree.has(sp.Symbol(name)) for tree in rates)]
    return found if len(found) == 1 else [name for name in found if name == "on"]
