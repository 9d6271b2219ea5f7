"""What the plots share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..data.data import Data, spread_exposure
from ..data.labels import find_levels
from ..errors import ModelError, quote, suggest

INK = "#222222"
ACCENT = "#c2452d"


def make_panels(
    ax: Any, rows: int, columns: int = 1, size: tuple[float, float] = (6.4, 2.4), **options: Any
) -> np.ndarray:
    """A `(rows, columns)` array of axes: the user's, or new ones."""
    if ax is None:
        import matplotlib.pyplot as plt

        figsize = size[0] * columns, size[1] * rows + 0.6
        return plt.subplots(rows, columns, figsize=figsize, squeeze=False, layout="constrained", **options)[1]
    given = np.asarray(ax, dtype=object)
    if given.size != rows * columns:
        raise ModelError(f"This plot has {rows * columns} panel(s), but ax holds {given.size}.")
    return given.reshape(rows, columns)


def check_kind(given: Any, kind: type, wanted: str) -> None:
    if not isinstance(given, kind):
        raise ModelError(f"This plot takes {wanted}, not a {type(given).__name__}.")


def finish(axes: np.ndarray) -> Any:
    """One Axes, or an array of them."""
    return axes.item() if axes.size == 1 else axes.squeeze()


def literal(text: str) -> str:
    """matplotlib would read what lies between dollar signs as a formula."""
    return text.replace("$", r"\$")


def shorten(text: str, most: int = 30) -> str:
    return text if len(text) <= most else f"{text[: most - 1]}…"


def label(ax: Any, x: str | None = None, y: str | None = None, title: str | None = None) -> None:
    for setter, text in ((ax.set_xlabel, x), (ax.set_ylabel, y)):
        if text is not None:
            setter(literal(text))
    if title is not None:
        ax.set_title(literal(title), loc="left", fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)


def places(wanted: Any, names: Sequence[str], what: str) -> list[int]:
    """Positions in `names`, from None for all, a name, a position, or a list of those."""
    if wanted is None:
        return list(range(len(names)))
    if isinstance(wanted, list | tuple | range | np.ndarray):
        return [place for each in wanted for place in places(each, names, what)]
    if isinstance(wanted, int | np.integer) and -len(names) <= wanted < len(names):
        return [int(wanted) % len(names)]
    if wanted not in names:
        raise ModelError(f"There is no {what} {wanted!r}.{suggest(wanted, names)} Choose from {quote(names, 20)}.")
    return [names.index(wanted)]


def channel_names(data: Data) -> tuple[str, ...]:
    return data.channels or ("reading",)


def split_cells(data: Data, by: str | None, chosen: Sequence[int] | None = None) -> dict[str, list[int]]:
    """The positions of the `chosen` cells in each level of a label.

    Without one, they are one group with no name.
    """
    chosen = range(len(data)) if chosen is None else chosen
    if by is None:
        return {"": list(chosen)}
    levels, index = find_levels(data.labels, by, data.cells)
    groups = {
        f"{by} = {level}": [cell for cell in chosen if index[cell] == place] for place, level in enumerate(levels)
    }
    return {name: cells for name, cells in groups.items() if cells}


def make_grid(ax: Any, count: int, size: tuple[float, float]) -> np.ndarray:
    """`count` axes, four to a row."""
    if ax is not None:
        return make_panels(ax, count).ravel()
    rows = -(-count // 4)
    axes = make_panels(None, rows, -(-count // rows), size).ravel()
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def find_lengths(data: Data, cell: int, channel: int, aggregates: bool = True) -> np.ndarray:
    """Of the windows, as they are drawn. Those that overlap would hide one another, and are drawn as snapshots are."""
    return spread_exposure(data)[cell, :, channel] * (aggregates and not data.overlap)


def draw_readings(ax: Any, times: np.ndarray, lengths: np.ndarray, values: np.ndarray, **style: Any) -> None:
    """Each as a bar across its window, or as a dot at its time."""
    style = {"color": INK, "zorder": 3} | style
    if (lengths > 0).any():
        ax.hlines(values, times - lengths, times, **{"linewidth": 1.6} | style)
    else:
        ax.plot(times, values, "o", markersize=3, **style)


def mark_outliers(ax: Any, times: np.ndarray, values: np.ndarray, outlier: np.ndarray) -> None:
    if (is_aside := outlier > 0.5).any():
        ax.plot(times[is_aside], values[is_aside], "x", color=ACCENT, zorder=4, label="set aside")


def band_width(level: float) -> float:
    """In standard deviations."""
    from scipy.special import ndtri

    if not 0 < level < 1:
        raise ModelError(f"level must lie between 0 and 1, not {level!r}.")
    return float(ndtri((1 + level) / 2))
