"""The SymPy functions that expressions are made of.

They are our own because SymPy's rewrite themselves in ways that are exact but unsafe in floating
point: exp(900.0 - 3*t) becomes inf * exp(-3*t), and the derivative of x^n becomes n * x^n / x.
"""

from typing import Any

import sympy as sp

TIME = sp.Symbol("t")
TIME_NAMES = ("t", "time")
# How the name of a hidden state begins if it may be negative. No typed name has a space in it.
SIGNED = "signed "


class Exp(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return self


class CappedExp(Exp):
    """The exponential in a sigmoid, held finite so that the sigmoid's derivative is 0 and not inf / inf."""


class Log(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return 1 / self.args[0]


class Sin(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return Cos(self.args[0])


class Cos(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return -Sin(self.args[0])


class Tanh(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return 1 - self**2


class Power(sp.Function):
    """A power whose exponent is not a small integer."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        base, exponent = self.args
        return exponent * Power(base, exponent - 1) if argindex == 1 else self * Log(base)


class Floored(sp.Function):
    """A molecule number held just above zero, where Hill functions and roots have no finite derivative."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.Integer(1)


class Difference(sp.Function):
    """The sum of its arguments, which is exactly zero where they cancel to within rounding."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.Integer(1)


class Step(sp.Function):
    """1 where the argument is positive, otherwise 0. Every comparison, `min`, `max` and `abs` comes down to it."""

    @classmethod
    def eval(cls, margin: sp.Expr) -> Any:
        return sp.Integer(int(float(margin) > 0)) if margin.is_Number else None

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return sp.Integer(0)


class Where(sp.Function):
    """The second argument where the first is not zero, otherwise the third."""

    @classmethod
    def eval(cls, condition: sp.Expr, chosen: sp.Expr, otherwise: sp.Expr) -> Any:
        if condition.is_Number:
            return otherwise if condition.is_zero else chosen
        return chosen if chosen == otherwise else None

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        condition, chosen, otherwise = self.args
        return Where(condition, chosen.diff(symbol), otherwise.diff(symbol))


class Delay(sp.Function):
    """The first argument as it was a while ago; with a third, averaged over lags from a gamma of that shape.

    Methods and simulators replace it. Where it is left, it is taken as undelayed, which is right at
    a fixed point.
    """

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return self.args[0].diff(symbol)
