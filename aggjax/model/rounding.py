"""A difference that should be zero, such as 0.3 - 3*0.1, is zero and not -6e-17."""

import functools
from collections import defaultdict

import jax.numpy as jnp
import sympy as sp
from jax import lax
from jaxtyping import Array, ArrayLike

from .symbols import TIME, Difference, Power, Where

_ROUNDINGS = 8  # how many units in the last place the terms may have lost on their way
# A value that was computed elsewhere comes without its terms, so these two bounds are absolute.
NEGLIGIBLE_AMOUNT = 1e-12  # of molecules, or of events in a unit of time
NEGLIGIBLE_SETTING = 1e-15  # of a rate constant or a noise level


def add_terms(*terms: ArrayLike) -> Array:
    """Their sum, or zero if they cancel to within rounding.

    Its derivatives are those of the plain sum.
    """
    total = jnp.asarray(functools.reduce(jnp.add, terms))
    size = functools.reduce(jnp.add, map(jnp.abs, terms))
    cancels = jnp.abs(total) < _ROUNDINGS * jnp.finfo(jnp.result_type(float)).eps * size
    return total - lax.stop_gradient(jnp.where(cancels, total, 0.0))


def lift_to_zero(value: ArrayLike, negligible: float) -> Array:
    """Zero where it lies negligibly below, with its derivatives unchanged."""
    value = jnp.asarray(value)
    return value - lax.stop_gradient(jnp.where((value < 0) & (value > -negligible), value, 0.0))


def fold_sum(*terms: sp.Expr) -> sp.Expr:
    """SymPy's sum, without the like terms whose numbers cancel to within rounding."""
    numbers = defaultdict(list)
    for term in (part for each in terms for part in sp.Add.make_args(each)):
        number, rest = term.as_coeff_Mul()
        numbers[rest].append(abs(float(number)))
    total = sp.Add(*terms)
    parts = sp.Add.make_args(total)

    def is_residue(number: sp.Expr, rest: sp.Expr) -> bool:
        return number.is_Float and abs(number) < _ROUNDINGS * 2.0**-52 * max(numbers[rest], default=0)

    kept = [part for part in parts if not is_residue(*part.as_coeff_Mul())]
    return total if len(kept) == len(parts) else sp.Add(*kept)


@functools.lru_cache(maxsize=4096)
def mark_differences(tree: sp.Expr, varying: tuple[str, ...] | None = None) -> sp.Expr:
    """With `Difference` for each subtraction that reaches its value. Conditions stay, since switches are keyed by them.

    A solver's steps need only those that give NaN, under a root, or that stay negative. So given
    the `varying` names, other subtractions that use them, or time, stay as they are.
    """
    if isinstance(tree, Power):
        return Power(mark_differences(tree.args[0]), tree.args[1])
    if isinstance(tree, Where):
        return Where(tree.args[0], *(mark_differences(branch, varying) for branch in tree.args[1:]))
    if not (tree.is_Add or tree.is_Mul or tree.is_Pow):
        return tree
    parts = tuple(mark_differences(part, varying) for part in tree.args)
    subtracts = tree.is_Add and any(part.as_coeff_Mul()[0].is_negative for part in parts)
    is_counting = all(part.is_Integer for part in parts[:1]) and all(part.is_Symbol for part in parts[1:])  # X - 1
    if subtracts and not is_counting and (varying is None or not tree.has(TIME, *map(sp.Symbol, varying))):
        return Difference(*parts)
    return tree if parts == tree.args else tree.func(*parts)
