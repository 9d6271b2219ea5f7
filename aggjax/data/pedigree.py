"""Who is whose daughter, when each was born, and the order in which a filter visits them.

A lineage is walked depth first. While one daughter's descendants are visited, her sister's state waits. The daughter
whose descendants need fewer to wait goes first, which keeps that number under log2 of the leaves (Ershov 1958).
"""

import graphlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..errors import DataError, quote
from .arrays import as_floats
from .clock import rounding, show_time
from .events import Event
from .labels import show_level
from .names import Names, names_of, pick_entries
from .windows import JITTER, Windows, find_openings

Parents = dict[str, str]


class Visit(NamedTuple):
    """One cell's life."""

    name: str
    row: int  # among the data's cells. One that was never seen has that of a descendant, for the inputs.
    is_seen: bool
    start: float
    end: float | None  # when she divides, if any daughter is followed
    rank: int | None  # 0 for a first daughter and 1 for a second, if she is made by a division as her visit begins
    stores: int | None  # the place where her sister then waits
    resumes: int | None  # the place where she has waited herself
    value: float | None = None  # of the division that makes her, if divisions have values


class Pedigree(NamedTuple):
    parents: tuple[tuple[str, str], ...]  # each daughter and her mother, a first daughter before the second
    walks: tuple[tuple[Visit, ...], ...]  # of each lineage, beginning with its founder

    @property
    def founders(self) -> Names:
        return tuple(walk[0].name for walk in self.walks)

    @property
    def most_waiting(self) -> int:
        return max((visit.stores + 1 for walk in self.walks for visit in walk if visit.stores is not None), default=0)

    @property
    def starts(self) -> dict[str, float]:
        return {visit.name: visit.start for walk in self.walks for visit in walk}

    def list_rows(self) -> list[list[int]]:
        """The data's cells in each lineage, in the order of its walk."""
        return [[visit.row for visit in walk if visit.is_seen] for walk in self.walks]


def read_parents(parents: Any, cells: Names) -> Parents:
    """A mother who is none of the `cells` was never seen."""
    names = names_of(parents, cells)
    if names is None:
        raise DataError("parents must map each daughter's name to her mother's, as in {'b': 'a', 'c': 'a'}.")
    pairs = zip(names, map(show_level, pick_entries(parents, range(len(names)))), strict=True)
    found = {daughter: mother for daughter, mother in pairs if mother not in ("None", "<NA>")}
    if found and not {*found, *found.values()} & set(cells):
        raise DataError(f"parents names {quote(found)}, but the cells are {quote(cells)}. Use the names in cells=.")
    for mother, daughters in list_daughters(found).items():
        if len(daughters) > 2:
            raise DataError(
                f"Cell {mother!r} has the daughters {quote(daughters)}, but a division makes two. If she divided "
                "again, give the part of her track after each division a name of its own."
            )
    order_by_descent(found)
    return found


def list_daughters(parents: Parents) -> dict[str, list[str]]:
    daughters: dict[str, list[str]] = {}
    for daughter, mother in parents.items():
        daughters.setdefault(mother, []).append(daughter)
    return daughters


def order_by_descent(parents: Parents, others: Sequence[str] = ()) -> list[str]:
    """Mothers before their daughters."""
    try:
        return list(
            graphlib.TopologicalSorter({x: [] for x in others} | {x: [y] for x, y in parents.items()}).static_order()
        )
    except graphlib.CycleError as error:
        raise DataError(
            f"parents go round in a circle: {quote(error.args[1][:-1])} descend from one another."
        ) from None


def add_ancestors(parents: Parents, names: Sequence[str]) -> set[str]:
    found: set[str] = set()
    for name in names:
        while name not in found:
            found.add(name)
            name = parents.get(name, name)
    return found


class Lives(NamedTuple):
    """What the readings say of each cell's life. NaN where she has no stamp."""

    first: Float[np.ndarray, " cells"]  # when her first window opens
    last_read: Float[np.ndarray, " cells"]
    last_stamp: Float[np.ndarray, " cells"]
    slack: Float[np.ndarray, " cells"]  # by which her first window may open too soon

    @classmethod
    def of(cls, windows: Windows, is_read: Bool[np.ndarray, "cells times"]) -> "Lives":
        """A cell with no reading goes by her stamps, unless those are a grid that all share."""
        times = np.broadcast_to(windows.times, is_read.shape)
        openings = np.broadcast_to(find_openings(windows.times, windows.exposure), is_read.shape)
        counts = is_read | (~is_read.any(axis=1, keepdims=True) & (len(windows.times) > 1))
        first = np.fmin.reduce(np.where(counts, openings, np.nan), axis=1)
        exposure = np.fmin.reduce(np.where(counts, times, np.nan), axis=1) - first
        last_read = np.fmax.reduce(np.where(is_read, times, np.nan), axis=1)
        last_stamp = np.fmax.reduce(times, axis=1) if len(windows.times) > 1 else last_read
        return cls(first, last_read, last_stamp, np.nan_to_num(JITTER * exposure + rounding(first, exposure)))


def read_starts(start: Any, cells: Names) -> tuple[Any, dict[str, float]]:
    """What holds for the founders, and the times that were given for single cells."""
    names = names_of(start, cells)
    if names is None and (start is None or isinstance(start, str) or np.size(start) == 1):
        return start, {}
    times = as_floats(start if names is None else pick_entries(start, range(len(names))), "start")
    if times.shape != (len(names or cells),) or np.isinf(times).any():
        raise DataError(f"start must be one number, or a mapping from cells to times, or have {len(cells)} entries.")
    return None, {name: float(time) for name, time in zip(names or cells, times, strict=True) if not np.isnan(time)}


def find_births(
    parents: Parents, cells: Names, lives: Lives, founding: Float[np.ndarray, " cells"], given: Mapping[str, float]
) -> dict[str, float]:
    """When each cell and each unseen ancestor starts. `founding` is when each would as a founder."""
    rows = {name: row for row, name in enumerate(cells)}
    followed = add_ancestors(parents, cells)
    if strangers := [name for name in given if name not in {*rows, *parents, *parents.values()}]:
        raise DataError(f"start names {quote(strangers)}, which are neither cells nor among the parents.")
    daughters = {x: own for x, y in list_daughters(parents).items() if (own := [z for z in y if z in followed])}
    order = [name for name in order_by_descent(parents, cells) if name in followed]
    earliest = {name: lives.first[row] + lives.slack[row] for name, row in rows.items()}
    births: dict[str, float] = {}
    for mother in (name for name in order if name in daughters):
        own = daughters[mother]
        told = [given[name] for name in own if name in given]
        if told and np.ptp(told) > rounding(np.array(told[0]), 0.0):
            raise DataError(
                f"The sisters {quote(own)} start at different times, {quote(told)}, but were born together."
            )
        first = np.fmin.reduce([earliest.get(name, np.nan) for name in own])
        row = rows.get(mother)
        options = [] if row is None else [lives.last_stamp[row], lives.last_read[row]]
        options = [*told, *(time for time in options[:1] if not time > first), *options[1:]]
        options.append(np.fmin.reduce([lives.first[rows[name]] if name in rows else np.nan for name in own]))
        birth = next((float(time) for time in options if np.isfinite(time)), None)
        if birth is None:
            raise DataError(f"Nothing says when {mother!r} divided into {quote(own)}. Give their birth in start=.")
        if row is not None and lives.last_read[row] > birth + rounding(np.array(birth), 0.0):
            raise _refuse_early_birth(own[0], birth, mother, lives.last_read[row])
        for name in (name for name in own if earliest.get(name, np.nan) < birth):
            if not told:
                raise _refuse_early_birth(name, lives.first[rows[name]], mother, birth)
            raise DataError(f"The first window of {name!r} opens before her birth, at {show_time(birth)}.")
        births |= dict.fromkeys(own, birth)
    for name in order:
        division = births[daughters[name][0]] if name in daughters else np.inf
        usual = founding[rows[name]] if name in rows else founding.min()
        births.setdefault(name, given.get(name, min(float(usual), division)))
        if births[name] > division:
            raise DataError(f"{quote(daughters[name])} would be born before their mother {name!r} starts. See start=.")
    return births


def _refuse_early_birth(daughter: str, birth: float, mother: str, last: float) -> DataError:
    return DataError(
        f"Cell {daughter!r} begins at time {show_time(birth)}, before the last reading of her mother {mother!r} at "
        f"{show_time(last)}. A mother's track ends at her division, and no window may reach across it. If her track "
        "goes on as one daughter's, give that part a name of its own."
    )


def _find_values(
    parents: Parents, rows: Mapping[str, int], births: Mapping[str, float], divisions: Event | None
) -> dict[str, float]:
    """Those of the divisions that stand in daughters' rows at their births."""
    if divisions is None or divisions.values is None:
        return {}
    values = {}
    for name in (name for name in parents if name in rows):
        row = rows[name] % len(divisions.times)
        is_birth = np.abs(divisions.times[row] - births[name]) <= rounding(divisions.times[row], 0.0)
        if is_birth.any():
            values[name] = float(divisions.values[row, is_birth][0])
    for mother, own in list_daughters(parents).items():
        if set(own) & births.keys() and not set(own) & values.keys():
            raise DataError(
                f"The event 'division' has values, but none for the division of {mother!r}. Give one in the row of "
                f"{quote(own)}, at the time of birth."
            )
    return values


def plan_walks(parents: Parents, cells: Names, births: Mapping[str, float], divisions: Event | None) -> Pedigree:
    """The lineages are in the order of their first cells."""
    rows = {name: row for row, name in enumerate(cells)}
    values = _find_values(parents, rows, births, divisions)
    # A measured share is that of the daughter in whose row it stands.
    daughters = {x: sorted(own, key=lambda name: name not in values) for x, own in list_daughters(parents).items()}
    order = [name for name in order_by_descent(parents, cells) if name in births]
    followed: dict[str, list[str]] = {}
    waiting: dict[str, int] = {}
    sources: dict[str, int] = {}
    for name in reversed(order):
        followed[name] = own = sorted(
            (x for x in daughters.get(name, ()) if x in births), key=lambda x: (waiting[x], x)
        )
        waiting[name] = max((waiting[x] + (x != own[-1]) for x in own), default=0)
        sources[name] = rows[name] if name in rows else sources[own[0]]
    walks = []
    for founder in (name for name in order if name not in parents):
        walk = []
        pending: list[tuple[str, int, Any, Any, Any]] = [(founder, 0, None, None, None)]
        while pending:
            name, depth, *roles = pending.pop()
            own = followed[name]
            visit = Visit(name, sources[name], name in rows, births[name], births[own[0]] if own else None, *roles)
            walk.append(visit._replace(value=values.get(daughters[parents[name]][0]) if name in parents else None))
            pending += [(sister, depth, None, None, depth) for sister in own[1:]]
            pending += [
                (x, depth + len(own) - 1, daughters[name].index(x), depth if own[1:] else None, None) for x in own[:1]
            ]
        walks.append(tuple(walk))
    walks.sort(key=lambda walk: min(visit.row for visit in walk))
    # An unseen first daughter still makes her sister the second.
    kept = [(x, y) for x, y in parents.items() if x in births or (x != daughters[y][-1] and daughters[y][-1] in births)]
    return Pedigree(tuple(kept), tuple(walks))
