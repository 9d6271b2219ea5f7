import math
import random

import pytest
import sympy as sp

import aggjax as aj
from aggjax.model.parser import parse
from aggjax.model.scope import Scope


def value(text, **names):
    return float(Scope({sp.Symbol(name): float(number) for name, number in names.items()})(parse(text, "here").tree))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -9),
        ("2^x^2", 512),
        ("2**-x", 0.125),
        ("1/2*x", 1.5),
        ("12/x/2", 2),
        ("x - 1 - 1", 1),
        ("1e-1*x + .5", 0.8),
        ("log10(1000*x/3) + log(exp(x))", 6),
        ("sqrt(x^2 + 16) + abs(1 - x)", 7),
        ("min(x, 2, 5) + max(x, 1)", 5),
        ("piecewise(1, x < 3, 2, x <= 3, 3)", 2),
        ("(x > 3) + 2*(x >= 3) + 4*(x == 3) + 8*(x != 3)", 6),
        ("(1 < x < 4) + 2*(1 < x < 2)", 1),
        ("(x > 1 && x < 2) + 2*(x < 1 or x > 2)", 2),
        ("t + time", 1),
        ("sin(x)^2 + cos(x)^2 + tanh(0*x)", 1),
        ("(-x)^3", -27),
        ("1/(1 + exp(-1000.5*(x - 5)))", 0),
        ("exp(-500.5*(x - 3))", 1),
    ],
)
def test_values(text, expected):
    assert value(text, x=3, t=0.5) == pytest.approx(expected)


def test_names_that_mean_something_to_sympy_or_python_are_parameters():
    names = ("S", "I", "E", "N", "beta", "gamma", "lambda", "pi", "oo", "None", "exp", "κ")
    assert parse(" + ".join(names), "here").names == names


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2 x", r"character 3.*Write \* for a product"),
        ("k*(x", r"'\)' is missing"),
        ("x +", "ends too soon"),
        ("ln(x)", "natural logarithm is log"),
        ("__import__('os')", "not a function"),
        ("x.real", "not expected"),
        ("exp(x, 2)", "one argument"),
        ("piecewise(1, x > 0)", "otherwise"),
        ("x/0", "no finite real number"),
        ("log(-1)", "no finite real number"),
        ("9^9^9^9", "no finite real number"),
        ("1e999", "no finite real number"),
        ("(" * 500 + "x" + ")" * 500, "nested"),
        ("-" * 500 + "x", "nested"),
        ("abs(" * 30 + "x" + "-1)" * 30, "limit"),
        ("x+" * 20000 + "x", "limit"),
        ("", "empty"),
        (math.nan, "finite"),
        ([1], "text"),
    ],
    ids=lambda each: str(each)[:20],
)
def test_bad_text_names_its_place_and_cause(text, message):
    with pytest.raises(aj.ModelError, match=f"(?s)here.*{message}"):
        parse(text, "here")


def random_expression(rng, depth):
    """As text, and as its value."""
    if not depth:
        return rng.choice([("x", 1.7), ("y", 0.4), ("3", 3), ("0.25", 0.25)])
    (a, u), (b, v) = random_expression(rng, depth - 1), random_expression(rng, rng.randrange(depth))
    return rng.choice(
        [
            (f"({a} + {b})", u + v),
            (f"({a} - {b})", u - v),
            (f"({a} * {b})", u * v),
            (f"({a} / (1 + {b}^2))", u / (1 + v**2)),
            (f"max({a}, {b})", max(u, v)),
            (f"((1 + abs({a}))^tanh({b}))", (1 + abs(u)) ** math.tanh(v)),
        ]
    )


def test_random_expressions_agree_with_python():
    rng = random.Random(0)
    for _ in range(150):
        text, expected = random_expression(rng, 4)
        assert value(text, x=1.7, y=0.4) == pytest.approx(expected, abs=1e-10), text
