"""Plots against time."""

import functools
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
import sympy as sp

from ..data.data import Data, spread_exposure
from ..data.spectra import average_periodograms, list_frequencies
from ..errors import ModelError
from ..filtering.result import Trajectories
from ..inference.predictive import Predictive
from ..model.binding import channel_order
from ..model.scope import Scope
from .drawing import (
    ACCENT,
    INK,
    band_width,
    channel_names,
    check_kind,
    draw_readings,
    find_lengths,
    finish,
    label,
    literal,
    make_panels,
    mark_outliers,
    places,
    shorten,
    split_cells,
)

_MOST_NAMED_CELLS = 6


def data(data: Data, *, cells: Any = None, ax: Any = None, by: str | None = None) -> Any:
    """The readings of `cells` (names or positions; all by default), with a row of panels for each channel.

    `by` names a label, whose levels then stand side by side.
    """
    check_kind(data, Data, "an aj.Data")
    chosen = places(cells, data.cells, "cell")
    names = channel_names(data)
    groups = split_cells(data, by, chosen)
    axes = make_panels(ax, len(names), len(groups), size=(max(2.6, 6.4 / len(groups)), 3), sharex=True)
    are_few = len(chosen) <= _MOST_NAMED_CELLS and by is None
    for (channel, column), panel in np.ndenumerate(axes):
        title, own = list(groups.items())[column]
        for number, cell in enumerate(own):
            values = data.values[cell, :, channel]
            lengths = find_lengths(data, cell, channel)
            middles = data.times[cell] - lengths / 2
            seen = ~np.isnan(values)
            colour = f"C{(number if are_few else column) % 10}"
            fainter_for_many = max(0.05, min(0.5, 3 / len(own) ** 0.5))
            panel.plot(middles[seen], values[seen], color=colour, linewidth=0.7, alpha=fainter_for_many)
            if are_few:
                draw_readings(panel, data.times[cell], lengths, values, color=colour, label=literal(data.cells[cell]))
        if column:
            panel.sharey(axes[channel, 0])
            panel.autoscale_view()
        heading = shorten(title) if title and not channel else None
        label(panel, "time" if channel == len(names) - 1 else None, None if column else names[channel], heading)
    if are_few:
        axes[0, 0].legend(frameon=False, fontsize="small")
    return finish(axes)


def trajectories(paths: Trajectories, *, cell: Any = 0, species: Any = None, level: float = 0.9, ax: Any = None) -> Any:
    """One cell's mean and `level` band, with a panel for each of `species`.

    Readings of a channel that is proportional to one species are drawn on it, in molecules, across
    their windows.
    """
    _check(paths)
    (place,) = places(cell, paths.cells, "cell")
    chosen = places(species, paths.species, "species")
    width = band_width(level)
    times = paths.times[place] if paths.times.ndim == 2 else paths.times
    order = np.argsort(times)
    axes = make_panels(ax, len(chosen), sharex=True)
    for index, panel in zip(chosen, axes[:, 0], strict=True):
        mean = paths.mean[place, order, index]
        band = mean + np.outer([-width, width], paths.sd[place, order, index])
        if (counts := (paths.marginals or {}).get(paths.species[index])) is not None:  # which are far from Gaussian
            below = np.cumsum(counts[place, order], axis=1)
            band = np.array([(below < (1 + side * level) / 2).sum(axis=1) for side in (-1, 1)])
        (line,) = panel.plot(times[order], mean, label="mean")
        shade = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
        panel.fill_between(times[order], *band, label=f"{level:.0%} band", **shade)
        for channel, values in _readings_of(paths, paths.species[index], place):
            _draw_channel(panel, paths, place, channel, values, label="readings")
        label(panel, "time" if panel is axes[-1, 0] else None, paths.species[index])
    if ax is None:
        max(axes[:, 0], key=lambda panel: len(panel.get_legend_handles_labels()[1])).legend(
            frameon=False, fontsize="small"
        )
    return finish(axes)


def bursts(paths: Trajectories, *, cell: Any = 0, on: Any = "on", species: Any = None, ax: Any = None) -> Any:
    """Three panels for one cell: its readings, the probability that its gene is on, and the mRNA's distribution.

    `paths` come from `smooth` with `Hybrid` or `FSP`. `on` names the promoter's active state, or
    lists several. `species` is the one in the last panel; by default, that with the largest bound.
    """
    _check(paths)
    if not paths.marginals or paths._source is None:
        raise ModelError("These trajectories have no lattice. Use aj.smooth(..., method=aj.Hybrid({'R': 45})).")
    (place,) = places(cell, paths.cells, "cell")
    names = list(paths.marginals)
    source = paths._source[1]
    active = [names[index] for index in places(on, names, "species on the lattice")]
    species = species or max(names, key=lambda name: paths.marginals[name].shape[2])  # type: ignore[index]
    places(species, names, "species on the lattice")
    times = paths.times[place] if paths.times.ndim == 2 else paths.times
    order = np.argsort(times)[: np.isfinite(times).sum()]
    top, middle, bottom = axes = make_panels(ax, 3, size=(6.4, 1.6), sharex=True)[:, 0]
    _draw_channel(top, paths, place, 0, source.values[place, :, 0])
    chance = sum(1 - paths.marginals[name][place, order, 0] for name in active)
    middle.fill_between(times[order], chance, color=ACCENT, linewidth=0.5)
    middle.set_ylim(0, 1.02)
    counts = np.nan_to_num(paths.marginals[species][place, order])
    counts = counts[:, : 2 + np.flatnonzero(counts.max(axis=0) > 1e-3).max(initial=0)]
    shades = (counts / np.maximum(counts.max(axis=1, keepdims=True), 1e-300)).T
    bottom.pcolormesh(times[order], np.arange(len(shades)), shades, cmap="Blues", rasterized=True)
    label(top, None, channel_names(source)[0], paths.cells[place])
    label(middle, None, "chance on")
    label(bottom, "time", species)
    for panel in (top, middle):
        panel.set_xlim(bottom.get_xlim())
    return axes


def _check(paths: Any) -> None:
    check_kind(paths, Trajectories, "the result of aj.smooth(model, data, fit) or aj.filter")


def _draw_channel(ax: Any, paths: Any, cell: int, channel: int, values: np.ndarray, **style: Any) -> np.ndarray:
    """With a cross on each reading that was set aside. Returns the windows' middles."""
    equations, data, _ = paths._source
    lengths = find_lengths(data, cell, channel, equations.readouts[channel_order(equations, data)[channel]].aggregates)
    middles = data.times[cell] - lengths / 2
    draw_readings(ax, data.times[cell], lengths, values, **style)
    if paths.outlier is not None:
        mark_outliers(ax, middles, values, paths.outlier[cell, :, channel])
    return middles


def _readings_of(paths: Trajectories, species: str, cell: int) -> list[tuple[int, np.ndarray]]:
    """Each channel that is proportional to the species, with its readings in molecules."""
    if paths._source is None or paths.predicted is None:
        return []
    equations, data, params = paths._source
    symbol = sp.Symbol(species)
    found = []
    known = {
        sp.Symbol(name): jnp.asarray(value[:, cell] if value.ndim == 2 else value) for name, value in params.items()
    }
    for name, channel in equations.observe.items():
        signal = equations.find_signal(name)
        gain = signal.diff(symbol)
        if signal.free_symbols - set(known) == {symbol} and gain != 0 and not gain.has(symbol):
            scope = Scope(known | {symbol: 0.0})
            place = data.channels.index(name) if data.channels else 0
            values = data.values[cell, :, place]
            if channel.aggregates:
                exposure = spread_exposure(data)[cell, :, place]
                values = values / (exposure * channel.weigh(exposure) * np.mean(channel.weights or 1.0))
            # Draw by draw, as the mean was found: the mean of 1/gain is not 1 over the mean gain.
            molecules = (values[:, None] - np.asarray(scope(signal))) / np.asarray(scope(gain))
            found.append((place, molecules.mean(axis=1)))
    return found


def predictions(paths: Trajectories, *, cell: Any = 0, level: float = 0.9, ax: Any = None) -> Any:
    """One cell's readings, over the `level` band that the model predicted for each from those before it."""
    _check(paths)
    if paths._source is None or paths.predicted is None or paths.predicted_sd is None:
        raise ModelError("These trajectories saw no data. Use the result of aj.filter or aj.smooth.")
    source = paths._source[1]
    (place,) = places(cell, paths.cells, "cell")
    names = channel_names(source)
    axes = make_panels(ax, len(names), sharex=True)
    for channel, panel in enumerate(axes[:, 0]):
        middles = _draw_channel(panel, paths, place, channel, source.values[place, :, channel], label="readings")
        is_own = ~np.isnan(middles)
        mean = paths.predicted[place, is_own, channel]
        spread = band_width(level) * paths.predicted_sd[place, is_own, channel]
        panel.fill_between(
            middles[is_own], mean - spread, mean + spread, alpha=0.25, linewidth=0, label=f"{level:.0%} one-step band"
        )
        label(
            panel, "time" if panel is axes[-1, 0] else None, names[channel], paths.cells[place] if not channel else None
        )
    if ax is None:
        axes[0, 0].legend(frameon=False, fontsize="small")
    return finish(axes)


def residuals(paths: Trajectories, *, lags: int = 10, ax: Any = None) -> Any:
    """The autocorrelation of the one-step residuals.

    Where the model is right, 95% of the bars end inside the band.
    """
    _check(paths)
    table = paths.autocorrelation(lags)
    names = list(dict.fromkeys(table.index.get_level_values("channel")))
    axes = make_panels(ax, len(names))
    for name, panel in zip(names, axes[:, 0], strict=True):
        rows = table.loc[name]
        panel.bar(
            rows.index, 3.92 * rows["standard_error"], 1, -1.96 * rows["standard_error"], color="0.88", linewidth=0
        )
        panel.bar(rows.index, rows["autocorrelation"], 0.4)
        panel.axhline(0, color=INK, linewidth=0.6)
        panel.set_xticks(rows.index)
        label(panel, "lag, in readings", "autocorrelation", name if len(names) > 1 else None)
    return finish(axes)


def predictive(replicates: Predictive, *, level: float = 0.9, ax: Any = None, by: str | None = None) -> Any:
    """The cells' mean and spread at each reading, over the `level` band of the same in the replicates.

    `by` names a label, each of whose levels then has its own colour.
    """
    check_kind(replicates, Predictive, "the result of aj.predictive")
    source = replicates.data
    names = channel_names(replicates.data)
    band_width(level)
    spread = functools.partial(np.nanstd, ddof=1)  # NaN where a single cell was read
    measures: dict[str, Any] = (
        {"mean of cells": np.nanmean, "sd between cells": spread} if len(source) > 1 else {"reading": np.nanmean}
    )
    axes = make_panels(ax, len(names), len(measures), size=(4.2, 2.6))
    matched = np.where(np.isnan(source.values), np.nan, replicates.values)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # times at which no cell was read
        for number, (group, cells) in enumerate(split_cells(source, by).items()):
            times = np.nanmean(source.times[cells], axis=0)
            colour = f"C{number % 10}"
            for (channel, column), panel in np.ndenumerate(axes):
                title, measure = list(measures.items())[column]
                predicted = measure(matched[:, cells][..., channel], 1)
                seen = measure(source.values[cells, :, channel], 0)
                low, middle, high = np.nanquantile(predicted, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
                band = None if number else f"{level:.0%} of simulations"
                read = ~np.isnan(seen)
                panel.fill_between(
                    times[read], low[read], high[read], color=colour, alpha=0.25, linewidth=0, label=band
                )
                panel.plot(times[read], middle[read], color=colour, linewidth=1)
                dots = {"color": colour if by else ACCENT, "label": literal(shorten(group)) or "data"}
                panel.plot(times, seen, "o", markersize=3, **dots)
                label(panel, "time", title, names[channel] if len(names) > 1 else None)
    axes[0, 0].legend(frameon=False, fontsize="small")
    return finish(axes)


def spectrum(replicates: Predictive, *, level: float = 0.9, ax: Any = None, by: str | None = None) -> Any:
    """The cells' mean tapered periodogram, over the `level` band of the same in the replicates from `aj.predictive`.

    The replicates are read as the cells were, so the model's curve has the exposure's smoothing,
    the noise, the gaps and the record's length in it. `by` names a label, each of whose levels then
    has its own colour. Periods over half a cell's record are shaded, since a drift has a peak there
    too.
    """
    from matplotlib.ticker import LogLocator

    check_kind(replicates, Predictive, "the result of aj.predictive(model, data, fit)")
    source = replicates.data
    names = channel_names(replicates.data)
    _ = band_width(level)
    if source.values.shape[1] < 4:
        raise ModelError("A spectrum needs at least 4 readings of a cell.")
    frequencies = list_frequencies(source.times)
    axes = make_panels(ax, len(names), size=(5.2, 2.8))
    both = np.concatenate([source.values[None], np.where(np.isnan(source.values), np.nan, replicates.values)])
    for channel, panel in enumerate(axes[:, 0]):
        for number, (group, cells) in enumerate(split_cells(source, by).items()):
            series = both[:, cells][..., channel]
            seen, *predicted = average_periodograms(source.times[cells], series, frequencies, taper=True)
            low, middle, high = np.nanquantile(predicted, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
            colour = f"C{number % 10}"
            band = None if number else f"{level:.0%} of simulations"
            panel.fill_between(1 / frequencies, low, high, color=colour, alpha=0.25, linewidth=0, label=band)
            panel.plot(1 / frequencies, middle, color=colour, linewidth=0.8, linestyle="--")
            panel.loglog(1 / frequencies, seen, color=colour if by else ACCENT, label=literal(shorten(group)) or "data")
        # Taking off each cell's trend turns any drift into a peak here.
        span = np.nanmedian(np.nanmax(source.times, axis=1) - np.nanmin(source.times, axis=1))
        panel.axvspan(span / 2, 1 / frequencies[0], color="0.9", zorder=0, label="drift peaks here too")
        panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.xaxis.set(major_formatter="{x:g}", minor_formatter="")
        label(panel, "period", "power", names[channel] if len(names) > 1 else None)
    axes[0, 0].legend(frameon=False, fontsize="small")
    return finish(axes)
