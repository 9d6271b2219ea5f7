"""Vectors of functions of time, state and parameters, and those that are typed as text."""

import abc
import functools
from collections.abc import Sequence

import equinox as eqx
import sympy as sp

from .closures import Form, close_moments, used_species
from .parser import Expression
from .rounding import mark_differences
from .scope import Scope, Value
from .symbols import SIGNED, TIME, Floored, Power, Step, Where

# The entries of a matrix that are not always zero.
Sparse = dict[tuple[int, int], Value]


class Laws(eqx.Module):
    """`names` are the parameters and inputs in use. `trees` is empty for JAX code."""

    species: tuple[str, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    trees: tuple[sp.Expr, ...] = eqx.field(static=True)

    @abc.abstractmethod
    def values(self, scope: Scope) -> list[Value]: ...

    @abc.abstractmethod
    def linearise(self, scope: Scope) -> tuple[list[Value], Sparse]:
        """The values, and their derivatives by (law, species).

        Under a closure, their expectations.
        """

    def remainders(self, scope: Scope) -> Sparse:
        """Under a closure, the part of each law's covariance with each species that the derivatives do not give."""
        return {}

    @property
    @abc.abstractmethod
    def uses_time(self) -> bool: ...

    @property
    def degree(self) -> int | None:
        """In the species: 0 if constant, 1 if affine, and None otherwise or if it cannot be told."""
        return None


class Formulas(Laws):
    counts: bool = eqx.field(static=True)  # the species are molecule numbers

    @classmethod
    def of(cls, expressions: Sequence[Expression], species: tuple[str, ...], counts: bool) -> "Formulas":
        names = dict.fromkeys(name for each in expressions for name in each.names if name not in species)
        return cls(species, tuple(names), tuple(each.tree for each in expressions), counts)

    def values(self, scope: Scope) -> list[Value]:
        return [scope(mark_differences(tree)) for tree in self.trees]

    def _forms(self, closure: str | None) -> list[Form]:
        trees = (_floor_counts(tree, self.species) if self.counts else tree for tree in self.trees)
        return [close_moments(mark_differences(tree, self.species), self.species, closure) for tree in trees]

    def linearise(self, scope: Scope) -> tuple[list[Value], Sparse]:
        forms = self._forms(scope.closure)
        derivatives = {
            (row, column): scope(derivative)
            for row, form in enumerate(forms)
            for column, derivative in form.derivatives.items()
        }
        return [scope(form.value) for form in forms], derivatives

    def remainders(self, scope: Scope) -> Sparse:
        forms = enumerate(self._forms(scope.closure))
        return {(row, column): scope(each) for row, form in forms for column, each in form.remainders.items()}

    @property
    def uses_time(self) -> bool:
        return any(tree.has(TIME) for tree in self.trees)

    @property
    def degree(self) -> int | None:
        state = set(map(sp.Symbol, self.species))
        derivatives = [derivative for form in self._forms(None) for derivative in form.derivatives.values()]
        conditions = [node.args[0] for tree in self.trees for node in tree.atoms(Step, Where)]
        if any(tree.free_symbols & state for tree in derivatives + conditions):
            return None
        return 1 if derivatives else 0


@functools.lru_cache(maxsize=4096)
def _floor_counts(tree: sp.Expr, species: tuple[str, ...]) -> sp.Expr:
    floors = {
        symbol: Floored(symbol) for symbol in used_species(tree, species).values() if not symbol.name.startswith(SIGNED)
    }
    singular = [*tree.atoms(Power), *(node for node in tree.atoms(sp.Pow) if node.exp < 0 and node.base.is_Symbol)]
    return tree.xreplace({node: node.xreplace(floors) for node in singular})
