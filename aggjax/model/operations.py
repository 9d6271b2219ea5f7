"""What each operator and function of the expression language builds.

Constants are folded in floating point, so that no expression makes SymPy compute a huge exact
number. Each builder raises ArithmeticError or ValueError where the result is no finite real number.
"""

import functools
import math
from collections.abc import Callable

import sympy as sp

from .symbols import CappedExp, Cos, Delay, Exp, Log, Power, Sin, Step, Tanh, Where

LARGEST_EXACT_POWER = 16
LARGEST_SHAPE = 30


def number(value: float) -> sp.Expr:
    if not math.isfinite(value):
        raise OverflowError
    return sp.Integer(int(value)) if value == int(value) and abs(value) <= 1000 else sp.Float(value)


def divide(top: sp.Expr, bottom: sp.Expr) -> sp.Expr:
    if bottom.is_zero:
        raise ZeroDivisionError
    exponentials = (top + bottom).atoms(Exp) if bottom.is_Add and bottom.has(Exp) else set()
    if len(exponentials) == 1:
        capped = {node: CappedExp(*node.args) for node in exponentials}
        top = top.xreplace(capped)
        bottom = bottom.xreplace(capped)
    return top / bottom


def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    if base.is_Number and exponent.is_Number:
        return number(math.pow(base, exponent))
    # SymPy multiplies nested exponents out, so the bound has to hold for the product.
    inner = max((abs(node.exp) for node in base.atoms(sp.Pow)), default=1)
    if exponent.is_Integer and abs(exponent) * inner <= LARGEST_EXACT_POWER:
        return base**exponent
    return Power(base, exponent)


def truth(value: sp.Expr) -> sp.Expr:
    return Where(value, 1, 0)


def _smooth(symbolic: type[sp.Function], numeric: Callable[[float], float]) -> Callable[[sp.Expr], sp.Expr]:
    return lambda value: number(numeric(float(value))) if value.is_Number else symbolic(value)


def _piecewise(*parts: sp.Expr) -> sp.Expr:
    return parts[0] if len(parts) == 1 else Where(parts[1], parts[0], _piecewise(*parts[2:]))


_log = _smooth(Log, math.log)

COMPARISONS: dict[str, Callable[[sp.Expr, sp.Expr], sp.Expr]] = {
    ">": lambda a, b: Step(a - b),
    "<": lambda a, b: Step(b - a),
    ">=": lambda a, b: 1 - Step(b - a),
    "<=": lambda a, b: 1 - Step(a - b),
    "!=": lambda a, b: Step(a - b) + Step(b - a),
    "==": lambda a, b: 1 - Step(a - b) - Step(b - a),
}

UNARY_FUNCTIONS: dict[str, Callable[[sp.Expr], sp.Expr]] = {
    "exp": _smooth(Exp, math.exp),
    "log": _log,
    "log10": lambda value: number(math.log10(value)) if value.is_Number else _log(value) / math.log(10),
    "sqrt": lambda value: power(value, sp.Rational(1, 2)),
    "sin": _smooth(Sin, math.sin),
    "cos": _smooth(Cos, math.cos),
    "tanh": _smooth(Tanh, math.tanh),
    "abs": lambda value: Where(Step(-value), -value, value),
}

FUNCTIONS: dict[str, Callable[..., sp.Expr]] = {
    **UNARY_FUNCTIONS,
    "min": lambda *values: functools.reduce(lambda a, b: Where(Step(a - b), b, a), values),
    "max": lambda *values: functools.reduce(lambda a, b: Where(Step(b - a), b, a), values),
    "piecewise": _piecewise,
    "delay": lambda value, lag, *shape: value if value.is_Number or lag.is_zero else Delay(value, lag, *shape),
}
