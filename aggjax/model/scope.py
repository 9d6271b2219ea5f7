"""SymPy to JAX, by walking the tree. No code is generated or executed."""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import sympy as sp
from jax import lax
from jaxtyping import Array

from . import symbols
from .rounding import add_terms

# An array that broadcasts against the lanes, or a Python float for a constant.
Value = Any


def _is_double() -> bool:
    return jnp.result_type(float).itemsize == 8


def tiny_count() -> float:
    return 1e-12 if _is_double() else 1e-5


def _floor(count: Array) -> Array:
    return jnp.where(count < tiny_count(), tiny_count() + (count - lax.stop_gradient(count)), count)


def _power(base: Value, exponent: Value) -> Array:
    # At zero, as for an inducer not yet added, an infinite derivative would turn all the others
    # into NaN.
    at_zero = jnp.where(exponent > 0, 0.0, jnp.where(exponent == 0, 1.0, jnp.inf))
    safe = jnp.where(base == 0, 1.0, base)
    is_root = isinstance(exponent, float) and exponent == 0.5
    return jnp.where(base == 0, at_zero, jnp.sqrt(safe) if is_root else jnp.power(safe, exponent))


_FUNCTIONS: dict[type, Callable[..., Value]] = {
    sp.Add: lambda *terms: functools.reduce(operator.add, terms),
    sp.Mul: lambda *factors: functools.reduce(operator.mul, factors),
    symbols.Exp: jnp.exp,
    symbols.CappedExp: lambda value: jnp.exp(jnp.minimum(value, 200.0 if _is_double() else 25.0)),
    symbols.Log: jnp.log,
    symbols.Sin: jnp.sin,
    symbols.Cos: jnp.cos,
    symbols.Tanh: jnp.tanh,
    symbols.Power: _power,
    symbols.Difference: add_terms,
    symbols.Floored: _floor,
    symbols.Delay: lambda value, *lags: value,
    symbols.Step: lambda margin: jnp.where(margin > 0, 1.0, 0.0),
    symbols.Where: lambda condition, chosen, otherwise: jnp.where(condition != 0, chosen, otherwise),
}


class Scope:
    """The values of symbols at one time and state. Calling it evaluates an expression; shared parts, once.

    Any part of an expression may be given a value beforehand, which is how a switch is held on one
    side. Under a `closure`, the species' symbols hold means, and the covariances have symbols too.
    """

    def __init__(self, known: Mapping[sp.Expr, Value], closure: str | None = None) -> None:
        self._known = dict(known)
        self.closure = closure

    def __call__(self, tree: sp.Expr) -> Value:
        if tree not in self._known:
            self._known[tree] = self._compute(tree)
        return self._known[tree]

    def _compute(self, tree: sp.Expr) -> Value:
        if tree.is_Atom and tree.is_number:
            return float(tree) if tree.is_real else float("nan")
        if tree.is_Pow:
            return jnp.asarray(self(tree.base)) ** int(tree.exp)
        return _FUNCTIONS[type(tree)](*map(self, tree.args))
