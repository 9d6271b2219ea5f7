"""A whole filter as one kernel: begin, and then for each segment open it, cross it and take in its readings."""

import functools
import math
from typing import Any, NamedTuple, Protocol

from jaxtyping import Array as JaxArray

from ..propagation.exact import is_worth_solving_exactly
from ..propagation.jumps import find_where_due, list_opening_jumps
from ..propagation.moment_system import MomentSystem
from ..propagation.state import Context, Moments
from .calling import Packing, find_packing
from .compiler.buffers import Buffer, first_lane, write_handler
from .compiler.graph import apply, is_nan, most, new_graph, select
from .compiler.node_arrays import as_nodes, flat
from .compiler.tape import Tape
from .compiler.writer import Array, Function, Module, Whole
from .flows import Flows
from .legs import Legs
from .setting import Setting, column

# A flow's code grows as the fourth power of the state's length. Beyond this, tighter steps of the
# solver cost less.
_LARGEST_FLOW = 7
_TIGHTENING = 0.1


class Maths(Protocol):
    """See `methods.gaussian.filter.Filter`."""

    @property
    def closure(self) -> str | None: ...
    def begin(self, context: Context, lanes: int, settled: Any = None) -> tuple[Moments, JaxArray]: ...
    def open(self, context: Context, state: Moments) -> Moments: ...
    def close(self, context: Context, state: Moments, values: Any) -> tuple[Moments, Any, Any]: ...


class Settings(NamedTuple):
    """What a kernel is told at each call, after the parameters."""

    rtol: Any
    atol: Any
    most_steps: Any  # in one leg
    exhaustive: Any  # otherwise a cell that fails ends the work on its point, and later cells are left NaN
    weight: Any  # of the log-likelihood, in the sum that is differentiated


class Recipe(NamedTuple):
    """All that a kernel's code depends on.

    It takes the parameters, the settled moments of a stationary start and the `Settings`; then the
    schedule; then the series. It returns the log-likelihood, and then the records.

    `with_gradient`, the derivative in each parameter and settled moment follows the log-likelihood.
    `through_records`, it also takes a weight for each number of the records, and returns the
    gradient in the series in their place.
    """

    maths: Maths
    equations: Any  # its pytree structure, which is all there is to a model
    names: tuple[str, ...]  # of the parameters, in the order of their rows
    settled: Packing  # of a stationary start's moments
    schedule: Packing  # of one segment
    series: Packing  # of what arrives at a segment's end
    with_gradient: bool = False
    through_records: bool = False


class Kernel(NamedTuple):
    text: str  # LLVM's assembly language
    records: Packing  # of what it returns for each segment


def write_kernel(recipe: Recipe, lanes: int) -> Kernel:
    with new_graph():  # outside the cache, so that a second thread waits for the first one's result
        return _write_once(recipe, lanes)  # type: ignore[arg-type]


@functools.lru_cache(maxsize=64)
def _write_once(recipe: Recipe, lanes: int) -> Kernel:
    return _Writer(recipe, Module(lanes)).write()


class _Writer:
    def __init__(self, recipe: Recipe, module: Module) -> None:
        self.recipe = recipe
        self.module = module
        self.tape = tape = Tape(module, recipe.with_gradient)
        count = len(recipe.names) + recipe.settled.rows
        self.fixed_rows = tape.register(count + len(Settings._fields))
        self.unknowns = self.fixed_rows[:count]
        self.settings = Settings(*self.fixed_rows[count:])
        (self.number,) = tape.register(1, has_adjoint=False)
        (self.log_likelihood,) = tape.register(1)
        self.segment_rows = tape.register(recipe.schedule.rows, has_adjoint=False)
        self.series_rows = tape.register(recipe.series.rows, has_adjoint=recipe.through_records)
        self.counter, self.last_read, self.gives_up = module.array(3)
        self.fixed, self.schedule, self.series, self.weights, self.outcome, self.records = (
            Buffer(module) for _ in range(6)
        )
        unknowns = iter(self.unknowns)
        params = {name: as_nodes(next(unknowns)) for name in recipe.names}
        self.settled = recipe.settled.nodes(unknowns)
        segment = recipe.schedule.nodes(iter(self.segment_rows))
        equations = recipe.equations.unflatten([])
        rtol, atol, most_steps, _, _ = self.settings
        self.example = Context(equations, params, segment)  # type: ignore[arg-type]
        self.is_exact = is_worth_solving_exactly(self.example)
        if self.is_exact and equations.size > _LARGEST_FLOW:
            self.is_exact = False
            rtol = rtol * _TIGHTENING
        self.setting = Setting(tape, equations, recipe.maths.closure, params, segment, rtol, atol, most_steps)

    def write(self) -> Kernel:
        maths = self.recipe.maths
        setting = self.setting
        tape = self.tape

        def begin(context: Context, settled: Any) -> tuple[JaxArray, JaxArray]:
            state, log_likelihood = maths.begin(context._replace(closure=None), 1, settled)
            self.whole = MomentSystem.of(context, state)
            self.system = MomentSystem.of(context, state.take_moving(context.equations))
            return self.whole.pack(state), log_likelihood

        first, log_likelihood = setting.evaluate(begin, self.settled)
        crossing = Flows(setting, self.system) if self.is_exact else Legs(setting, self.system, self.example)
        self.moments = crossing.moments if self.whole == self.system else tape.register(self.whole.row_count)
        body, records = self._write_segment(crossing)
        advance = self._write_advance(body)
        outcome = self.module.array(1 + self.unknowns.size * tape.wanted)
        is_finite = abs(self.log_likelihood) < math.inf
        with self.module.function() as code:
            tape.begin(code)
            self.fixed.transfer(code, self.fixed_rows)
            self._load(code, 0)
            code.assign({self.number: -1.0, self.last_read: -1.0})
            tape.assign(
                code, dict(zip([*self.moments, self.log_likelihood], flat((first, log_likelihood)), strict=True))
            )
            tape.run_forwards(code, code.read(self.series.segments), advance, self.counter)
            code.assign({outcome[0]: self.log_likelihood, self.gives_up: ~is_finite & ~(self.settings.exhaustive > 0)})
            if tape.wanted:
                tape.clear_adjoints(code)
                code.assign({tape.adjoints[self.log_likelihood]: self.settings.weight})
                is_wanted = (is_finite & (self.settings.weight > 0)) | float(self.recipe.through_records)
                with code.when(code.anywhere(is_wanted)):
                    tape.unwind(code)
                code.copy(tape.adjoint(self.unknowns), outcome[1:])
                with code.when(code.whole("icmp ne", code.read(tape.is_full), 0)):
                    code.assign({outcome[0]: math.nan})
            self.outcome.transfer(code, outcome, outwards=True)
        arguments = [self.fixed, self.schedule, self.series, *[self.weights] * self.recipe.through_records]
        write_handler(tape, code, arguments, [self.outcome, self.records], self.gives_up)
        return Kernel(str(self.module), records)

    def _load(self, code: Function, segment: Whole) -> None:
        self.schedule.transfer(code, self.segment_rows, segment)
        self.series.transfer(code, self.series_rows, segment)

    def _write_segment(self, crossing: Flows | Legs) -> tuple[Function, Packing]:
        recipe = self.recipe
        system = self.system
        whole = self.whole
        tape = self.tape
        packings = []

        def open_segment(context: Context, y: JaxArray) -> tuple[JaxArray, JaxArray]:
            state = recipe.maths.open(context, whole.unpack(y))
            return whole.pack(state), system.pack(state.take_moving(context.equations))

        def close(context: Context, opened: JaxArray, moved: JaxArray, values: Any) -> tuple[JaxArray, Any, Any]:
            state = whole.unpack(opened).rejoin(system.unpack(moved))
            state, log_likelihood, record = recipe.maths.close(context, state, recipe.series.typed(values))
            packings.append(find_packing(record, leading=0))
            return whole.pack(state), log_likelihood, record

        def jump(context: Context, y: JaxArray) -> tuple[JaxArray, JaxArray] | None:
            dues = list_opening_jumps(context)
            return (find_where_due(context, dues), whole.jump(context, dues, y)) if dues else None

        with self.module.function() as code:
            if jumped := self.setting.evaluate(jump, column(self.moments)):
                with code.when(code.anywhere(jumped[0][0])):
                    tape.assign(code, dict(zip(self.moments, flat(jumped[1]), strict=True)))
            opened, moving = self.setting.evaluate(open_segment, column(self.moments))
            crossed = crossing.cross(code, flat(moving))
            y, log_likelihood, record = self.setting.evaluate(
                close, opened, column(crossed), recipe.series.nodes(iter(self.series_rows))
            )
            kept = tape.register(packings[0].rows) if recipe.through_records else self.module.array(packings[0].rows)
            updated = dict(zip([*self.moments, *kept], flat((y, record)), strict=True))
            tape.assign(code, updated | {self.log_likelihood: self.log_likelihood + flat(log_likelihood)[0]})
            if recipe.through_records:
                tape.record(
                    code,
                    [],
                    lambda code: self.weights.transfer(code, tape.adjoint(kept), first_lane(code, self.number)),
                )
            else:
                self.records.transfer(code, kept, code.read(self.counter), outwards=True)
        return code, packings[0]

    def _write_advance(self, body: Function) -> Function:
        tape = self.tape
        number = self.number
        last_read = self.last_read

        def hand_back_gradient(code: Function) -> None:
            adjoints = tape.adjoint(self.series_rows)
            self.records.transfer(code, adjoints, code.whole("add", first_lane(code, number), 1), outwards=True)
            code.assign(dict.fromkeys(adjoints, 0.0))

        def forget_what_came_later(code: Function) -> None:
            """A lane may fail after its last reading.

            That must harm its gradient no more than its likelihood.
            """
            with code.when(code.anywhere(is_last := apply("equal", number, last_read))):
                tape.clear_adjoints(code, is_last, but=[self.log_likelihood])

        is_read = functools.reduce(lambda others, value: ~is_nan(value) | others, self.series_rows, 0.0)
        with self.module.function() as code:
            saved = [Array("%w", number.args[1], 1), self.segment_rows, self.series_rows]
            tape.record(code, saved, hand_back_gradient if self.recipe.through_records else forget_what_came_later)
            self._load(code, code.read(self.counter))
            code.assign({number: number + 1.0, last_read: select(is_read, most(last_read, number + 1.0), last_read)})
            code.call(body)
        return code
