"""Elementary functions as polynomials. LLVM's own would call the C library once for each lane.

They rest on three operations on a float's bits: "two_to" a whole power, and the "exponent" and
"mantissa" that split a positive number into a power of two and a factor between sqrt(1/2) and
sqrt(2).
"""

import functools
import math
from collections.abc import Callable, Sequence

from .graph import Node, Value, apply, least, most, select

# Each in two parts, the first with so few bits that a whole multiple of it is exact.
_LOG_2 = 0.693145751953125, 1.4286068203094173e-06
_PI = 3.141592651605606, 1.984187159361081e-09
# Of exp, between which the result is a normal float.
_LEAST_ARGUMENT = -707.0
_MOST_ARGUMENT = 709.782712893384
_SMALLEST_NORMAL = 2.2250738585072014e-308
_STIRLING_SHIFT = 10  # from here on, four terms of Stirling's series are good to 1e-12


def _polynomial(x: Node, coefficients: Sequence[float]) -> Value:
    """Horner's rule on the even and the odd terms apart, which the processor overlaps."""
    even, odd = (
        functools.reduce(lambda total, each: total * (x * x) + each, reversed(coefficients[first::2]))
        for first in (0, 1)
    )
    return even + odd * x


def _small_expm1(x: Node) -> Value:
    return x * _polynomial(x, [1 / math.factorial(power) for power in range(1, 14)])


def _exp(x: Node) -> Value:
    twos = apply("rint", x * (1 / math.log(2)))
    rest = x - twos * _LOG_2[0] - twos * _LOG_2[1]
    value = (_small_expm1(rest) * 2.0 + 2.0) * apply("two_to", twos - 1.0)
    return select(x < _LEAST_ARGUMENT, 0.0, select(x > _MOST_ARGUMENT, math.inf, value))


def _log(x: Node) -> Value:
    mantissa = apply("mantissa", x)
    z = (mantissa - 1.0) / (mantissa + 1.0)
    value = z * _polynomial(z * z, [2 / (2 * term + 1) for term in range(11)]) + apply("exponent", x) * math.log(2)
    return select(x < _SMALLEST_NORMAL, select(x < 0, math.nan, -math.inf), select(x < math.inf, value, x))


def rough_power(x: Value, exponent: float) -> Value:
    """To a percent, for a positive `x` of moderate size and an `exponent` between -1 and 1."""
    excess = apply("mantissa", x) - 1.0
    twos = (apply("exponent", x) + excess * _polynomial(excess, [1.4454, -0.7530, 0.4527])) * exponent
    whole = apply("rint", twos)
    return apply("two_to", whole) * _polynomial(twos - whole, [1.0, 0.7036, 0.2426])


def _log1p(x: Node) -> Value:
    rounded = x + 1.0
    is_exact = apply("equal", rounded, 1.0) | apply("equal", x, math.inf)
    return select(is_exact, x, apply("log", rounded) * (x / (rounded - 1.0)))


def _wave(x: Node, shift: float) -> Value:
    """sin(x + shift * pi)"""
    turns = apply("rint", x * (1 / math.pi) + shift)
    rest = x - (turns - shift) * _PI[0] - (turns - shift) * _PI[1]
    rest = least(most(rest, -math.pi / 2), math.pi / 2)  # only rounding in a huge x takes it further
    value = rest * _polynomial(rest * rest, [(-1) ** term / math.factorial(2 * term + 1) for term in range(11)])
    return select(apply("equal", apply("floor", turns * 0.5) * 2.0, turns), value, -value)


def _tanh(x: Node) -> Value:
    grown = apply("expm1", least(x, 20.0) * 2.0)
    return grown / (grown + 2.0)


def _lgamma(x: Node) -> Value:
    z = x + _STIRLING_SHIFT
    series = _polynomial(1.0 / (z * z), [1 / 12, -1 / 360, 1 / 1260, -1 / 1680]) / z
    skipped = math.prod((x + step) / z for step in range(_STIRLING_SHIFT))
    value = (x - 0.5) * apply("log", z) - z + math.log(2 * math.pi) / 2 + series - apply("log", skipped)
    return select(x > 0, value, math.nan)


def _digamma(x: Node) -> Value:
    z = x + _STIRLING_SHIFT
    series = _polynomial(1.0 / (z * z), [0.0, 1 / 12, -1 / 120, 1 / 252, -1 / 240])
    return apply("log", z) - 0.5 / z - series - sum(1.0 / (x + step) for step in range(_STIRLING_SHIFT))


EXPANSIONS: dict[str, Callable[..., Value]] = {
    "hold": lambda x: x,
    "graft": lambda value, source: value,
    "exp": _exp,
    "expm1": lambda x: select(abs(x) < math.log(2) / 2, _small_expm1(x), apply("exp", x) - 1.0),
    "log": _log,
    "log1p": _log1p,
    "sin": lambda x: _wave(x, 0.0),
    "cos": lambda x: _wave(x, 0.5),
    "tanh": _tanh,
    "lgamma": _lgamma,
    "digamma": _digamma,
}
