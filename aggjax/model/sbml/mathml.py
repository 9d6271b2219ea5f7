"""SBML's mathematics, rewritten in our expression language."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

from ...errors import ModelError
from ..parser import MAX_DEPTH
from ..terms import ONE, TWO, ZERO, Term, call, combine, constant


def _comparison(operator: str) -> Callable[..., Term]:
    return lambda *parts: combine("&&", *(combine(operator, a, b) for a, b in itertools.pairwise(parts)))


def _negation(value: Term) -> Term:
    return call("piecewise", ZERO, value, ONE)


def _hyperbolic(sign: str) -> Callable[[Term], Term]:
    return lambda x: combine("/", combine(sign, call("exp", x), call("exp", combine("negative", x))), TWO)


_OPERATIONS: dict[str, Callable[..., Term]] = {
    "PLUS": lambda *parts: combine("+", *parts or [ZERO]),
    "TIMES": lambda *parts: combine("*", *parts or [ONE]),
    "MINUS": lambda a, b=None: combine("negative", a) if b is None else combine("-", a, b),
    "DIVIDE": lambda a, b: combine("/", a, b),
    "POWER": lambda a, b: combine("^", a, b),
    "FUNCTION_POWER": lambda a, b: combine("^", a, b),
    "FUNCTION_ROOT": lambda degree, x: combine("^", x, combine("/", ONE, degree)),
    "FUNCTION_LN": lambda x: call("log", x),
    "FUNCTION_LOG": lambda base, x: combine("/", call("log", x), call("log", base)),
    "FUNCTION_DELAY": lambda x, lag: call("delay", x, lag),
    "FUNCTION_TAN": lambda x: combine("/", call("sin", x), call("cos", x)),
    "FUNCTION_SINH": _hyperbolic("-"),
    "FUNCTION_COSH": _hyperbolic("+"),
    "FUNCTION_PIECEWISE": lambda *parts: call("piecewise", *parts) if len(parts) > 1 else parts[0],
    "LOGICAL_AND": lambda *parts: combine("&&", *parts, *[ONE] * (2 - len(parts))),
    "LOGICAL_OR": lambda *parts: combine("||", *parts, *[ZERO] * (2 - len(parts))),
    "LOGICAL_NOT": _negation,
    "LOGICAL_IMPLIES": lambda a, b: combine("||", _negation(a), b),
    "LOGICAL_XOR": lambda *parts: functools.reduce(lambda odd, x: combine("==", odd, _negation(x)), parts, ZERO),
    "CONSTANT_PI": lambda: constant(math.pi),
    "CONSTANT_E": lambda: constant(math.e),
    "CONSTANT_TRUE": lambda: ONE,
    "CONSTANT_FALSE": lambda: ZERO,
    "NAME_AVOGADRO": lambda: constant(6.02214179e23),
    **{f"FUNCTION_{name.upper()}": lambda x, name=name: call(name, x) for name in ("exp", "abs", "sin", "cos", "tanh")},
    **{f"FUNCTION_{name.upper()}": lambda *x, name=name: call(name, *x) if x[1:] else x[0] for name in ("min", "max")},
    **{
        f"RELATIONAL_{name}": _comparison(operator)
        for name, operator in {"GT": ">", "GEQ": ">=", "LT": "<", "LEQ": "<=", "EQ": "==", "NEQ": "!="}.items()
    },
}


class Translator:
    """Function definitions are written out in place."""

    def __init__(self, libsbml: Any, functions: Mapping[str, Any]) -> None:
        self.libsbml = libsbml
        self.functions = functions
        self.work = 0
        self.operations = {getattr(libsbml, f"AST_{name}"): operation for name, operation in _OPERATIONS.items()}

    def __call__(self, node: Any, meaning: Callable[[str], Term], time: Term, depth: int = 0) -> Term:
        if node is None:
            raise ModelError("it has no formula")
        self.work += 1
        if depth > 4 * MAX_DEPTH or self.work > 1_000_000:
            raise ModelError("it is nested too deeply, or is defined in terms of itself")
        kind = node.getType()
        if node.isNumber():
            return constant(node.getValue())
        if kind in (self.libsbml.AST_NAME, self.libsbml.AST_NAME_TIME):
            return meaning(node.getName()) if kind == self.libsbml.AST_NAME else time
        operands = [self(node.getChild(index), meaning, time, depth + 1) for index in range(node.getNumChildren())]
        if kind == self.libsbml.AST_FUNCTION and node.getName() in self.functions:
            return self._applied(self.functions[node.getName()], operands, time, depth)
        if kind not in self.operations:
            raise ModelError(f"it uses {node.getName()!r}, which is not supported")
        if kind == self.libsbml.AST_FUNCTION_PIECEWISE and len(operands) % 2 == 0:
            operands.append(ZERO)  # SBML leaves the remaining case undefined
        try:
            return self.operations[kind](*operands)
        except (TypeError, IndexError):
            raise ModelError(f"{node.getName() or 'an operator'} cannot take {len(operands)} argument(s)") from None

    def _applied(self, function: Any, operands: list[Term], time: Term, depth: int) -> Term:
        names = [function.getArgument(index).getName() for index in range(function.getNumArguments())]
        if len(names) != len(operands):
            raise ModelError(f"the function {function.getId()!r} takes {len(names)} argument(s), not {len(operands)}")

        def argument(name: str) -> Term:
            if name not in names:
                raise ModelError(f"the function {function.getId()!r} uses {name!r}, which is not among its arguments")
            return operands[names.index(name)]

        return self(function.getBody(), argument, time, depth + 1)
