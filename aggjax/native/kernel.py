"""A whole filter as one kernel: begin, and then for each segment open it, cross it and take in its readings."""

import functools
import math
from typing import Any, NamedTuple, Protocol

from jaxtyping import Array as JaxArray

from ..propagation.equations import Equations
from ..propagation.exact import is_worth_solving_exactly
from ..propagation.state import Context, Moments
from .calling import Layout, layout_of
from .compiler.buffers import Buffer, write_handler
from .compiler.graph import apply, is_nan, most, new_graph, select
from .compiler.tape import Tape
from .compiler.tracing import as_nodes, flat
from .compiler.writer import Function, Module, Whole
from .flows import Flows
from .legs import Legs
from .setting import Setting, column

# A flow's code grows as the fourth power of the state's length. Beyond this, tighter steps of the solver cost less.
_LARGEST_FLOW, _TIGHTENING = 7, 0.1


class Maths(Protocol):
    """See `filters.scan.Filter`."""

    @property
    def closure(self) -> str | None: ...
    def begin(self, context: Context, lanes: int, settled: Any = None) -> tuple[Moments, JaxArray]: ...
    def open(self, context: Context, state: Moments) -> Moments: ...
    def close(self, context: Context, state: Moments, values: Any) -> tuple[Moments, Any, Any]: ...


class Recipe(NamedTuple):
    """All that a kernel's code depends on. It is called with three arrays, and returns two.

    - `fixed`: the parameters, the settled moments of a stationary start, and then rtol, atol and the most steps.
    - `schedule` and `series`, by segment.
    - The outcome: the log-likelihood, and `with_slopes` its slope in each parameter and settled moment.
    - The records, by segment.
    """

    maths: Maths
    model: Any  # its pytree structure, which is all there is to a model
    names: tuple[str, ...]
    settled: Layout
    schedule: Layout
    series: Layout
    with_slopes: bool


class Kernel(NamedTuple):
    text: str
    records: Layout


@functools.lru_cache(maxsize=64)
def write_kernel(recipe: Recipe, lanes: int) -> Kernel:
    with new_graph():
        return _Writer(recipe, Module(lanes)).write()


class _Writer:
    def __init__(self, recipe: Recipe, module: Module) -> None:
        self.recipe, self.module = recipe, module
        self.tape = tape = Tape(module, recipe.with_slopes)
        self.fixed_rows = tape.register(len(recipe.names) + recipe.settled.rows + 3)
        self.unknowns, (rtol, atol, most_steps) = self.fixed_rows[:-3], self.fixed_rows[-3:]
        self.item = tape.register(1 + recipe.schedule.rows + recipe.series.rows, has_slope=False)
        (self.score,), (self.counter, self.last) = tape.register(1), module.array(2)
        self.fixed, self.schedule, self.series, self.outcome, self.records = (Buffer(module) for _ in range(5))
        unknowns, item = iter(self.unknowns), iter(self.item[1:])
        params = {name: as_nodes(next(unknowns)) for name in recipe.names}
        self.settled, segment = recipe.settled.nodes(unknowns), recipe.schedule.nodes(item)
        self.values = recipe.series.nodes(item)
        model = recipe.model.unflatten([])
        self.example = Context(model, params, segment)  # type: ignore[arg-type]
        self.is_exact = is_worth_solving_exactly(self.example)
        if self.is_exact and model._size > _LARGEST_FLOW:
            self.is_exact, rtol = False, rtol * _TIGHTENING
        self.setting = Setting(tape, model, recipe.maths.closure, params, segment, rtol, atol, most_steps)

    def write(self) -> Kernel:
        maths, setting, tape = self.recipe.maths, self.setting, self.tape

        def begin(context: Context, settled: Any) -> tuple[JaxArray, JaxArray]:
            state, score = maths.begin(context._replace(closure=None), 1, settled)
            self.equations = Equations.of(context, state)
            return self.equations.pack(state), score

        first, score = setting.evaluate(begin, self.settled)
        crossing = Flows(setting, self.equations) if self.is_exact else Legs(setting, self.equations, self.example)
        advance, records = self._write_segment(crossing)
        outcome = self.module.array(1 + self.unknowns.size * tape.wanted)
        with self.module.function() as code:
            tape.begin(code)
            self.fixed.transfer(code, self.fixed_rows)
            self._load(code, 0)
            code.assign({self.item[0]: -1.0, self.last: -1.0})
            tape.assign(code, dict(zip([*crossing.moments, self.score], flat((first, score)), strict=True)))
            tape.run_forwards(code, code.read(self.series.segments), advance, self.counter)
            code.assign({outcome[0]: self.score})
            if tape.wanted:
                tape.clear_adjoints(code)
                code.assign({tape.adjoints[self.score]: 1.0})
                tape.unwind(code)
                code.copy(tape.adjoint(self.unknowns), outcome[1:])
                with code.when(code.whole("icmp ne", code.read(tape.is_full), 0)):
                    code.assign({outcome[0]: math.nan})
            self.outcome.transfer(code, outcome, outwards=True)
        write_handler(tape, code, [self.fixed, self.schedule, self.series], [self.outcome, self.records])
        return Kernel(str(self.module), records)

    def _load(self, code: Function, segment: Whole) -> None:
        split = 1 + self.recipe.schedule.rows
        self.schedule.transfer(code, self.item[1:split], segment)
        self.series.transfer(code, self.item[split:], segment)

    def _write_segment(self, crossing: Flows | Legs) -> tuple[Function, Layout]:
        maths, equations, tape, number = self.recipe.maths, self.equations, self.tape, self.item[0]
        kinds = []

        def close(context: Context, y: JaxArray, values: Any) -> tuple[JaxArray, Any, Any]:
            state, score, record = maths.close(context, equations.unpack(y), self.recipe.series.typed(values))
            kinds.append(layout_of(record, leading=0))
            return equations.pack(state), score, record

        opened = self.setting.evaluate(
            lambda context, y: equations.pack(maths.open(context, equations.unpack(y))), column(crossing.moments)
        )
        with self.module.function() as body:
            y, score, record = self.setting.evaluate(close, column(crossing.cross(body, flat(opened))), self.values)
            kept = self.module.array(kinds[0].rows)
            updated = dict(zip([*crossing.moments, *kept], flat((y, record)), strict=True))
            tape.assign(body, updated | {self.score: self.score + flat(score)[0]})
            self.records.transfer(body, kept, body.read(self.counter), outwards=True)

        def forget_what_came_later(code: Function) -> None:
            """A lane may fail after its last reading. That does no harm to its likelihood, and must do none to its slopes."""
            is_last = apply("equal", number, self.last)
            with code.when(code.anywhere(is_last)):
                tape.clear_adjoints(code, is_last, but=[self.score])

        with self.module.function() as code:
            tape.record(code, [self.item], forget_what_came_later)
            self._load(code, code.read(self.counter))
            is_read = (
                functools.reduce(lambda a, b: b | a, (~is_nan(x) for x in flat(self.values)), 0.0)
                if tape.wanted
                else 0.0
            )
            code.assign({number: number + 1.0, self.last: select(is_read, most(self.last, number + 1.0), self.last)})
            code.call(body)
        return code, kinds[0]
