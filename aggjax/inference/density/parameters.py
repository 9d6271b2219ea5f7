"""The ways to say that a parameter is to be inferred."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Int

from ...data.data import Data
from ...data.labels import find_levels, is_in_level, show_level
from ...errors import ModelError, quote
from ...model.wholes import Shared, is_whole, name_leaves
from ...tracers import choose_arrays


class _Zero(int):
    """The default lower bound, which can be told from one that was given."""


class Free(eqx.Module):
    """Inferred with no prior: flat on the unconstrained scale, which is the logarithm for the default bounds.

    `start` is one of the points that the search begins from, and lies strictly between `lower` and `upper`. For a model
    `from_function` it may be an array, a pytree or an Equinox module. Their floats have only the bounds given.
    """

    start: Any
    lower: float
    upper: float

    def __init__(self, start: Any, lower: float = _Zero(), upper: float = math.inf) -> None:
        is_many = is_whole(start) or isinstance(start, Mapping | list | tuple) or np.size(start) > 1
        try:
            self.start = _as_whole(start) if is_many else float(start)
            self.lower = -math.inf if is_many and isinstance(lower, _Zero) else float(lower)
            self.upper = float(upper)
            starts = (
                np.concatenate([np.ravel(x) for x in name_leaves("", self.start).values()]) if is_many else [self.start]
            )
        except (TypeError, ValueError):
            raise ModelError(
                f"Free takes numbers that are not traced, and single ones as bounds, not {start!r:.200}, {lower!r} and "
                f"{upper!r}."
            ) from None
        if outside := [each for each in starts if not self.lower < each < self.upper]:
            raise ModelError(
                f"Free's start, {outside[0]:g}, must lie strictly between lower={self.lower:g} and "
                f"upper={self.upper:g}."
                " For a parameter that may be zero or negative, pass lower=-math.inf."
            )


def _as_whole(start: Any) -> Any:
    """A list of numbers is a vector."""
    if is_whole(start):
        return start
    is_array = hasattr(start, "shape") or (
        not isinstance(start, Mapping) and all(map(np.isscalar, jax.tree.leaves(start)))
    )
    return Shared(np.array(start, float) if is_array else start)


class Component(Free):
    """One entry of a vector whose `prior` is over all its `entries` together. `quantiles` are its own, under that."""

    prior: Any
    entries: tuple[str, ...] = eqx.field(static=True)
    quantiles: np.ndarray

    def __init__(self, start: float, lower: float, upper: float, prior: Any, entries: Any, quantiles: Any) -> None:
        super().__init__(start, lower, upper)
        self.prior = prior
        self.entries = entries
        self.quantiles = quantiles


class PerCell(eqx.Module):
    """One independent value for each cell. `prior` is a NumPyro distribution or a `Free`."""

    prior: Any

    def __init__(self, prior: Any) -> None:
        if not is_inferred(prior) or isinstance(prior, PerCell | Population | ByGroup):
            raise ModelError(
                f"PerCell takes a NumPyro distribution or an aj.Free, not {prior!r}. "
                "For known values, give the parameter an array with one entry for each cell."
            )
        self.prior = prior


class ByGroup(eqx.Module):
    """One value for each level of the label `by`. Summaries and draws name them as in `d[control]`.

    `prior` is a NumPyro distribution or a `Free`, which each level has on its own. Or it maps each level to one of
    those, or to a known number.
    """

    prior: Any
    by: str = eqx.field(static=True)

    def __init__(self, prior: Any, by: str) -> None:
        is_mapping = isinstance(prior, Mapping)
        for each in prior.values() if is_mapping else [prior]:
            is_number = is_mapping and not isinstance(each, str) and np.ndim(each) == 0 and hasattr(each, "__float__")
            if isinstance(each, PerCell | Population | ByGroup) or not (is_inferred(each) or is_number):
                raise ModelError(
                    f"ByGroup takes a NumPyro distribution or an aj.Free, not {each!r}. For known values, map each "
                    "level to its own, as in {'control': 1, 'drug': 2}."
                )
        self.prior = {show_level(level): each for level, each in prior.items()} if is_mapping else prior
        self.by = _check_label(by)

    def split(self, name: str, data: Data) -> tuple[dict[str, Any], Int[np.ndarray, " cells"]]:
        """For the parameter `name`: each level's own name and prior, and which level each of the cells is in."""
        levels, index = find_levels(data.labels, self.by, data.cells)
        priors = self.prior if isinstance(self.prior, dict) else dict.fromkeys(levels, self.prior)
        if missing := [level for level in levels if level not in priors]:
            raise ModelError(f"The ByGroup of {name!r} has {quote(priors)}, but {self.by!r} has {quote(missing)} too.")
        return {f"{name}[{level}]": priors[level] for level in levels}, index

    def _for_cells(self, name: str, data: Data, rng: np.random.Generator | None) -> Any:
        column = data.setup.labels.get(self.by)
        is_hidden = column is not None and not column.is_readable
        values, index = ({}, None) if is_hidden else self.split(name, data)
        if is_inferred(self):
            raise ModelError(
                f"{name!r} needs a number for each group here, as in aj.ByGroup({{'control': 1, 'drug': 2}}, "
                f"by={self.by!r}). Priors are for fit, sample and predictive."
            )
        if is_hidden:
            chosen = [is_in_level(column, level) for level in self.prior]  # type: ignore[arg-type]
            return jnp.select(chosen, list(self.prior.values()), jnp.nan)
        return choose_arrays(values).array(list(values.values()), float)[index]


class Population(eqx.Module):
    """One value for each cell, drawn from a population whose `family` is `"lognormal"` or `"gamma"`.

    `mean` and `cv` (standard deviation over mean) are each a number, a NumPyro distribution, a `Free` or a `ByGroup`.
    Results name them `<name>_mean` and `<name>_cv`. With `by`, there is one draw for each level of that label, such as
    each dish, in place of one for each cell.
    """

    mean: Any
    cv: Any
    family: str = eqx.field(static=True)
    by: str | None = eqx.field(static=True)

    def __init__(self, mean: Any, cv: Any, family: str = "lognormal", by: str | None = None) -> None:
        if family not in ("lognormal", "gamma"):
            raise ModelError(f"A Population's family is 'lognormal' or 'gamma', not {family!r}.")
        for name, value in (("mean", mean), ("cv", cv)):
            if isinstance(value, PerCell | Population) or not all(
                is_inferred(each) or _is_positive(each) for each in list_parts(value)
            ):
                raise ModelError(
                    f"A Population's {name} is a positive number, a NumPyro distribution or an aj.Free, not {value!r}."
                )
        self.mean = mean
        self.cv = cv
        self.family = family
        self.by = None if by is None else _check_label(by)

    def _for_cells(self, name: str, data: Data, rng: np.random.Generator | None) -> np.ndarray:
        if rng is None:
            raise ModelError(f"{name!r} needs numbers here. A Population is for fit, sample, simulate and predictive.")
        if is_inferred(self.mean) or is_inferred(self.cv):
            raise ModelError(f"To simulate {name!r}, its Population needs numbers for mean and cv. See aj.predictive.")
        mean, cv = (x._for_cells(name, data, rng) if isinstance(x, ByGroup) else float(x) for x in (self.mean, self.cv))
        return draw_population(self.family, mean, cv, rng, len(data))[find_drawers(name, self, data)]


def _check_label(by: Any) -> str:
    if not isinstance(by, str):
        raise ModelError(f"by is the name of one of the data's labels, such as 'drug', not {by!r}.")
    return by


def find_drawers(name: str, population: Population, data: Data) -> Int[np.ndarray, " cells"]:
    """For each cell, the first of those that share its draw."""
    if population.by is None:
        return np.arange(len(data))
    index = find_levels(data.labels, population.by, data.cells)[1]
    firsts = np.unique(index, return_index=True)[1][index]
    for setting in (population.mean, population.cv):
        if isinstance(setting, ByGroup) and ((groups := setting.split(name, data)[1]) != groups[firsts]).any():
            raise ModelError(
                f"{name!r} is drawn once for each {population.by!r}, but one of those holds more than one "
                f"{setting.by!r}. Give each its own name, or write {name} as a product of two parameters: a ByGroup, "
                "and a Population with mean=1."
            )
    return firsts


def list_grouping_labels(params: Mapping[str, Any]) -> list[str]:
    """The labels that any `ByGroup` goes by, and then those of any `Population`."""
    populations = [value for value in params.values() if isinstance(value, Population)]
    values = [*params.values(), *(setting for each in populations for setting in (each.mean, each.cv))]
    labels = [each.by for each in values if isinstance(each, ByGroup)] + [each.by for each in populations if each.by]
    return list(dict.fromkeys(labels))


def list_parts(value: Any) -> list[Any]:
    """The numbers, priors and `Free`s that it is made of."""
    if isinstance(value, Population):
        return list_parts(value.mean) + list_parts(value.cv)
    if isinstance(value, PerCell | ByGroup):
        return list(value.prior.values()) if isinstance(value.prior, dict) else [value.prior]
    return [value]


def _is_positive(value: Any) -> bool:
    try:
        return not isinstance(value, str) and 0 < float(value) < math.inf
    except (TypeError, ValueError):
        return False


def is_inferred(value: Any) -> bool:
    if isinstance(value, ByGroup):
        return any(map(is_inferred, list_parts(value)))
    return isinstance(value, Free | PerCell | Population) or hasattr(value, "log_prob")


def population_density(family: str, log_value: Array, mean: Array, cv: Array) -> Array:
    """The log density of a cell's log value."""
    centre, precision = population_shape(family, mean, cv)
    excess = log_value - centre
    if family == "lognormal":
        density = (jnp.log(precision / (2 * jnp.pi)) - precision * excess**2) / 2
    else:
        # For a narrow gamma the normaliser's terms cancel to rounding, so Stirling's series stands in.
        exact = precision * (jnp.log(precision) - 1) - gammaln(precision)
        series = jnp.log(precision / (2 * jnp.pi)) / 2 - 1 / (12 * precision)
        density = jnp.where(precision < 1e3, exact, series) + precision * (excess - jnp.expm1(excess))
    return jnp.where(cv > 0, density, -jnp.inf)


def draw_population(
    family: str, mean: Any, cv: Any, rng: np.random.Generator, cells: int | tuple[int, ...]
) -> np.ndarray:
    if family == "gamma":
        return rng.gamma(cv**-2, mean * cv**2, cells)
    return mean / np.sqrt(1 + cv**2) * rng.lognormal(0, np.sqrt(np.log1p(cv**2)), cells)


def population_shape(family: str, mean: Array, cv: Array) -> tuple[Array, Array]:
    """The mode of a cell's log value, and the curvature there."""
    if family == "gamma":
        return jnp.log(mean), cv**-2
    variance = jnp.log1p(cv**2)
    return jnp.log(mean) - variance / 2, 1 / variance
