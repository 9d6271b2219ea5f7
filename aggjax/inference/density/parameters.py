"""The ways to say that a parameter is to be inferred."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array

from ...errors import ModelError


class Free(eqx.Module):
    """Inferred with no prior: flat on the unconstrained scale, which is the logarithm for the default bounds.

    `start` is one of the points that the search begins from, and lies strictly between `lower` and `upper`.
    """

    start: float
    lower: float
    upper: float

    def __init__(self, start: float, lower: float = 0, upper: float = math.inf) -> None:
        try:
            self.start = float(start)
            self.lower = float(lower)
            self.upper = float(upper)
        except (TypeError, ValueError):
            raise ModelError(f"Free takes single numbers, not {start!r}, {lower!r} and {upper!r}.") from None
        if not self.lower < self.start < self.upper:
            raise ModelError(
                f"Free's start, {self.start:g}, must lie strictly between lower={self.lower:g} and "
                f"upper={self.upper:g}."
                " For a parameter that may be zero or negative, pass lower=-math.inf."
            )


class PerCell(eqx.Module):
    """One independent value for each cell. `prior` is a NumPyro distribution or a `Free`."""

    prior: Any

    def __init__(self, prior: Any) -> None:
        if not is_inferred(prior) or isinstance(prior, PerCell | Population):
            raise ModelError(
                f"PerCell takes a NumPyro distribution or an aj.Free, not {prior!r}. "
                "For known values, give the parameter an array with one entry for each cell."
            )
        self.prior = prior


class Population(eqx.Module):
    """One value for each cell, drawn from a population whose `family` is `"lognormal"` or `"gamma"`.

    `mean` and `cv` (standard deviation over mean) are each a number, a NumPyro distribution or a `Free`.
    Results name them `<name>_mean` and `<name>_cv`.
    """

    mean: Any
    cv: Any
    family: str = eqx.field(static=True)

    def __init__(self, mean: Any, cv: Any, family: str = "lognormal") -> None:
        if family not in ("lognormal", "gamma"):
            raise ModelError(f"A Population's family is 'lognormal' or 'gamma', not {family!r}.")
        for name, value in (("mean", mean), ("cv", cv)):
            if isinstance(value, PerCell | Population) or not (is_inferred(value) or _is_positive(value)):
                raise ModelError(
                    f"A Population's {name} is a positive number, a NumPyro distribution or an aj.Free, not {value!r}."
                )
        self.mean, self.cv, self.family = mean, cv, family

    def _drawn(self, name: str, rng: np.random.Generator, cells: int) -> np.ndarray:
        if is_inferred(self.mean) or is_inferred(self.cv):
            raise ModelError(f"To simulate {name!r}, its Population needs numbers for mean and cv. See aj.predictive.")
        return draw_population(self.family, float(self.mean), float(self.cv), rng, cells)


def _is_positive(value: Any) -> bool:
    try:
        return not isinstance(value, str) and 0 < float(value) < math.inf
    except (TypeError, ValueError):
        return False


def is_inferred(value: Any) -> bool:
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
