"""LU factors of a sparse matrix whose pattern is known beforehand, in each lane.

The order of the pivots is fixed, to keep the factors sparse. That suits I - hJ: if a pivot is poor,
the step is refused, and a shorter one makes the diagonal dominant.
"""

import contextlib
import heapq
import itertools
from collections.abc import Iterable, Iterator

from .graph import Node
from .writer import Array, Function, Module


def _eliminate(size: int, pattern: Iterable[tuple[int, int]]) -> list[tuple[int, list[int], list[int]]]:
    """Each pivot in turn, with its row's columns before and after it.

    Markowitz's (1957) rule picks the next.
    """
    rows: list[set[int]] = [set() for _ in range(size)]
    columns: list[set[int]] = [set() for _ in range(size)]
    lower: list[list[int]] = [[] for _ in range(size)]
    for row, column in pattern:
        if row != column:
            rows[row].add(column)
            columns[column].add(row)

    def cost(index: int) -> tuple[int, int]:
        return len(rows[index]) * len(columns[index]), index

    queue = sorted(map(cost, range(size)))
    order = dict[int, tuple[int, list[int], list[int]]]()
    while queue:
        entry = heapq.heappop(queue)
        if (pivot := entry[1]) in order or entry != cost(pivot):
            continue
        order[pivot] = pivot, lower[pivot], sorted(rows[pivot])
        for row in columns[pivot]:
            lower[row].append(pivot)
            rows[row] = (rows[row] | rows[pivot]) - {row, pivot}
        for column in rows[pivot]:
            columns[column] = (columns[column] | columns[pivot]) - {column, pivot}
        for index in rows[pivot] | columns[pivot]:
            heapq.heappush(queue, cost(index))
    return list(order.values())


class SparseLU:
    """Fill `entries` at `places[row, column]`, and zero elsewhere. Then call `factor`, and `solve` as often as needed.

    The loops follow tables, so the code is the same size for any matrix. A row's entries lie side
    by side: those of L, the pivot (inverted, once factored), and those of U.
    """

    def __init__(self, module: Module, size: int, pattern: Iterable[tuple[int, int]]) -> None:
        order = _eliminate(size, pattern)
        keys = [(row, column) for row, before, after in order for column in (*before, row, *after)]
        self.places = {key: place for place, key in enumerate(keys)}
        self.entries = module.array(len(keys))
        self.size = size
        lengths = {row: (len(before), len(after)) for row, before, after in order}
        self.operations = sum(lengths[pivot][1] for _, before, _ in order for pivot in before) + len(keys)
        diagonals = [self.places[row, row] for row in range(size)]
        self._rows = module.table([row for row, _, _ in order])
        self._columns = module.table([column for _, column in keys])
        self._diagonals = module.table(diagonals)
        self._firsts = module.table([diagonals[row] - lengths[row][0] for row in range(size)])
        self._stops = module.table([diagonals[row] + lengths[row][1] + 1 for row in range(size)])
        self.factor = self._write_factor(module)
        self.solve, self.solve_transposed = (
            self._write_solve(module, is_transposed) for is_transposed in (False, True)
        )

    @contextlib.contextmanager
    def _each_row(self, code: Function, backwards: bool = False) -> Iterator[str]:
        with code.loop(*((self.size - 1, -1, -1) if backwards else (0, self.size, 1))) as step:
            yield code.look_up(self._rows, step)

    @contextlib.contextmanager
    def _each_entry(self, code: Function, row: str, part: str) -> Iterator[tuple[Node, str]]:
        """An entry and its column, in the `part` "L" or "U" of the row, or in "all" of it."""
        diagonal = code.look_up(self._diagonals, row)
        first = code.whole("add", diagonal, 1) if part == "U" else code.look_up(self._firsts, row)
        with code.loop(first, diagonal if part == "L" else code.look_up(self._stops, row)) as place:
            yield code.at(self.entries, place)[0], code.look_up(self._columns, place)

    def _pivot(self, code: Function, row: str) -> Node:
        return code.at(self.entries, code.look_up(self._diagonals, row))[0]

    def _write_factor(self, module: Module) -> Function:
        dense = module.array(self.size)
        with module.function() as code, self._each_row(code) as row:
            with self._each_entry(code, row, "all") as (entry, column):
                code.assign({code.at(dense, column)[0]: entry})
            with self._each_entry(code, row, "L") as (_, above):
                multiple = code.at(dense, above)[0]
                code.assign({multiple: multiple * self._pivot(code, above)})
                with self._each_entry(code, above, "U") as (entry, column):
                    target = code.at(dense, column)[0]
                    code.assign({target: target - multiple * entry})
            with self._each_entry(code, row, "all") as (entry, column):
                code.assign({entry: code.at(dense, column)[0]})
            pivot = self._pivot(code, row)
            code.assign({pivot: 1.0 / pivot})
        return code

    def _write_solve(self, module: Module, is_transposed: bool) -> Function:
        """In place."""
        x = Array("%x", 0, self.size)
        with module.function([x.pointer]) as code:
            for part, backwards in zip("UL" if is_transposed else "LU", itertools.count(), strict=False):
                with self._each_row(code, bool(backwards)) as row:
                    own = code.at(x, row)[0]
                    if part == "U" and is_transposed:
                        code.assign({own: own * self._pivot(code, row)})
                    with self._each_entry(code, row, part) as (entry, column):
                        other = code.at(x, column)[0]
                        code.assign({other: other - entry * own} if is_transposed else {own: own - entry * other})
                    if part == "U" and not is_transposed:
                        code.assign({own: own * self._pivot(code, row)})
        return code
