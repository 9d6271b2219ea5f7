"""Constraints' losses as sums of terms, each a function of one linear combination of the species."""

import functools
from typing import NamedTuple

import sympy as sp

from ...errors import ModelError
from ...model.closures import close_moments, used_species
from ...model.symbols import Where


class LossTerm(NamedTuple):
    """A part of a constraint's loss that depends on the species through one scalar."""

    tree: sp.Expr
    direction: dict[int, sp.Expr]  # that scalar's coefficients, by species
    gate: str  # the input that is 1 while the constraint holds


@functools.lru_cache(maxsize=256)
def split_losses(losses: tuple[sp.Expr, ...], species: tuple[str, ...]) -> list[LossTerm]:
    terms = []
    for gate, loss, _ in (each.args for each in losses if isinstance(each, Where)):
        groups: list[tuple[dict[int, sp.Expr], list[sp.Expr]]] = []
        for part in _split_sum(loss, species):
            directions = _find_directions(part, species) or [{0: sp.Integer(1)}]
            if not all(_are_parallel(directions[0], other) for other in directions[1:]):
                raise ModelError(
                    f"In {gate.name}, a term depends on several species other than through one linear combination of "
                    "them, which EP cannot treat. Use method=aj.FSP(...) or aj.Particle(...)."
                )
            group = next((parts for direction, parts in groups if _are_parallel(direction, directions[0])), None)
            groups.append((directions[0], [part])) if group is None else group.append(part)
        terms += [LossTerm(sp.Add(*parts), direction, gate.name) for direction, parts in groups]
    return terms


def _split_sum(tree: sp.Expr, species: tuple[str, ...]) -> list[sp.Expr]:
    factor, rest = tree.as_independent(*map(sp.Symbol, species), as_Add=False)
    return [factor * each for part in rest.args for each in _split_sum(part, species)] if rest.is_Add else [tree]


def _find_directions(tree: sp.Expr, species: tuple[str, ...]) -> list[dict[int, sp.Expr]]:
    """The gradients of the largest parts that are affine in the species."""
    used = used_species(tree, species)
    if not used:
        return []
    if tree.is_polynomial(*used.values()):
        derivatives = close_moments(tree, species, None).derivatives
        if derivatives and not any(derivative.has(*used.values()) for derivative in derivatives.values()):
            return [derivatives if len(derivatives) > 1 else dict.fromkeys(derivatives, sp.Integer(1))]
    return [direction for part in tree.args for direction in _find_directions(part, species)]


def _are_parallel(a: dict[int, sp.Expr], b: dict[int, sp.Expr]) -> bool:
    first = next(iter(a))
    return a.keys() == b.keys() and all(sp.expand(a[k] * b[first] - b[k] * a[first]).is_zero for k in a)
