"""Straight-line maths on single numbers, with shared subexpressions and reverse-mode derivatives.

A value is a `Node`, or a plain float if it is known. A truth is a number that is not zero.
"""

import contextlib
import itertools
import math
import operator
import threading
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

Value = Any

TRUTHS = frozenset({"less", "at_most", "equal", "and", "or", "not"})
_COMMUTATIVE = frozenset({"add", "mul", "equal", "and", "or"})
_KNOWN: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "less": np.less,
    "at_most": np.less_equal,
    "equal": np.equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "hold": float,
    "graft": lambda value, source: value,
    "lgamma": lambda x: math.lgamma(x) if x > 0 else math.nan,
    **{name: getattr(np, name) for name in "abs sqrt floor ceil rint exp expm1 log log1p sin cos tanh".split()},  # noqa: SIM905
}

_nodes: dict[tuple[Any, ...], "Node"] = {}
_serial = itertools.count()
_lock = threading.Lock()


@contextlib.contextmanager
def new_graph() -> Iterator[None]:
    """Nodes are made inside this, one graph at a time, and are forgotten after it."""
    with _lock, np.errstate(all="ignore"):
        try:
            yield
        finally:
            _nodes.clear()


class Node:
    """`op` applied to `args`.

    A "load" is a place in memory, and its `args` are a pointer's name and an offset.
    """

    __slots__ = ("args", "op", "order")

    def __init__(self, op: str, args: tuple[Any, ...]) -> None:
        self.op = op
        self.args = args
        self.order = next(_serial)

    def __add__(self, other: Value) -> Value:
        return apply("add", self, other)

    def __sub__(self, other: Value) -> Value:
        return apply("sub", self, other)

    def __rsub__(self, other: Value) -> Value:
        return apply("sub", other, self)

    def __mul__(self, other: Value) -> Value:
        return apply("mul", self, other)

    def __truediv__(self, other: Value) -> Value:
        return apply("div", self, other)

    def __rtruediv__(self, other: Value) -> Value:
        return apply("div", other, self)

    def __neg__(self) -> Value:
        return apply("neg", self)

    def __abs__(self) -> Value:
        return apply("abs", self)

    def __lt__(self, other: Value) -> Value:
        return apply("less", self, other)

    def __gt__(self, other: Value) -> Value:
        return apply("less", other, self)

    def __le__(self, other: Value) -> Value:
        return apply("at_most", self, other)

    def __ge__(self, other: Value) -> Value:
        return apply("at_most", other, self)

    def __and__(self, other: Value) -> Value:
        return apply("and", self, other)

    def __or__(self, other: Value) -> Value:
        return apply("or", self, other)

    def __invert__(self) -> Value:
        return apply("not", self)

    __radd__ = __add__
    __rmul__ = __mul__
    __rand__ = __and__
    __ror__ = __or__


def _node(op: str, *args: Any) -> Node:
    key = (op, *args)
    if (node := _nodes.get(key)) is None:
        node = _nodes[key] = Node(op, args)
    return node


def load(pointer: str, offset: int) -> Node:
    return _node("load", pointer, offset)


def apply(op: str, *args: Value) -> Value:
    """Zeros and ones fold away, which is what turns dense matrix algebra into sparse code."""
    first = args[0]
    last = args[-1]
    if type(first) is not Node:
        if type(last) is not Node and op in _KNOWN:
            return float(_KNOWN[op](*args))
        if op in _COMMUTATIVE:
            return apply(op, last, first)
        if op in ("sub", "div") and first == 0:
            return -last if op == "sub" else 0.0
    elif type(last) is not Node:
        if (op in ("add", "sub") and last == 0) or (op in ("mul", "div") and last == 1):
            return first
        if op == "mul" and last in (0, -1):
            return -first if last else 0.0
        if op in ("and", "or"):
            return first if bool(last) == (op == "and") else float(bool(last))
    elif op in _COMMUTATIVE and first.order > last.order:
        args = last, first
    elif op == "neg" and first.op == "neg":
        return first.args[0]
    elif op == "add" and "neg" in (first.op, last.op):
        return first - last.args[0] if last.op == "neg" else last - first.args[0]
    return _node(op, *args)


def select(condition: Value, chosen: Value, otherwise: Value) -> Value:
    if type(condition) is not Node:
        return chosen if condition else otherwise
    if condition.op == "not":
        return select(condition.args[0], otherwise, chosen)
    return chosen if chosen is otherwise or chosen == otherwise else _node("select", condition, chosen, otherwise)


def graft(value: Value, source: Value) -> Value:
    """`value`, with the derivatives of `source`."""
    return apply("graft", apply("hold", value), source)


def most(a: Value, b: Value) -> Value:
    """`a` if either is NaN."""
    return select(a < b, b, a)


def least(a: Value, b: Value) -> Value:
    return select(b < a, b, a)


def is_nan(x: Value) -> Value:
    return apply("not", apply("equal", x, x))


def inputs_of(node: Node) -> Iterator[Node]:
    return (each for each in node.args if type(each) is Node)


def ancestors(values: Iterable[Value]) -> list[Node]:
    """Every node that `values` need, each after its own arguments."""
    seen: set[Node] = set()
    pending = [each for each in values if type(each) is Node]
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            pending += inputs_of(node)
    return sorted(seen, key=operator.attrgetter("order"))


def substitute(values: Iterable[Value], replacements: Mapping[Node, Value]) -> list[Value]:
    values = list(values)
    new = dict(replacements)
    for node in ancestors(values):
        if node not in new and any(each in new for each in inputs_of(node)):
            args = [new.get(each, each) for each in node.args]
            new[node] = select(*args) if node.op == "select" else apply(node.op, *args)
    return [new.get(each, each) for each in values]


def steady_parts(values: list[Value], moving: Container[Node]) -> list[Node]:
    """The largest subexpressions that do not depend on the loads in `moving`, and so can be computed beforehand."""
    changing: set[Node] = set()
    for node in (needed := ancestors(values)):
        if node in moving or any(each in changing for each in inputs_of(node)):
            changing.add(node)
    used = [*(each for node in needed if node in changing for each in inputs_of(node)), *values]
    return list(dict.fromkeys(each for each in used if type(each) is Node and each not in changing))


# A node's partial derivatives. What is not listed has none, such as a truth, "floor" or "hold".
_PARTIALS: dict[str, Callable[..., tuple[Value, ...]]] = {
    "add": lambda node, a, b: (1.0, 1.0),
    "sub": lambda node, a, b: (1.0, -1.0),
    "mul": lambda node, a, b: (b, a),
    "div": lambda node, a, b: (apply("div", 1.0, b), -(node * apply("div", 1.0, b))),
    "neg": lambda node, a: (-1.0,),
    "graft": lambda node, a, b: (0.0, 1.0),
    "abs": lambda node, a: (select(a < 0, -1.0, a > 0),),
    "sqrt": lambda node, a: (0.5 / node,),
    "exp": lambda node, a: (node,),
    "expm1": lambda node, a: (node + 1.0,),
    "log": lambda node, a: (1.0 / a,),
    "log1p": lambda node, a: (1.0 / (a + 1.0),),
    "sin": lambda node, a: (apply("cos", a),),
    "cos": lambda node, a: (-apply("sin", a),),
    "tanh": lambda node, a: (1.0 - node * node,),
    "lgamma": lambda node, a: (apply("digamma", a),),
}


def varying(nodes: Iterable[Node], sources: Container[Node]) -> set[Node]:
    """Those of `nodes`, which are in order, that have a derivative in any of `sources`."""
    found: set[Node] = set()
    for node in nodes:
        args = node.args[1:] if node.op == "select" else node.args if node.op in _PARTIALS else ()
        if node in sources or any(each in found for each in args):
            found.add(node)
    return found


def pull_back(weighted: Iterable[tuple[Value, Value]], sources: Container[Node]) -> dict[Node, Value]:
    """The derivative in each of `sources` of the sum of value times weight.

    A branch that was not selected may hold NaN, and zero times that is NaN. So a node that matters
    only inside a branch passes on an exact zero wherever its own weight is zero.
    """
    weighted = [(value, weight) for value, weight in weighted if type(value) is Node]
    nodes = ancestors(value for value, _ in weighted)
    live = varying(nodes, sources)
    weights = dict[Node, Value]()
    always_used = {value for value, _ in weighted}
    for value, weight in weighted:
        weights[value] = weights.get(value, 0.0) + weight
    for node in reversed(nodes):
        if node not in live or node in sources or node not in weights:
            continue
        weight = weights[node]
        if node.op == "select":
            parts = [0.0, select(node.args[0], weight, 0.0), select(node.args[0], 0.0, weight)]
        else:
            partials = _PARTIALS[node.op](node, *node.args)
            parts = [weight * partial for partial in partials]
            if node in always_used:
                always_used.update(inputs_of(node))
            else:
                is_zero = apply("equal", weight, 0.0)
                parts = [
                    select(is_zero, 0.0, x) if type(s) is Node else x for x, s in zip(parts, partials, strict=True)
                ]
        for argument, part in zip(node.args, parts, strict=True):
            if argument in live:
                weights[argument] = weights.get(argument, 0.0) + part
    return {node: weight for node, weight in weights.items() if node in sources}
