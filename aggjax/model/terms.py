"""Text that knows how it was put together, so that a net rate can be taken apart in its author's own words."""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ..errors import ModelError
from .operations import COMPARISONS
from .parser import MAX_DEPTH, MAX_LENGTH, MAX_SIZE, tokenise
from .symbols import TIME_NAMES

_LEVELS = (("||", "or"), ("&&", "and"), tuple(COMPARISONS), ("+", "-"), ("*", "/"))  # the loosest first


class Term(NamedTuple):
    text: str
    names: frozenset[str] = frozenset()  # time is not among them
    operator: str = ""  # as typed, or "negative", or "call"; a name or a number has none
    operands: tuple["Term", ...] = ()
    function: str = ""  # which a call calls
    size: int = 1  # how many terms it holds, once shorthands are written out
    depth: int = 1

    @property
    def enclosed(self) -> str:
        is_atomic = self.operator in ("", "call") or self.text.isidentifier()
        return self.text if is_atomic else f"({self.text})"

    @property
    def number(self) -> float | None:
        return None if self.operator or self.names or self.text in TIME_NAMES else float(self.text)

    def walk(self) -> Iterator["Term"]:
        yield self
        for operand in self.operands:
            yield from operand.walk()


def constant(value: float) -> Term:
    if not math.isfinite(value):
        raise ModelError(f"it uses the number {value}")
    return combine("negative", constant(-value)) if value < 0 else Term(repr(float(value)).removesuffix(".0"))


def symbol(name: str, identifier: str | None = None, is_negative: bool = False) -> Term:
    """A name whose value is negative is the negative of `(-name)`, so that its sign shows like a typed one."""
    names = frozenset([identifier or name])
    return Term(name, names, "negative", (Term(f"(-{name})", names),)) if is_negative else Term(name, names)


def combine(operator: str, *operands: Term) -> Term:
    if operator == "negative":
        text = f"-{operands[0].enclosed}"
    elif len(operands) == 1:
        return operands[0]
    else:
        if operator in ("+", "*") and operands[0].operator == operator:  # libsbml nests a long sum, a level a term
            operands = (*operands[0].operands, *operands[1:])
        bare = [operator in "+-" and each.operator in ("*", "/", "^") for each in operands]
        parts = [each.text if is_bare else each.enclosed for each, is_bare in zip(operands, bare, strict=True)]
        text = (operator if operator in "*/^" else f" {operator} ").join(parts)
    return _join(text, operator, operands)


def call(function: str, *operands: Term) -> Term:
    return _join(f"{function}({', '.join(each.text for each in operands)})", "call", operands, function)


def _join(text: str, operator: str, operands: tuple[Term, ...], function: str = "") -> Term:
    if len(text) > MAX_LENGTH:
        raise ModelError(f"written out, it is longer than the limit of {MAX_LENGTH} characters")
    names = frozenset().union(*(each.names for each in operands))
    size = 1 + sum(each.size for each in operands)
    return Term(text, names, operator, operands, function, size, 1 + max(each.depth for each in operands))


ZERO = constant(0)
ONE = constant(1)
TWO = constant(2)


def list_signed_terms(term: Term, sign: int = 1) -> list[tuple[int, Term]]:
    """The terms of a sum, each with its sign taken out.

    A difference within a product stays there.
    """
    signs = {"+": [sign] * len(term.operands), "-": [sign, -sign], "negative": [-sign]}.get(term.operator)
    if signs is not None:
        pairs = zip(term.operands, signs, strict=True)
        return [each for operand, own in pairs for each in list_signed_terms(operand, own)]
    if term.operator in ("*", "/"):
        factors = []
        for factor in term.operands:
            own, parts = zip(*list_signed_terms(factor), strict=True)
            is_signed = len(set(own)) == 1
            factors.append(combine("+", *parts) if is_signed else factor)
            sign *= own[0] if is_signed else 1
        if tuple(factors) != term.operands:
            term = combine(term.operator, *factors)
    return [(sign, term)]


def count_factors(term: Term) -> dict[Term, int]:
    """The factors of a product with their whole exponents, which are negative below the line."""
    exponent = term.operands[1].number if term.operator == "^" else None
    if exponent is not None and exponent.is_integer():
        weights = [int(exponent), 0]
    elif term.operator in ("*", "/"):
        weights = [1, -1] if term.operator == "/" else [1] * len(term.operands)
    else:
        return {} if term.number == 1 else {term: 1}
    counts = Counter[Term]()
    for operand, weight in zip(term.operands, weights, strict=True):
        counts.update({factor: weight * power for factor, power in count_factors(operand).items()})
    return {factor: power for factor, power in counts.items() if power}


def read_term(text: str, meanings: Mapping[str, Term]) -> Term:
    """Of text that the parser has accepted.

    `meanings` has the shorthands, and the names with negative values.
    """
    term = _Reader(text, meanings).binary(0)
    if term.size > MAX_SIZE or term.depth > 3 * MAX_DEPTH:
        raise ModelError("written out, it is too large to take apart")
    return term


class _Reader:
    def __init__(self, text: str, meanings: Mapping[str, Term]) -> None:
        self.text = text
        self.meanings = meanings
        self.tokens = tokenise(text)
        self.position = 0

    def take(self, *texts: str) -> str:
        found = self.tokens[self.position].text
        self.position += found in texts
        return found if found in texts else ""

    def binary(self, level: int) -> Term:
        if level == len(_LEVELS):
            return self.signed()
        start = self.tokens[self.position].column - 1
        operands = [self.binary(level + 1)]
        operators = []
        while operator := self.take(*_LEVELS[level]):
            operators.append(operator)
            operands.append(self.binary(level + 1))
        if not operators:
            return operands[0]
        links = list(zip(operators, operands[1:], strict=True))
        if operators[0] in COMPARISONS:
            pairs = zip(operators, itertools.pairwise(operands), strict=True)
            term = combine("&&", *(combine(operator, *pair) for operator, pair in pairs))
        elif operators[0] in ("+", "-"):
            term = combine("+", operands[0], *(x if sign == "+" else combine("negative", x) for sign, x in links))
        elif operators[0] in ("*", "/"):
            term = functools.reduce(lambda left, link: combine(link[0], left, link[1]), links, operands[0])
        else:
            term = combine(_LEVELS[level][0], *operands)
        return term._replace(text=self.text[start : self.tokens[self.position].column - 1].strip())

    def signed(self) -> Term:
        if sign := self.take("-", "+"):
            return combine("negative", self.signed()) if sign == "-" else self.signed()
        base = self.atom()
        return combine("^", base, self.signed()) if self.take("^", "**") else base

    def atom(self) -> Term:
        if self.take("("):
            inner = self.binary(0)
            self.take(")")
            return inner
        token = self.tokens[self.position]
        self.position += 1
        arguments: list[Term] = []
        while self.take(",") if arguments else self.take("("):
            arguments.append(self.binary(0))
        if arguments:
            self.take(")")
            return call(token.text, *arguments)
        if token.kind == "number" or token.text in TIME_NAMES:
            return Term(token.text)
        return self.meanings.get(token.text) or symbol(token.text)
