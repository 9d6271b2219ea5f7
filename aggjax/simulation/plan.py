"""The cells and stamps of an experiment that is to be simulated, as a `Data` with no readings."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ..data.arrays import as_floats
from ..data.data import Data, as_argument
from ..data.events import cells_named_in
from ..data.inputs import cells_named_by
from ..data.labels import list_labels
from ..data.names import Names, adopt_names, default_names, match_rows, names_of, row_names_of, unique_names
from ..data.own_stamps import is_by_channel
from ..data.windows import find_openings
from ..errors import DataError, check_positive, check_whole

_MOST_CELLS = 200_000


def plan_experiment(channels: Names, params: Any, cells: Any, times: Any, **options: Any) -> Data:
    """`options` are those of `Data`."""
    given = unique_names(cells) if not isinstance(cells, str) and np.ndim(cells) == 1 and len(cells) else ()
    timing = times, options["exposure"]
    are_own = [is_by_channel(x, channels, given) and bool(x.keys() & set(channels)) for x in timing]
    rows = [row for x, is_own in zip(timing, are_own, strict=True) for row in (x.values() if is_own else [x])]
    names = given or _name_cells(cells, params, rows, options)

    def leave_blank(stamps: Any) -> np.ndarray:
        columns = np.atleast_1d(as_floats(match_rows(stamps, names, "times"), "times")).shape[-1]
        return np.full((len(names), columns), np.nan)

    if not any(are_own):
        return Data(leave_blank(times), times, cells=names, **options)
    blank = {name: leave_blank(times.get(name, 0.0) if are_own[0] else times) for name in channels}
    return Data(blank, times, cells=names, **options)


def _name_cells(count: Any, params: Any, rows: Sequence[Any], options: Mapping[str, Any]) -> Names:
    """From the first value that names so many."""
    columns = list_labels(options["labels"]).values()
    offers = [*map(names_of, params.values())] if isinstance(params, Mapping) else []
    offers += [names_of(options["start"]), *map(row_names_of, rows), *cells_named_by(options["inputs"])]
    offers += [*cells_named_in(options["events"]), *map(names_of, columns)]
    if isinstance(count, int) and count == 1:
        count = max((len(x) for x in columns if np.ndim(x) or isinstance(x, Mapping)), default=1)
        if isinstance(parents := options["parents"], Mapping) and parents:
            related = unique_names(dict.fromkeys(name for pair in parents.items() for name in pair[::-1]))
            return next(filter(None, map(row_names_of, rows)), related)
    count = check_whole("cells", count)
    return adopt_names(count, offers, default_names(count))


def grow_lineages(founders: Data, cycle: Any, rng: np.random.Generator) -> Data:
    """Each cell divides at her last stamp within one cycle of her birth, until the stamps end.

    `cycle` is its length, or a NumPyro distribution of lengths. Daughters take all else from their founder.
    """
    if founders.setup.framing.pedigree is not None:
        raise DataError("Give either parents or cycle, which makes a pedigree of its own.")
    is_random = hasattr(cycle, "sample")
    cycle = cycle if is_random else check_positive("cycle", cycle)
    stamps = founders.times
    openings = find_openings(stamps, founders.exposure)
    starts = np.broadcast_to(founders.start, len(founders))
    generation = [
        (name, row, start, True) for row, (name, start) in enumerate(zip(founders.cells, starts, strict=True))
    ]
    rows = []
    times = []
    births = {}
    parents: dict[str, str] = {}
    while generation:
        key = jax.random.key(rng.integers(2**31))
        lengths = np.asarray(cycle.sample(key, (len(generation),))) if is_random else np.full(len(generation), cycle)
        daughters = []
        for (name, row, birth, is_founder), length in zip(generation, lengths, strict=True):
            later = stamps[row][stamps[row] > birth]
            end = max(later[later <= birth + length * (1 + 1e-9)], default=later.min(initial=np.inf))
            is_own = (openings[row] >= birth - 1e-9 * length) & ((stamps[row] > birth) | is_founder)
            times.append(np.where(is_own & (stamps[row] <= end), stamps[row], np.nan))
            rows.append(row)
            births[name] = birth
            if end < later.max(initial=end):
                daughters += [(f"{name}.{rank}", row, end, False) for rank in (1, 2)]
                parents |= {each[0]: name for each in daughters[-2:]}
        generation = daughters
        if len(rows) + len(generation) > _MOST_CELLS:
            raise DataError(f"That cycle makes more than {_MOST_CELLS:,} cells. Lengthen it, or end the times sooner.")
    return _inherit(founders, np.array(rows), np.array(times), births, parents)


def _inherit(founders: Data, rows: np.ndarray, times: np.ndarray, births: dict[str, float], parents: Any) -> Data:
    copies = founders[rows]
    blank: Any = copies.values if copies.channels is None else dict.fromkeys(copies.channels, copies.values[..., 0])
    return Data(
        blank,
        times,
        exposure=as_argument(copies.exposure),
        start=births,
        inputs=copies.inputs,
        cells=list(births),
        labels=copies.labels,
        overlap=copies.overlap,
        events=copies.events,
        parents=parents,
    )
