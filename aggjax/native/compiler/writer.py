"""Writing LLVM's assembly language. With `statements`, this is all that knows its syntax.

Each line of it gives a new name to the result of one operation, as in `%7 = add i64 %5, 1`. A
vector holds one number for each lane, which is one cell. All lanes run the same instructions, so a
loop goes on while any lane needs it.

Everything that a kernel works on lies in one workspace of vectors, which every function gets as the
pointer `%w`.
"""

import contextlib
import dataclasses
import itertools
import operator
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from typing import Any, overload

from .graph import Node, Value, ancestors, apply, load
from .statements import Statement, split_statement

Whole = str | int  # an integer that is the same in all lanes: a name in the code, or a number
# Up to this many rows, a loop costs more than its own body.
_MOST_UNROLLED_ROWS = 16


@dataclasses.dataclass(frozen=True)
class Array:
    """Vectors side by side. An element is a node, which can be read or assigned to."""

    pointer: str
    first: int
    size: int

    @overload
    def __getitem__(self, index: int) -> Node: ...
    @overload
    def __getitem__(self, index: slice) -> "Array": ...
    def __getitem__(self, index: Any) -> Any:
        chosen = range(self.first, self.first + self.size)[index]
        if isinstance(chosen, range):
            return Array(self.pointer, chosen.start, len(chosen))
        return load(self.pointer, chosen)

    def __iter__(self) -> Iterator[Node]:
        return (self[index] for index in range(self.size))


class Module:
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.vector = f"<{lanes} x double>"
        self.workspace_size = 0
        self.parts: dict[str, None] = {}
        self.written: set[str] = set()
        self.serial = itertools.count()

    def array(self, size: int) -> Array:
        self.workspace_size += size
        return Array("%w", self.workspace_size - size, size)

    def number(self) -> Node:
        return self.array(1)[0]

    def table(self, entries: Sequence[int]) -> str:
        """Constant integers, for `Function.look_up`."""
        name = f"@table{next(self.serial)}"
        listing = ", ".join(f"i32 {int(each)}" for each in [*entries, 0])
        self.parts[f"{name} = internal constant [{len(entries) + 1} x i32] [{listing}]"] = None
        return name

    @contextlib.contextmanager
    def function(self, pointers: Sequence[str] = ()) -> Iterator["Function"]:
        """`pointers` are the names of its arguments after the workspace. They may not overlap."""
        function = Function(self, f"@function{next(self.serial)}")
        yield function
        arguments = ", ".join(["ptr %w", *(f"ptr noalias {name}" for name in pointers)])
        function.finish(f"internal void {function.name}({arguments})", "ret void")

    def elementary(self, op: str) -> str:
        """The name of a function from one vector to another."""
        function = Function(self, f"@elementary.{op}")
        x = load("%x", 0)
        if op not in self.written:
            self.written.add(op)
            statement = Statement(function)
            statement.as_number[x] = "%x"
            result = statement.number(apply(op, x))
            function.finish(f"internal {self.vector} {function.name}({self.vector} %x)", f"ret {self.vector} {result}")
        return function.name

    def __str__(self) -> str:
        return "\n".join(self.parts)


class Function:
    def __init__(self, module: Module, name: str) -> None:
        self.module = module
        self.name = name
        self.lines: list[str] = []

    def finish(self, signature: str, ending: str) -> None:
        self.module.parts["\n".join([f"define {signature} nounwind {{", *self.lines, ending, "}"])] = None

    def do(self, instruction: str) -> None:
        self.lines.append(instruction)

    def let(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def external(self, result: str, name: str, *arguments: tuple[str, Any]) -> str:
        """Call a function of LLVM's or of the C library.

        Each argument is its type and its value.
        """
        self.module.parts[f"declare {result} @{name}({', '.join(kind for kind, _ in arguments)})"] = None
        call = f"call {result} @{name}({', '.join(f'{kind} {value}' for kind, value in arguments)})"
        return self.let(call) if result != "void" else self.do(call) or ""  # type: ignore[func-returns-value]

    def call(self, function: "Function", *arrays: Array) -> None:
        self.do(
            f"call void {function.name}({', '.join(['ptr %w', *(f'ptr {self.address(each)}' for each in arrays)])})"
        )

    def whole(self, operation: str, a: Whole, b: Whole) -> str:
        """`operation` is add, sub, mul, udiv or urem, or a comparison such as "icmp slt" for signed less than."""
        return self.let(f"{operation} i64 {a}, {b}")

    def look_up(self, table: str, index: Whole) -> str:
        entry = self.let(f"load i32, ptr {self.let(f'getelementptr i32, ptr {table}, i64 {index}')}")
        return self.let(f"sext i32 {entry} to i64")

    def address(self, place: Array | Node) -> str:
        pointer, offset = place.args if isinstance(place, Node) else (place.pointer, place.first)
        return self.let(f"getelementptr {self.module.vector}, ptr {pointer}, i64 {offset}") if offset else pointer

    def at(self, array: Array, index: Whole, size: int = 1) -> Array:
        if isinstance(index, int):
            return Array(array.pointer, array.first + index, size)
        return Array(
            self.let(f"getelementptr {self.module.vector}, ptr {array.pointer}, i64 {index}"), array.first, size
        )

    def read(self, place: Node, kind: str = "i64") -> str:
        """An integer or a pointer that is kept in a vector's place."""
        return self.let(f"load {kind}, ptr {self.address(place)}")

    def write(self, place: Node, value: Whole, kind: str = "i64") -> None:
        self.do(f"store {kind} {value}, ptr {self.address(place)}")

    def copy(self, source: Array, target: Array) -> None:
        pointers = [("ptr", self.address(each)) for each in (target, source)]
        self.external(
            "void", "llvm.memcpy.p0.p0.i64", *pointers, ("i64", 8 * self.module.lanes * source.size), ("i1", 0)
        )

    def assign(self, assignments: Mapping[Node, Value]) -> None:
        """All at once: every value is that from before the first assignment."""
        parts = split_statement(assignments, self.module.number)
        if len(parts) == 1:
            Statement(self).write(parts[0])
            return
        for part in parts:
            with self.module.function(pointers := part.pointers) as function:
                Statement(function).write(part)
            self.call(function, *(Array(name, 0, 0) for name in pointers))

    def assign_rows(
        self,
        count: int,
        rule: Callable[[Callable[[Array], Node]], Mapping[Node, Value]],
        wanted: Container[int] | None = None,
    ) -> None:
        """`rule` gets a function from an array to its element in the row.

        Rows not `wanted` may be left out.
        """
        if count <= _MOST_UNROLLED_ROWS:
            rules = (rule(operator.itemgetter(row)) for row in range(count) if wanted is None or row in wanted)
            self.assign({place: value for each in rules for place, value in each.items()})
            return
        # What two rows have in common is the same for all. Computed before the loop, it stays in registers.
        statement = Statement(self)
        first, second = (ancestors(rule(operator.itemgetter(row)).values()) for row in (0, 1))
        for node in filter(set(second).__contains__, first):
            statement.compute(node)
        with self.loop(0, count) as index:
            starts: dict[str, str] = {}

            def element(array: Array) -> Node:
                if array.pointer not in starts:
                    starts[array.pointer] = self.at(array, index).pointer
                return load(starts[array.pointer], array.first)

            for part in split_statement(rule(element), self.module.number):
                statement.write(part)

    def anywhere(self, truth: Value) -> str:
        """Whether it holds in any lane."""
        lanes = self.module.lanes
        return self.external(
            "i1", f"llvm.vector.reduce.or.v{lanes}i1", (f"<{lanes} x i1>", Statement(self).test(truth))
        )

    @contextlib.contextmanager
    def when(self, condition: str) -> Iterator[None]:
        label = f"if{len(self.lines)}"
        self.do(f"br i1 {condition}, label %{label}, label %{label}.end\n{label}:")
        yield
        self.do(f"br label %{label}.end\n{label}.end:")

    @contextlib.contextmanager
    def repeat(self, goes_on: Callable[[str], str], first: Whole = 0, stride: int = 1) -> Iterator[str]:
        """While `goes_on(counter)`.

        The phi line gives the counter `first` on entry, and then its next value.
        """
        label = f"loop{len(self.lines)}"
        self.do(f"br label %{label}.entry\n{label}.entry:\nbr label %{label}\n{label}:")
        counter = self.let(f"phi i64 [{first}, %{label}.entry], [%{label}.next, %{label}.again]")
        self.do(f"br i1 {goes_on(counter)}, label %{label}.body, label %{label}.end\n{label}.body:")
        yield counter
        self.do(f"br label %{label}.again\n{label}.again:\n%{label}.next = add i64 {counter}, {stride}")
        self.do(f"br label %{label}\n{label}.end:")

    def loop(self, first: Whole, stop: Whole, stride: int = 1) -> contextlib.AbstractContextManager[str]:
        return self.repeat(
            lambda counter: self.whole("icmp slt" if stride > 0 else "icmp sgt", counter, stop), first, stride
        )

    def loop_while(self, truth: Value, most: Whole) -> contextlib.AbstractContextManager[str]:
        """While it holds in any lane, but never for more than `most` rounds."""
        return self.repeat(
            lambda counter: self.let(f"and i1 {self.anywhere(truth)}, {self.whole('icmp slt', counter, most)}")
        )
