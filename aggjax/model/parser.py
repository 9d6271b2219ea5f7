"""Text to SymPy by recursive descent. The text is never evaluated."""

import itertools
import math
import numbers
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import sympy as sp

from ..errors import ModelError, suggest
from . import operations
from .operations import COMPARISONS, FUNCTIONS, LARGEST_SHAPE, UNARY_FUNCTIONS
from .rounding import fold_sum
from .symbols import TIME, TIME_NAMES, Delay

MAX_LENGTH = 20_000
MAX_DEPTH = 50
MAX_SIZE = 20_000

NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<name>{NAME})"
    r"|(?P<operator>\*\*|[<>=!]=|&&|\|\||[-+*/^(),<>])|(?P<other>\S)"
)


class Expression(NamedTuple):
    """`names` are in order of first use, and include those that cancel out of `tree`."""

    text: str  # as typed
    tree: sp.Expr
    names: tuple[str, ...]


class Token(NamedTuple):
    kind: str  # "number", "name", "operator", "other" or "end"
    text: str
    column: int  # counted from 1


def parse(
    source: Any,
    where: str,
    shorthands: Mapping[str, Expression] | None = None,
    indexed: Collection[str] | None = None,
    functions: Mapping[str, Callable[..., sp.Expr]] | None = None,
) -> Expression:
    """Parse text or a number. `where` names the place for error messages.

    Given `indexed`, a name may end in a level, as in `d[control]`. Those listed may even have
    brackets in theirs. `functions` are allowed beside the usual ones.
    """
    if isinstance(source, jax.core.Tracer):
        raise ModelError(f"{where} is a value that JAX is tracing. Write a name there, and give its value in params.")
    if getattr(source, "shape", None) == ():
        source = source.item()
    if isinstance(source, numbers.Real) and not isinstance(source, bool):
        if not abs(float(source)) < math.inf:
            raise ModelError(f"{where}: {source} is not a finite number.")
        source = repr(float(source)).removesuffix(".0")
    if not isinstance(source, str):
        raise ModelError(
            f"{where} must be a number or an expression as text, not {type(source).__name__}. "
            "To infer it or vary it between cells, write a name here and give its value in params."
        )
    if len(source) > MAX_LENGTH:
        raise ModelError(f"{where} has {len(source)} characters; the limit is {MAX_LENGTH}.")
    pattern = _TOKEN
    if indexed is not None:
        listed = sorted((name for name in indexed if "[" in name and name in source), key=len, reverse=True)
        names = "|".join([*map(re.escape, listed), rf"{NAME}\[[^\]]*\]"])
        pattern = re.compile(_TOKEN.pattern.replace("<name>", f"<name>{names}|"))
    return _Parser(source.strip(), where, shorthands or {}, pattern, {**FUNCTIONS, **(functions or {})}).expression()


def tokenise(text: str, pattern: re.Pattern[str] = _TOKEN) -> list[Token]:
    tokens = [Token(str(match.lastgroup), match.group(), match.start() + 1) for match in pattern.finditer(text)]
    return [*tokens, Token("end", "", len(text) + 1)]


def names_in(text: str) -> list[str]:
    """Those of functions are left out."""
    tokens = itertools.pairwise([*_TOKEN.finditer(text), None])
    return [each[0] for each, after in tokens if each and each.lastgroup == "name" and not (after and after[0] == "(")]


def split_arguments(text: str) -> list[str]:
    """At the commas that no parentheses enclose."""
    arguments = [""]
    depth = 0
    for character in text:
        depth += (character == "(") - (character == ")")
        if character == "," and not depth:
            arguments.append("")
        else:
            arguments[-1] += character
    return arguments


def check_name(name: Any, what: str) -> str:
    if not isinstance(name, str) or not re.fullmatch(NAME, name):
        raise ModelError(f"{what}: {name!r} is no name. Use letters, digits and _, and do not begin with a digit.")
    if name in TIME_NAMES:
        raise ModelError(f"{what}: {name!r} always means time. Choose another name.")
    return name


class _Parser:
    def __init__(
        self,
        text: str,
        where: str,
        shorthands: Mapping[str, Expression],
        pattern: re.Pattern[str],
        functions: Mapping[str, Any],
    ) -> None:
        self.text = text
        self.functions = functions
        self.where = where
        self.shorthands = shorthands
        self.tokens = tokenise(text, pattern)
        self.position = self.depth = 0
        self.names: dict[str, None] = {}
        self.measures: dict[sp.Expr, tuple[int, int]] = {}

    def expression(self) -> Expression:
        if not self.text:
            raise ModelError(f"{self.where} is empty. Write an expression.")
        tree = self.either()
        if self.next.kind != "end":
            operand = self.next.kind in ("name", "number") or self.next.text == "("
            raise self.unexpected(" Write * for a product." if operand else "")
        return Expression(self.text, tree, tuple(self.names))

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def take(self, *texts: str) -> Token | None:
        if self.next.text not in texts:
            return None
        self.position += 1
        return self.tokens[self.position - 1]

    def error(self, token: Token, cause: str) -> ModelError:
        shown = self.text if len(self.text) <= 80 else f"...{self.text[max(0, token.column - 30) :][:60]}..."
        return ModelError(f"{self.where}, at character {token.column} of {shown!r}: {cause}")

    def unexpected(self, hint: str = "") -> ModelError:
        found = (
            "the expression ends too soon" if self.next.kind == "end" else f"{self.next.text[:20]!r} is not expected"
        )
        if self.next.text in ("'", '"'):
            hint = " An expression holds no text. For a value that depends on a label's text, use ByGroup."
        return self.error(self.next, f"{found}.{hint}")

    def build(self, token: Token, operation: Callable[..., sp.Expr], *operands: Any) -> sp.Expr:
        try:
            tree = operation(*operands)
            self.measure(token, tree)
        except ModelError:
            raise
        except (ArithmeticError, ValueError):
            raise self.error(token, f"{token.text[:20]!r} gives no finite real number here.") from None
        return tree

    def measure(self, token: Token, tree: sp.Expr) -> tuple[int, int]:
        """Size and depth once written out: shorthands, `min` and `abs` repeat their parts."""
        if tree not in self.measures:
            if tree.is_Number and not math.isfinite(float(tree)):
                raise OverflowError
            parts = [self.measure(token, part) for part in tree.args]
            size = 1 + sum(size for size, _ in parts)
            depth = 1 + max((depth for _, depth in parts), default=0)
            if size > MAX_SIZE or depth > MAX_DEPTH:
                raise self.error(token, f"written out, it passes the limit of {MAX_SIZE} terms or {MAX_DEPTH} levels.")
            self.measures[tree] = size, depth
        return self.measures[tree]

    def either(self) -> sp.Expr:
        tree = self.both()
        while token := self.take("||", "or"):
            tree = self.build(token, lambda a, b: sp.Integer(1) - _false(a) * _false(b), tree, self.both())
        return tree

    def both(self) -> sp.Expr:
        tree = self.comparison()
        while token := self.take("&&", "and"):
            tree = self.build(token, lambda a, b: operations.truth(a) * operations.truth(b), tree, self.comparison())
        return tree

    def comparison(self) -> sp.Expr:
        first = self.next
        left = self.sum()
        links = []
        while token := self.take(*COMPARISONS):
            right = self.sum()
            links.append(self.build(token, COMPARISONS[token.text], left, right))
            left = right
        return self.build(first, sp.Mul, *links) if links else left

    def sum(self) -> sp.Expr:
        first = self.next
        terms = [self.product()]
        while token := self.take("+", "-"):
            terms.append(self.product() if token.text == "+" else -self.product())
        return self.build(first, fold_sum if terms[1:] else sp.Add, *terms)

    def product(self) -> sp.Expr:
        tree = self.signed()
        while token := self.take("*", "/"):
            tree = self.build(token, sp.Mul if token.text == "*" else operations.divide, tree, self.signed())
        return tree

    def signed(self) -> sp.Expr:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise self.error(self.next, f"it is nested more than {MAX_DEPTH} levels deep.")
        if token := self.take("-", "+"):
            tree = -self.signed() if token.text == "-" else self.signed()
        else:
            tree = self.atom()
            if token := self.take("^", "**"):
                tree = self.build(token, operations.power, tree, self.signed())
        self.depth -= 1
        return tree

    def atom(self) -> sp.Expr:
        token = self.next
        if self.take("("):
            tree = self.either()
            self.close()
            return tree
        if token.kind not in ("number", "name"):
            raise self.unexpected()
        self.position += 1
        if token.kind == "number":
            return self.build(token, operations.number, float(token.text))
        if self.take("("):
            return self.call(token)
        if token.text in TIME_NAMES:
            return TIME
        if token.text in self.shorthands:
            self.names.update(dict.fromkeys(self.shorthands[token.text].names))
            return self.shorthands[token.text].tree
        self.names[token.text] = None
        return sp.Symbol(token.text)

    def close(self) -> None:
        if not self.take(")"):
            raise self.unexpected(" A ')' is missing." if self.next.kind == "end" else "")

    def call(self, token: Token) -> sp.Expr:
        name = token.text
        if name not in self.functions:
            spellings = {"ln": " The natural logarithm is log.", "log2": " Write log(x)/log(2)."}
            spellings |= dict.fromkeys(("binomial", "poisson", "fraction"), " Only an event can have a random term.")
            hint = spellings.get(name) or suggest(name, self.functions)
            raise self.error(
                token,
                f"{name!r} is not a function.{hint} Write * for a product. Functions: {', '.join(self.functions)}.",
            )
        arguments = [self.either()]
        while self.take(","):
            arguments.append(self.either())
        self.close()
        if name in UNARY_FUNCTIONS and len(arguments) != 1:
            raise self.error(token, f"{name} takes one argument, not {len(arguments)}.")
        if name in ("min", "max") and not 2 <= len(arguments) <= 8:
            raise self.error(token, f"{name} takes 2 to 8 arguments, not {len(arguments)}.")
        if name == "piecewise" and (len(arguments) % 2 == 0 or not 3 <= len(arguments) < 2 * MAX_DEPTH):
            raise self.error(token, "write piecewise(value, condition, ..., otherwise), ending in a value.")
        if name == "delay":
            self.check_delay(token, arguments)
        return self.build(token, self.functions[name], *arguments)

    def check_delay(self, token: Token, arguments: list[sp.Expr]) -> None:
        if len(arguments) not in (2, 3):
            raise self.error(token, "write delay(x, tau), or delay(x, tau, shape) for a gamma distribution of lags.")
        if any(each.has(Delay) for each in arguments):
            raise self.error(token, "a delay cannot hold another. Write one, with the sum of their lags.")
        if arguments[1].is_negative or arguments[1].has(TIME):
            raise self.error(token, "a delay's lag cannot be negative, or change with time.")
        if not all(shape.is_Integer and 1 <= shape <= LARGEST_SHAPE for shape in arguments[2:]):
            raise self.error(
                token, f"a delay's shape is a whole number from 1 to {LARGEST_SHAPE}. Leave it out for a fixed lag."
            )


def _false(value: sp.Expr) -> sp.Expr:
    return 1 - operations.truth(value)
