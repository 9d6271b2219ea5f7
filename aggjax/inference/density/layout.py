"""Which parameters are inferred, and where each lies in one unconstrained vector."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ...compiling import keep_unfused
from ...errors import ModelError, quote
from ...leaves import Ordered
from ...model.binding import Params, check_value
from ...model.equations import Equations
from ...modules import replace_fields
from .groups import Draw, Expanded, Grouping, strip_level
from .order import Order
from .parameters import Component, PerCell, Population, is_inferred
from .unknowns import Unknown, build_unknown


class Layout(eqx.Module):
    """The vector holds each of `shared`, and then each of `local` with its `cells` values side by side.

    A cell meets only one level of a grouped parameter. So densities are computed by stem, such as `d` for all of
    `d[control]` and `d[drug]`, on each cell's own position, and cost the same for any number of levels.
    """

    shared: tuple[str, ...] = eqx.field(static=True)
    local: tuple[str, ...] = eqx.field(static=True)
    families: tuple[tuple[str, str], ...] = eqx.field(static=True)  # of the local names that have a population
    cells: int = eqx.field(static=True)
    priors: dict[str, Unknown]  # with their scales. A population's cells have none, and are on a log scale.
    sharers: tuple[tuple[str, ...], ...] = eqx.field(static=True)  # of each of those, which is kept under the first
    joint_priors: list[Ordered]  # of vectors
    joint_entries: tuple[tuple[str, ...], ...] = eqx.field(static=True)  # what each of those is over
    order: Order
    groupings: dict[str, Grouping]  # of the names whose levels are among the shared or the fixed ones
    draws: tuple[Draw, ...] = eqx.field(static=True)
    data_precision: Float[np.ndarray, " draws"]  # infinite until it is measured, which is the centred form

    def __init__(self, equations: Equations, expanded: Expanded, cells: int) -> None:
        given = expanded.given
        self.draws = expanded.draws
        self.groupings = expanded.groupings
        self.data_precision = np.full(len(self.draws), np.inf)
        self.local = tuple(name for name, value in given.items() if isinstance(value, PerCell | Population))
        self.shared = tuple(name for name, value in given.items() if is_inferred(value) and name not in self.local)
        joint = {x.entries: Ordered(x.prior) for x in given.values() if isinstance(x, Component)}
        self.joint_entries = tuple(joint)
        self.joint_priors = list(joint.values())
        self.families = tuple((name, value.family) for name, value in given.items() if isinstance(value, Population))
        alike: dict[tuple[str, int], list[str]] = {}
        for name in self.shared:
            alike.setdefault((strip_level(name), id(given[name])), []).append(name)
        own = {name: build_unknown(name, x.prior, cells) for name, x in given.items() if isinstance(x, PerCell)}
        self.sharers = (*map(tuple, alike.values()), *((name,) for name in own))
        self.priors = {first: build_unknown(first, given[first]) for first, *_ in alike.values()} | own
        self.order = Order.of(equations, given, self.unknowns)
        self.cells = cells

    @property
    def unknowns(self) -> dict[str, Unknown]:
        """The prior of each name."""
        return {name: self.priors[names[0]] for names in self.sharers for name in names}

    @property
    def stems(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(map(strip_level, self.inferred)))

    @property
    def stem_of(self) -> Int[np.ndarray, " names"]:
        """The place among the `stems` of each that is `inferred`."""
        return np.array([*map(self.stems.index, map(strip_level, self.inferred))])

    def find_members(self) -> Bool[np.ndarray, "names cells"]:
        """Which cells depend on each name. It cannot be called while tracing."""
        members = np.ones((len(self.inferred), self.cells), bool)
        for row, name in zip(members, self.inferred, strict=True):
            if grouping := self.groupings.get(strip_level(name)):
                row &= np.asarray(grouping.index) == grouping.names.index(name)
        return members

    @property
    def populations(self) -> set[str]:
        return {name for name, _ in self.families} | {strip_level(draw.name) for draw in self.draws}

    @property
    def spreads(self) -> list[str]:
        """The populations' inferred cvs."""
        names = {f"{name}_cv" for name in self.populations}
        return [name for name in self.shared if strip_level(name) in names]

    @property
    def inferred(self) -> tuple[str, ...]:
        return self.shared + self.local

    @property
    def size(self) -> int:
        return len(self.shared) + len(self.local) * self.cells

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.shared, *(f"{name}[{cell}]" for name in self.local for cell in range(self.cells)))

    def split(self, vector: ArrayLike, arrays: Any = jnp) -> Params:
        """Each name's positions on the unconstrained scale."""
        vector = arrays.asarray(self._check(vector))
        first = len(self.shared)
        return dict(zip(self.inferred, [*vector[:first], *vector[first:].reshape(-1, self.cells)], strict=True))

    def _check(self, vector: ArrayLike) -> Float[Array, " size"]:
        vector = jnp.asarray(vector, float)
        if vector.shape != (self.size,):
            raise ModelError(f"The vector must have shape ({self.size},), for {quote(self.names)}, not {vector.shape}.")
        return vector

    def spread(self, vector: ArrayLike) -> Params:
        """Each stem's positions: one for all cells, or one for each."""
        vector = self._check(vector)
        own = vector[len(self.shared) :].reshape(-1, self.cells)
        return self.spread_shared(vector) | dict(zip(self.local, own, strict=True))

    def spread_shared(self, vector: Array) -> Params:
        positions = {}
        places = {name: place for place, name in enumerate(self.shared)}
        for stem in dict.fromkeys(map(strip_level, self.shared)):
            if grouping := self.groupings.get(stem):
                levels = jnp.array([places.get(name, 0) for name in grouping.names])
                positions[stem] = keep_unfused(vector)[levels[grouping.index]]
            else:
                positions[stem] = vector[places[stem]]
        return positions

    def select(self, index: Int[Array | np.ndarray, " chosen"]) -> Self:
        groupings = {name: Grouping(each.names, each.index[index]) for name, each in self.groupings.items()}
        return replace_fields(self, cells=len(index), groupings=groupings)

    def transform(self, positions: Params, fixed: Params) -> Params:
        """From the stems' positions to the natural scale, with the `fixed` values."""
        values = fixed | {name: jnp.exp(positions[name]) for name, _ in self.families if name in positions}
        for stem, grouping in self.groupings.items():
            values[stem] = grouping.spread(fixed) if fixed.keys() & set(grouping.names) else jnp.zeros(self.cells)
        for names in self.sharers:
            if (stem := strip_level(names[0])) in positions:
                value = self.priors[names[0]].transform(positions[stem])
                groups = self.groupings.get(stem)
                values[stem] = jnp.where(groups.select(names), value, values[stem]) if groups else value
        for draw, data_precision in self.spread_draws():
            values[draw.name] = draw.transform(positions[draw.name], values, data_precision)
        return values

    def spread_draws(self) -> list[tuple[Draw, Float[Array, " cells"]]]:
        """One for all the levels of each `Population(by=)`, with each cell's data precision."""
        places = {draw.name: place for place, draw in enumerate(self.draws)}
        found = []
        for stem, family in {strip_level(draw.name): draw.family for draw in self.draws}.items():
            grouping = self.groupings[stem]
            precisions = jnp.asarray(self.data_precision)[np.array([places[name] for name in grouping.names])]
            found.append((Draw(stem, family, f"{stem}_mean", f"{stem}_cv"), precisions[grouping.index]))
        return found

    def count_sharers(self, stem: str) -> Any:
        """Among how many cells each one's value of a stem is shared."""
        if stem in self.groupings:
            return self.groupings[stem].count_companions()
        return 1 if stem in self.local else self.cells

    def join(
        self, values: Mapping[str, Any], cell_names: Sequence[str] | None = None, fixed: Params | None = None
    ) -> Float[Array, " size"]:
        """The inverse of `split` and then `transform`. A grouped parameter may be given by cell."""
        values = (fixed or {}) | dict(values)
        for name, each in self.groupings.items():
            if name in values and not set(each.names) <= values.keys():
                values = each.gather(check_value(name, values[name], cell_names or self.cells)) | values
        if missing := [name for name in self.inferred if name not in values]:
            raise ModelError(f"unconstrain needs a value for {quote(missing)}.")
        drawn = {each.name: each.invert(values, x) for each, x in zip(self.draws, self.data_precision, strict=True)}
        unknowns = self.unknowns
        parts = []
        for name in self.inferred:
            value = jnp.asarray(
                check_value(name, values[name], (cell_names or self.cells) if name in self.local else 1)
            )
            position = unknowns[name].transform.inv(value) if name in unknowns else jnp.log(value)
            parts.append(jnp.broadcast_to(drawn.get(name, position), self.cells if name in self.local else 1))
        return jnp.concatenate(parts)
