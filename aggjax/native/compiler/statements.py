"""Assignments of graph values as LLVM's instructions, one for each node."""

import struct
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from .elementary import EXPANSIONS
from .graph import TRUTHS, Node, Value, ancestors, inputs_of

# LLVM's time grows faster than a function's length, and so does the stack that the function needs.
_LONGEST_PART = 600
_MOST_INLINED = 32  # elementary functions in one statement, each of some forty instructions
_FREE = ("hold", "graft")  # they matter only to derivatives

_SQRT_HALF = 0x3FE6A09E667F3BCD  # as bits
_ONE = 0x3FF0000000000000  # as bits
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
# "contract" lets a product and a sum become one instruction. Nothing else is reordered, and NaN
# stays NaN.
_ARITHMETIC = {"add": "fadd contract", "sub": "fsub contract", "mul": "fmul contract", "div": "fdiv", "neg": "fneg"}
_COMPARISONS = {"less": "fcmp olt", "at_most": "fcmp ole", "equal": "fcmp oeq"}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "ceil": "ceil", "rint": "rint"}


class Part(NamedTuple):
    steps: list[Node | tuple[Node, Value]]  # a node to compute, or a place and the value to store there
    earlier: dict[Node, Node]  # where earlier parts left the nodes that they computed
    pointers: list[str]  # that it takes as arguments
    inlines: bool  # the elementary functions; otherwise they are called


def _in_order(roots: list[Value], aliases: dict[Node, Value], done: set[Node], inlines: bool) -> Iterator[Node]:
    """Depth first, so that each value is computed just before its first use."""
    pending = [(root, False) for root in roots if type(root) is Node]
    while pending:
        node, is_ready = pending.pop()
        if is_ready:
            yield node
        elif node not in done:
            done.add(node)
            if node.op in EXPANSIONS and (inlines or node.op in _FREE):
                aliases[node] = EXPANSIONS[node.op](*node.args)
            needs = [aliases[node]] if node in aliases else list(inputs_of(node))
            pending += [(node, True), *((each, False) for each in reversed(needs))]


def split_statement(assignments: Mapping[Node, Value], spare: Callable[[], Node]) -> list[Part]:
    """Short parts, which hand values on through the places that `spare` gives."""
    assignments = {place: value for place, value in assignments.items() if value is not place}
    aliases: dict[Node, Value] = {}
    needed = set(ancestors(assignments.values()))
    inlines = sum(node.op in EXPANSIONS and node.op not in _FREE for node in needed) <= _MOST_INLINED
    steps: list[Any] = []
    done: set[Node] = set()
    for place, value in assignments.items():
        # A place is read before it is overwritten. Any other is read by whichever part uses it.
        nodes = _in_order([place if place in needed else 0.0, value], aliases, done, inlines)
        steps += [node for node in nodes if node.op != "load" or node in assignments]
        steps.append((place, value))
    firsts = range(0, len(steps) or 1, _LONGEST_PART)
    parts = [Part(steps[first : first + _LONGEST_PART], {}, [], inlines) for first in firsts]
    homes = {step: part for part in parts for step in part.steps if type(step) is Node}
    left: dict[Node, Node] = {}
    for part in parts if len(parts) > 1 else ():
        places = []
        for step in list(part.steps):
            used: Any = step
            if isinstance(step, Node):
                used = [aliases[step]] if step in aliases else [step, *inputs_of(step)]
            places += [each for each in used if type(each) is Node and each.op == "load"]
            for node in used[1:] if type(step) is tuple else used:
                if homes.get(node, part) is not part:
                    if node not in left:
                        left[node] = spare()
                        homes[node].steps.append((left[node], node))
                    part.earlier[node] = left[node]
        part.pointers.extend(dict.fromkeys(each.args[0] for each in places if each.args[0] != "%w"))
    return parts


class Statement:
    """Remembers the name of each node that it has written, as a vector of numbers or of truths."""

    def __init__(self, function: Any) -> None:
        self.function = function
        self.let = function.let
        lanes = function.module.lanes
        self.vector, self.bits, self.truths = (f"<{lanes} x {kind}>" for kind in ("double", "i64", "i1"))
        self.as_number: dict[Node, str] = {}
        self.as_truth: dict[Node, str] = {}
        self.earlier: Mapping[Node, Node] = {}
        self.inlines = True

    def write(self, part: Part) -> None:
        self.earlier = part.earlier
        self.inlines = part.inlines
        for step in part.steps:
            if isinstance(step, Node):
                self.compute(step)
            else:
                value = self.number(step[1])
                address = self.function.address(step[0])
                # Or LLVM would make a masked store of it, which on some processors takes as long as
                # fifty others.
                kind = "volatile" if type(step[1]) is Node and step[1].op == "select" else ""
                self.function.do(f"store {kind} {self.vector} {value}, ptr {address}, align 8")

    def compute(self, node: Node) -> str:
        return self.test(node) if node.op in TRUTHS else self.number(node)

    def number(self, value: Value) -> str:
        if type(value) is not Node:
            return f"splat (double 0x{struct.pack('>d', value).hex()})"
        if value not in self.as_number:
            self.as_number[value] = self._compute(self.earlier.get(value, value))
        return self.as_number[value]

    def test(self, value: Value) -> str:
        if type(value) is not Node:
            return f"splat (i1 {int(bool(value))})"
        if value not in self.as_truth:
            op = value.op
            args = value.args
            if op not in TRUTHS or value in self.earlier:
                instruction = f"fcmp une {self.vector} {self.number(value)}, zeroinitializer"
            elif op in _COMPARISONS:
                instruction = f"{_COMPARISONS[op]} {self.vector} {', '.join(map(self.number, args))}"
            elif op == "not":
                instruction = f"xor {self.truths} {self.test(args[0])}, splat (i1 1)"
            else:
                instruction = f"{op} {self.truths} {', '.join(map(self.test, args))}"
            self.as_truth[value] = self.let(instruction)
        return self.as_truth[value]

    def _compute(self, node: Node) -> str:
        op = node.op
        args = node.args
        vector = self.vector
        if op in _ARITHMETIC:
            return self.let(f"{_ARITHMETIC[op]} {vector} {', '.join(map(self.number, args))}")
        if op == "load":
            return self.let(f"load {vector}, ptr {self.function.address(node)}, align 8")
        if op == "select" or op in TRUTHS:
            condition, chosen, otherwise = args if op == "select" else (node, 1.0, 0.0)
            choices = f"{vector} {self.number(chosen)}, {vector} {self.number(otherwise)}"
            return self.let(f"select {self.truths} {self.test(condition)}, {choices}")
        if op in _INTRINSICS:
            name = f"llvm.{_INTRINSICS[op]}.v{self.function.module.lanes}f64"
            return self.function.external(vector, name, (vector, self.number(args[0])))
        if op in EXPANSIONS and (self.inlines or op in _FREE):
            return self.number(EXPANSIONS[op](*args))
        if op in EXPANSIONS:
            return self.let(f"call {vector} {self.function.module.elementary(op)}({vector} {self.number(args[0])})")
        # An integer added to 2^52 stands in the sum's lowest bits.
        magic = 2.0**_MANTISSA_BITS + _EXPONENT_BIAS
        if op == "two_to":
            return self._on_bits(self.number(args[0] + magic), ("shl", _MANTISSA_BITS))
        centred = "add", _ONE - _SQRT_HALF
        if op == "mantissa":
            return self._on_bits(self.number(args[0]), centred, ("and", 2**_MANTISSA_BITS - 1), ("add", _SQRT_HALF))
        shifted = self._on_bits(
            self.number(args[0]), centred, ("lshr", _MANTISSA_BITS), ("or", 0x433 << _MANTISSA_BITS)
        )
        return self.let(f"fsub {vector} {shifted}, {self.number(magic)}")

    def _on_bits(self, number: str, *operations: tuple[str, int]) -> str:
        bits = self.let(f"bitcast {self.vector} {number} to {self.bits}")
        for operation, operand in operations:
            bits = self.let(f"{operation} {self.bits} {bits}, splat (i64 {operand})")
        return self.let(f"bitcast {self.bits} {bits} to {self.vector}")
