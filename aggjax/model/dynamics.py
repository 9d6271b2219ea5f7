"""What filters and simulators need from a network or an SDE."""

import abc
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ..errors import ModelError
from ..findings.record import Finding
from .jumps import Jump
from .laws import Formulas, Laws, Sparse
from .parser import Expression, check_name
from .scope import Scope, Value

MAX_SPECIES = 200
MAX_STATEMENTS = 5000


class Local(NamedTuple):
    """The dynamics near one state.

    `diffusion` is the upper triangle of the noise's covariance per time.
    """

    drift: list[Value]  # each species' expected change per time
    jacobian: Sparse  # of the drift, by (row, column)
    diffusion: Sparse


class Fluctuation(NamedTuple):
    """A positive quantity whose logarithm is an Ornstein-Uhlenbeck process.

    It comes last among the species.
    """

    name: str
    mean: Expression
    cv: Expression  # its coefficient of variation
    timescale: Expression  # the correlation time of its logarithm


class Kinetics(eqx.Module):
    """The laws of a network or an SDE, with what its text declares."""

    # The values of parameters that the user need not give.
    defaults: tuple[tuple[str, float], ...] = eqx.field(static=True, default=(), kw_only=True)
    # The declared initial values.
    amounts: tuple[tuple[str, Expression], ...] = eqx.field(static=True, default=(), kw_only=True)
    # The expressions that `name := ...` defines.
    shorthands: tuple[tuple[str, Expression], ...] = eqx.field(static=True, default=(), kw_only=True)
    fluctuations: tuple[Fluctuation, ...] = eqx.field(static=True, default=(), kw_only=True)
    jumps: tuple[Jump, ...] = eqx.field(static=True, default=(), kw_only=True)  # what its events do

    is_network: ClassVar[bool]  # the species are molecule numbers, and so never negative

    @property
    @abc.abstractmethod
    def laws(self) -> tuple[Laws, ...]: ...

    @property
    @abc.abstractmethod
    def is_affine(self) -> bool:
        """Whether drift and diffusion are both affine in the species."""

    @abc.abstractmethod
    def linearise(self, scope: Scope) -> Local: ...

    @abc.abstractmethod
    def differentiate_diffusion(self, scope: Scope) -> list[Sparse]:
        """For affine dynamics, the diffusion's derivative in each species."""

    @abc.abstractmethod
    def find_langevin_terms(self, scope: Scope) -> tuple[list[Value], Sparse]:
        """f and B of the Langevin equation dX = f dt + B dW."""

    @property
    def species(self) -> tuple[str, ...]:
        return self.laws[0].species

    @property
    def is_typed(self) -> bool:
        """As text, and not as JAX code."""
        return all(isinstance(law, Formulas) for law in self.laws)

    def fit_shapes(self) -> "Kinetics":
        """Checks what its JAX functions return, as far as that is known, and adapts to it."""
        return self

    def find_counts(self) -> Bool[np.ndarray, " species"]:
        """Which species are never negative."""
        return np.array([self.is_network and " " not in name for name in self.species])

    def find_directions(self) -> Float[np.ndarray, "species free"]:
        """An orthonormal basis of the changes that conservation laws allow."""
        return np.eye(len(self.species))

    def find_conserved(self) -> Float[np.ndarray, "laws species"]:
        """An orthonormal basis of the combinations that never change."""
        directions = self.find_directions()
        return np.linalg.svd(directions)[0][:, directions.shape[1] :].T

    def find_tied(self) -> Bool[np.ndarray, " species"]:
        """Whether a conservation law ties each species to others."""
        return np.square(self.find_directions()).sum(axis=1) < 1 - 1e-9

    def list_net_rates(self) -> list[Finding]:
        """Warnings of rates that may lose noise."""
        return []

    def has_possible_constants(self, scope: Scope) -> Value:
        """The part of `is_possible` that needs no state."""
        return True

    def is_possible(self, scope: Scope) -> Value:
        """Whether the parameters make sense, judged at a state of integer counts."""
        return True


def check_size(species: int, statements: int = 0) -> None:
    for what, count, limit in (
        ("species", species, MAX_SPECIES),
        ("reactions and definitions", statements, MAX_STATEMENTS),
    ):
        if count > limit:
            raise ModelError(f"The model has {count} {what}; the limit is {limit}.")


def check_species(species: Sequence[str]) -> tuple[str, ...]:
    if isinstance(species, str) or not isinstance(species, Iterable):
        raise ModelError(f"species must be a list of names, as in ['R', 'P'], not {species!r}.")
    names = tuple(check_name(name, "species") for name in species)
    if not names:
        raise ModelError("A model needs at least one species.")
    check_size(len(names))
    for name, count in Counter(names).items():
        if count > 1:
            raise ModelError(f"Species {name!r} is listed {count} times.")
    return names


def sum_by_key(terms: Iterable[tuple[Any, Value]]) -> dict[Any, Value]:
    """Terms added up by key."""
    totals: dict[Any, Value] = {}
    for key, term in terms:
        totals[key] = totals[key] + term if key in totals else term
    return totals


def scale_by(factor: float, value: Value) -> Value:
    return value if factor == 1 else float(factor) * value
