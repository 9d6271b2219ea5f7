"""Gradients by logging: each operation saves what it overwrites, and the log is then undone from its end.

Undoing an operation restores those values, and turns the adjoints of its outputs into those of its
inputs. So the backward pass needs none of the forward pass's loops and branches. This is
reverse-mode differentiation with checkpoints (Griewank and Walther 2008).
"""

from collections.abc import Callable, Iterable, Mapping, Sequence

from .graph import Node, Value, ancestors, pull_back, select, steady_parts, substitute, varying
from .writer import Array, Function, Module

# A log longer than this is replaced by the state at its start, and is made again when its turn
# comes.
CHUNK_BYTES = 2**24
# One that must grow beyond this, as in a single enormous segment, is a failed solve.
MOST_BYTES = 2**29
_FIRST_BYTES = 2**18


def _runs(places: Iterable[Node]) -> list[Array]:
    runs: list[Array] = []
    for offset in sorted(place.args[1] for place in places):
        if runs and runs[-1].first + runs[-1].size == offset:
            runs[-1] = Array("%w", runs[-1].first, runs[-1].size + 1)
        else:
            runs.append(Array("%w", offset, 1))
    return runs


class Tape:
    """If it is not `wanted`, it writes the forward pass alone."""

    def __init__(self, module: Module, wanted: bool) -> None:
        self.module = module
        self.wanted = wanted
        self.state: list[Array] = []  # all that one segment hands to the next
        self.adjoints: dict[Node, Node] = {}
        self.undoers: list[Function] = []
        self.log = module.number()  # its address
        self.top = module.number()  # its length, in vectors
        self.room = module.number()  # the length that is allocated
        self.floor = module.number()  # where its last chunk begins
        self.is_full = module.number()  # it could not grow, in this set of lanes
        self.lacks_memory = module.number()  # an allocation failed, which ends the whole call
        self.longest_entry = 0
        self._grow = self._write_growth()

    def register(self, size: int, has_adjoint: bool = True) -> Array:
        array = self.module.array(size)
        self.state.append(array)
        if has_adjoint:
            self.adjoints.update(zip(array, self.module.array(size), strict=True))
        return array

    def adjoint(self, array: Array) -> Array:
        return Array("%w", self.adjoints[array[0]].args[1], array.size) if array.size else array

    def hoist(self, values: list[Value], moving: Iterable[Node]) -> tuple[list[Value], dict[Node, Value], Array]:
        """`values` with what does not depend on `moving` read from new registers; how to fill those; and the ones of
        them that have adjoints."""
        parts = steady_parts(values, set(moving))
        live = varying(ancestors(parts), self.adjoints)
        active = [each for each in parts if each in live]
        passive = [each for each in parts if each not in live]
        array = self.register(len(active))
        places = dict(zip([*active, *passive], [*array, *self.register(len(passive), has_adjoint=False)], strict=True))
        return substitute(values, places), {place: part for part, place in places.items()}, array

    def assign(self, code: Function, assignments: Mapping[Node, Value]) -> None:
        """`code.assign`, in a way that can be undone."""
        changed = {place: value for place, value in assignments.items() if value is not place}

        def undo(code: Function) -> None:
            adjoints = self.adjoints
            gradient = pull_back([(x, adjoints[place]) for place, x in changed.items() if place in adjoints], adjoints)
            kept = {place: 0.0 if place in changed else adjoints.get(place) for place in (*gradient, *changed)}
            code.assign({adjoints[x]: old + gradient.get(x, 0.0) for x, old in kept.items() if x in adjoints})

        self.record(code, _runs(changed), undo)
        code.assign(changed)

    def record(self, code: Function, saved: Sequence[Array], undo: Callable[[Function], None]) -> None:
        """Log `saved`, followed by the number of a function that restores them and then does `undo`."""
        if not self.wanted:
            return
        size = sum(array.size for array in saved) + 1
        self.longest_entry = max(self.longest_entry, size)
        with self.module.function() as undoer:
            undoer.write(self.top, undoer.whole("sub", undoer.read(self.top), size))
            for array, part in self._entry(undoer, saved):
                undoer.copy(part, array)
            undo(undoer)
        with code.when(code.whole("icmp sgt", code.whole("add", code.read(self.top), size), code.read(self.room))):
            code.call(self._grow)
        for array, part in self._entry(code, saved):
            code.copy(array, part)
        code.write(code.at(self._end(code), size - 1)[0], len(self.undoers))
        code.write(self.top, code.whole("add", code.read(self.top), size))
        self.undoers.append(undoer)

    def _end(self, code: Function) -> Array:
        return code.at(Array(code.read(self.log, "ptr"), 0, 0), code.read(self.top))

    def _entry(self, code: Function, saved: Sequence[Array]) -> list[tuple[Array, Array]]:
        end = self._end(code)
        offsets = [sum(array.size for array in saved[:index]) for index in range(len(saved))]
        return [(array, code.at(end, offset, array.size)) for array, offset in zip(saved, offsets, strict=True)]

    def _vectors(self, size: int) -> int:
        return size // (8 * self.module.lanes)

    def _write_growth(self) -> Function:
        """Doubles the room.

        If it cannot, the log is marked as full, and is overwritten from its start.
        """
        with self.module.function() as code:
            room = code.whole("mul", code.read(self.room), 2)
            with code.when(code.whole("icmp sle", room, self._vectors(MOST_BYTES))):
                size = code.whole("mul", room, 8 * self.module.lanes)
                moved = code.external("ptr", "realloc", ("ptr", code.read(self.log, "ptr")), ("i64", size))
                self._note_failure(code, moved)
                with code.when(code.let(f"icmp ne ptr {moved}, null")):
                    code.write(self.log, moved, "ptr")
                    code.write(self.room, room)
            with code.when(code.whole("icmp ne", code.read(self.room), room)):
                for place, value in ((self.is_full, 1), (self.top, 0), (self.floor, 0)):
                    code.write(place, value)
        return code

    def _note_failure(self, code: Function, allocated: str) -> None:
        with code.when(code.let(f"icmp eq ptr {allocated}, null")):
            code.write(self.lacks_memory, 1)

    def allocate(self, code: Function) -> None:
        """Once all is recorded: the log has room for any one entry, so one doubling always makes room for another."""
        room = max(self._vectors(_FIRST_BYTES), self.longest_entry) if self.wanted else 1
        log = code.external("ptr", "malloc", ("i64", 8 * self.module.lanes * room))
        code.write(self.log, log, "ptr")
        code.write(self.room, room)
        self._note_failure(code, log)

    def release(self, code: Function) -> None:
        code.external("void", "free", ("ptr", code.read(self.log, "ptr")))

    def clear_adjoints(self, code: Function, where: Value = True, but: Sequence[Node] = ()) -> None:
        for run in _runs(adjoint for place, adjoint in self.adjoints.items() if place not in but):
            code.assign_rows(run.size, lambda row, run=run: {row(run): select(where, 0.0, row(run))})  # type: ignore[misc]

    def run_forwards(self, code: Function, count: str, advance: Function, counter: Node) -> None:
        """Call `advance` with each number below `count` in `counter`, and keep the log short."""

        def run(code: Function, index: str) -> None:
            code.write(counter, index)
            code.call(advance)

        if not self.wanted:
            with code.loop(0, count) as index:
                run(code, index)
            return
        state = _runs(place for array in self.state for place in array)
        copies = [self.module.array(array.size) for array in state]
        span = self.module.array(2)

        def replay(code: Function) -> None:
            for array, copy in zip(state, copies, strict=True):
                code.copy(copy, array)
            with code.loop(code.read(span[0]), code.read(span[1])) as index:
                run(code, index)

        with self.module.function() as begin_chunk:
            begin_chunk.write(self.floor, begin_chunk.read(self.top))
            begin_chunk.copy(span[1:], span[:1])
            for array, copy in zip(state, copies, strict=True):
                begin_chunk.copy(array, copy)
        code.write(span[1], 0)
        code.call(begin_chunk)
        with code.loop(0, count) as index:
            length = code.whole("sub", code.read(self.top), code.read(self.floor))
            with code.when(code.whole("icmp sgt", length, self._vectors(CHUNK_BYTES))):
                code.write(self.top, code.read(self.floor))
                code.write(span[1], index)
                self.record(code, [*copies, span], replay)
                code.call(begin_chunk)
            run(code, index)

    def begin(self, code: Function) -> None:
        """No lane inherits anything from the cell before it."""
        code.write(self.top, 0)
        code.write(self.is_full, 0)
        for run in _runs(place for array in self.state for place in array):
            code.assign_rows(run.size, lambda row, run=run: {row(run): 0.0})  # type: ignore[misc]

    def unwind(self, code: Function) -> None:
        def goes_on(_: str) -> str:
            tests = code.whole("icmp sgt", code.read(self.top), 0), code.whole("icmp eq", code.read(self.is_full), 0)
            return code.let(f"and i1 {', '.join(tests)}")

        with code.repeat(goes_on):
            kind = code.read(code.at(self._end(code), -1)[0])
            for number, undoer in enumerate(self.undoers):
                with code.when(code.whole("icmp eq", kind, number)):
                    code.call(undoer)
