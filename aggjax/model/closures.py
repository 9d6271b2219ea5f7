"""The expectation of an expression, from the species' means and covariances alone.

In the results, a species' symbol stands for its mean.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import sympy as sp

from .symbols import Floored

CLOSURES = ("normal", "lognormal")


def covariance(i: int, j: int) -> sp.Symbol:
    return sp.Symbol(f"cov {min(i, j)} {max(i, j)}")


class Form(NamedTuple):
    """Cov(expression, species j) is the sum over i of derivatives[i] * cov(i, j), plus remainders[j]."""

    value: sp.Expr  # the expression's expectation
    derivatives: dict[int, sp.Expr]  # by species, where they are not zero
    remainders: dict[int, sp.Expr]  # by species; only the log-normal closure has any


def used_species(tree: sp.Expr, species: tuple[str, ...]) -> dict[int, sp.Symbol]:
    return {index: symbol for index, symbol in enumerate(map(sp.Symbol, species)) if tree.has(symbol)}


def is_polynomial(tree: sp.Expr, species: tuple[str, ...]) -> bool:
    return bool(tree.is_polynomial(*used_species(tree, species).values())) or not used_species(tree, species)


@functools.lru_cache(maxsize=4096)
def close_moments(tree: sp.Expr, species: tuple[str, ...], closure: str | None) -> Form:
    """With no closure, the expression and its derivatives at the mean."""
    used = used_species(tree, species)
    if closure == "lognormal" and used:
        return _expect_lognormal(tree, used, species)
    expected: Callable[[sp.Expr], sp.Expr] = lambda tree: tree  # noqa: E731
    if closure == "normal":
        expected = functools.partial(_expect_normal, used=used, is_exact=is_polynomial(tree, species))
    derivatives = {index: expected(tree.diff(symbol)) for index, symbol in used.items()}
    return Form(expected(tree), _drop_zeros(derivatives), {})


def _expect_normal(tree: sp.Expr, used: dict[int, sp.Symbol], is_exact: bool) -> sp.Expr:
    """The series exp(cov : Hessian / 2), which ends for a polynomial and is otherwise cut at second order.

    The derivatives' expectations then give the covariances too, by Stein's lemma (Stein 1981).
    """
    total = term = tree
    for order in itertools.count(1):
        pairs = itertools.product(used.items(), repeat=2)
        term = sp.Add(*(covariance(i, j) * term.diff(x).diff(y) for (i, x), (j, y) in pairs)) / (2 * order)
        total += term
        if not is_exact or not term.has(*used.values()):
            break
    return total


def _expect_lognormal(tree: sp.Expr, used: dict[int, sp.Symbol], species: tuple[str, ...]) -> Form:
    """Of a polynomial: each monomial's expectation is a product of powers of the means and of the ratios below."""
    means = [Floored(sp.Symbol(name)) for name in species]

    def excess(i: int, j: int) -> sp.Expr:
        return covariance(i, j) / (means[i] * means[j])

    value = sp.Integer(0)
    derivatives = dict.fromkeys(used, 0)
    remainders = dict.fromkeys(range(len(species)), 0)
    for powers, coefficient in sp.Poly(tree, *used.values(), domain="EX").terms():
        factors = [index for index, power in zip(used, powers, strict=True) for _ in range(power)]
        ratios = (1 + excess(i, j) for i, j in itertools.combinations(factors, 2))
        expected = sp.Mul(coefficient, *(means[i] for i in factors), *ratios)
        value += expected
        for i in factors:
            derivatives[i] += expected / means[i]
        for j in remainders:
            products = (part for size in range(2, len(factors) + 1) for part in itertools.combinations(factors, size))
            remainders[j] += expected * means[j] * sp.Add(*(sp.Mul(*(excess(i, j) for i in part)) for part in products))
    return Form(value, _drop_zeros(derivatives), _drop_zeros(remainders))


def _drop_zeros(entries: dict[int, sp.Expr]) -> dict[int, sp.Expr]:
    return {index: each for index, each in entries.items() if each != 0}
