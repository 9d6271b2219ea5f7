"""Parameters that have one value for each group of cells. Each level is a shared parameter, such as `d[control]`."""

from collections.abc import Container, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...compiling import keep_unfused
from ...data.data import Data
from ...errors import ModelError
from ...model.binding import Params, add_defaults
from ...model.equations import Equations
from ...model.wholes import Entry
from .parameters import ByGroup, Free, Population, find_drawers, population_density, population_shape


class Grouping(eqx.Module):
    names: tuple[str, ...] = eqx.field(static=True)  # of the levels' parameters
    index: Int[np.ndarray, " cells"]

    def spread(self, values: Mapping[str, Any], arrays: Any = jnp) -> Float[Array, "... cells"]:
        """Each cell's value. That of a level which is not among the `values` is NaN."""
        levels = arrays.stack(arrays.broadcast_arrays(*(values.get(name, np.nan) for name in self.names)), axis=-1)
        return keep_unfused(levels)[..., self.index]

    def select(self, names: Container[str]) -> Bool[Array, " cells"]:
        """Which cells are in one of these levels."""
        return jnp.array([name in names for name in self.names])[self.index]

    def count_companions(self) -> Int[Array, " cells"]:
        """How many cells are in each one's level."""
        return jnp.bincount(self.index, length=len(self.names))[self.index]

    def name_levels(self, by_cell: Float[Array, " cells"]) -> Params:
        """The inverse of `spread`."""
        firsts = jnp.argmax(self.index[None] == np.arange(len(self.names))[:, None], axis=1)
        return dict(zip(self.names, keep_unfused(by_cell)[firsts], strict=True))

    def gather(self, by_cell: Any) -> dict[str, Any]:
        """Each level's mean."""
        by_cell = np.broadcast_to(by_cell, self.index.shape)
        return {name: by_cell[self.index == place].mean() for place, name in enumerate(self.names)}


class Draw(NamedTuple):
    """One level of a `Population(by=)`, with the names of the mean and cv that it is drawn from.

    Its position is its logarithm, partly non-centred where the data say less than the population does
    (Papaspiliopoulos, Roberts and Sköld 2007). `data_precision` is the data's curvature in that logarithm. That takes
    away the funnel at a cv of zero, and its Jacobian is the term by which Laplace's method integrates the level out.
    """

    name: str
    family: str
    mean: str
    cv: str

    def find_noncentring(self, values: Params, data_precision: Array) -> tuple[Array, Array]:
        """The centre, and the factor from a position's distance to the logarithm's."""
        centre, precision = population_shape(self.family, values[self.mean], values[self.cv])
        return centre, (1 + precision / data_precision) ** -0.5

    def transform(self, position: Array, values: Params, data_precision: Array) -> Array:
        centre, factor = self.find_noncentring(values, data_precision)
        return jnp.exp(centre + factor * (position - centre))

    def invert(self, values: Params, data_precision: Array) -> Array:
        centre, factor = self.find_noncentring(values, data_precision)
        return centre + (jnp.log(values[self.name]) - centre) / factor

    def log_density(self, values: Params, data_precision: Array) -> Array:
        density = population_density(self.family, jnp.log(values[self.name]), values[self.mean], values[self.cv])
        return density + jnp.log(self.find_noncentring(values, data_precision)[1])


class Expanded(NamedTuple):
    """`given` has an entry for each level and each population's setting too. A grouped name holds its `Grouping`."""

    given: dict[str, Any]
    draws: tuple[Draw, ...]

    @property
    def groupings(self) -> dict[str, Grouping]:
        return {name: value for name, value in self.given.items() if isinstance(value, Grouping)}


def expand_params(equations: Equations, params: Any, data: Data) -> Expanded:
    given = add_defaults(equations, params, data)
    for name, value in given.items():
        taken = [each for each in (f"{name}_mean", f"{name}_cv") if each in equations.parameters]
        if isinstance(value, Population) and taken:
            raise ModelError(f"The Population of {name!r} needs the name {taken[0]!r}, which the model uses too.")
    return expand_groups(given, data)


def expand_groups(params: Mapping[str, Any], data: Data) -> Expanded:
    given = dict[str, Any]()
    draws = list[Draw]()

    def add(name: str, value: Any) -> None:
        if isinstance(value, ByGroup):
            priors, index = value.split(name, data)
            given.update(priors)
            value = Grouping(tuple(priors), index)
        given[name] = value

    def in_cell(name: str, cell: int) -> str:
        value = given[name]
        return value.names[value.index[cell]] if isinstance(value, Grouping) else name

    for name, value in params.items():
        if isinstance(value, Population):
            add(f"{name}_mean", value.mean)
            add(f"{name}_cv", value.cv)
        if isinstance(value, Population) and value.by is not None:
            add(name, ByGroup(Free(1.0), value.by))
            for cell in np.unique(find_drawers(name, value, data)).tolist():
                own, mean, cv = (in_cell(name + part, cell) for part in ("", "_mean", "_cv"))
                draws.append(Draw(own, value.family, mean, cv))
        else:
            add(name, value)
    return Expanded(given, tuple(draws))


def strip_level(name: str) -> str:
    """`d` from `d[control]`. A vector's entry is a parameter by itself."""
    return name if isinstance(name, Entry) else name.partition("[")[0]
