"""Which parameters are inferred, and where each lies in one unconstrained vector."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ...errors import ModelError, quote
from ...model.binding import Params, check_value
from ...model.equations import Equations
from ...modules import replace_fields
from .groups import Draw, Expanded, Grouping, strip_level
from .order import Order
from .parameters import PerCell, Population, is_inferred
from .unknowns import Unknown, build_unknown


class Layout(eqx.Module):
    """The vector holds each of `shared`, and then each of `local` with its `cells` values side by side."""

    shared: tuple[str, ...] = eqx.field(static=True)
    local: tuple[str, ...] = eqx.field(static=True)
    families: tuple[tuple[str, str], ...] = eqx.field(static=True)  # of the local names that have a population
    cells: int = eqx.field(static=True)
    unknowns: dict[str, Unknown]  # the prior and scale of all others. A population's cells are on a log scale.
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
        if not self.inferred:
            raise ModelError("Every parameter is fixed. Give at least one a NumPyro prior or an aj.Free(start).")
        self.families = tuple((name, value.family) for name, value in given.items() if isinstance(value, Population))
        own = {name: build_unknown(name, x.prior, cells) for name, x in given.items() if isinstance(x, PerCell)}
        self.unknowns = {name: build_unknown(name, given[name]) for name in self.shared} | own
        self.order = Order.of(equations, given, self.unknowns)
        self.cells = cells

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

    def split(self, vector: ArrayLike) -> Params:
        """Each name's positions on the unconstrained scale."""
        vector = jnp.asarray(vector, float)
        first = len(self.shared)
        if vector.shape != (self.size,):
            raise ModelError(f"The vector must have shape ({self.size},), for {quote(self.names)}, not {vector.shape}.")
        return dict(zip(self.inferred, [*vector[:first], *vector[first:].reshape(-1, self.cells)], strict=True))

    def select(self, index: Int[Array | np.ndarray, " chosen"]) -> Self:
        groupings = {name: Grouping(each.names, each.index[index]) for name, each in self.groupings.items()}
        return replace_fields(self, cells=len(index), groupings=groupings)

    def transform(self, positions: Params, fixed: Params) -> Params:
        """To the natural scale, with the `fixed` values, and each grouped parameter by cell."""
        maps = {name: each.transform for name, each in self.unknowns.items()}
        values = fixed | {name: maps.get(name, jnp.exp)(position) for name, position in positions.items()}
        for draw, data_precision in zip(self.draws, self.data_precision, strict=True):
            values[draw.name] = draw.transform(positions[draw.name], values, data_precision)
        return values | {name: each.spread(values) for name, each in self.groupings.items()}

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
        parts = []
        for name in self.inferred:
            value = jnp.asarray(
                check_value(name, values[name], (cell_names or self.cells) if name in self.local else 1)
            )
            position = self.unknowns[name].transform.inv(value) if name in self.unknowns else jnp.log(value)
            parts.append(jnp.broadcast_to(drawn.get(name, position), self.cells if name in self.local else 1))
        return jnp.concatenate(parts)
