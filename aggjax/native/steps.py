"""Error-controlled Runge-Kutta steps, of each lane's own size, and their discrete adjoints.

A lane that has arrived, or whose step was refused, takes a step of zero. While any lane is stiff,
all take implicit steps.
"""

import math
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any, NamedTuple

from ..propagation.leg import FIRST_SHARE
from ..propagation.tableaus import EXPLICIT, IMPLICIT, Tableau
from .compiler.buffers import first_lane
from .compiler.elementary import rough_power
from .compiler.graph import Node, Value, ancestors, apply, is_nan, least, most, pull_back, select
from .compiler.sparse import SparseLU
from .compiler.tape import Tape
from .compiler.writer import Array, Function

# Of the change in the step (Hairer, Nørsett and Wanner 1993, section II.4).
_SAFETY = 0.9
_LEAST_FACTOR = 0.2
_MOST_FACTOR = 5.0
_SMALLEST_SHARE = 2e-15  # a step below this share of the time elapsed no longer moves it
_STIFFNESS_INTERVAL = 16  # steps between two looks at the fastest rate
# An explicit method needs 0.6 steps for each lifetime of the fastest species, and an implicit one
# some six in all.
_LIFETIMES_FOR_EQUAL_STEPS = 10.0
_MOST_NEWTON_ROUNDS = 7
_NEWTON_TOLERANCE = 0.1  # of the error allowed


class Ode(NamedTuple):
    """Graph values in terms of the places that `Places` names, and of registers that stay fixed during a leg."""

    field: list[Value]  # each row's derivative in time
    tolerances: list[Value]  # the error that a step may make in each row
    jacobian: dict[tuple[int, int], Value]  # of the species and the integrals
    couplings: list[tuple[int, int, tuple[int, int]]]  # as in `MomentSystem.couplings`
    is_triangular: bool  # whether all else in the field's Jacobian lies below those blocks
    active_rows: int  # those that are differentiated; the probes follow them
    constants: Array  # the fixed registers that have adjoints


class Places(NamedTuple):
    y: Array  # a stage's state; for the tolerances, that before the step
    after: Array  # the state after the step
    elapsed: Node  # a stage's time since the leg began
    share: Node  # of the leg that is done when the step ends


def _combination(
    row: Callable[[Array], Node], weights: Iterable[float], arrays: Iterable[Array], scale: Value = 1.0
) -> Value:
    """The weights are scaled, and not the sum, since all rows share them."""
    return sum((scale * weight) * row(array) for weight, array in zip(weights, arrays, strict=False))


class Stepper:
    """`solve` takes `y` across `length`, or leaves NaN if `most_steps` do not suffice."""

    def __init__(self, tape: Tape, ode: Ode, places: Places, y: Array, length: Node, most_steps: Node) -> None:
        module = tape.module
        self.tape = tape
        self.module = module
        self.ode = ode
        self.places = places
        self.y = y
        self.length = length
        self.most_steps = most_steps
        self.rows = y.size
        (self.proposal,) = tape.register(1, has_adjoint=False)  # the next step to try
        self.span = module.array(2)
        self.done, self.step = self.span
        self.left, self.ratio, self.is_stiff, self.is_solved, self.is_accepted = module.array(5)
        self.states = [y, *(module.array(y.size) for _ in range(6))]
        self.derivatives = [module.array(y.size) for _ in range(7)]
        self.work = module.array(y.size)
        self.base = module.array(y.size)
        self.lu = SparseLU(module, y.size, ((row, column) for row, column, _ in ode.couplings))
        self.field = self._write_field()
        self.measure = self._write_measure()
        self.factor = self._write_factor()
        self.field_back = self._write_field_back() if tape.wanted else self.field
        # Only the transpose needs each stage's state. One array for all keeps a step in the first-level cache.
        self.explicit_stages = self._write_explicit_stages([self.states[-1]] * 5)
        self.implicit_stages = self._write_implicit_stages()
        self.solve = self._write_solve()

    def _write_field(self) -> Function:
        derivative = Array("%derivative", 0, self.rows)
        with self.module.function([self.places.y.pointer, derivative.pointer]) as code:
            code.assign(dict(zip(derivative, self.ode.field, strict=True)))
        return code

    def _write_field_back(self) -> Function:
        """From `weights` on the field to those on its state.

        Those on the constants are added to `totals`.
        """
        y = self.places.y[: self.ode.active_rows]
        constants = self.ode.constants
        weights = Array("%weights", 0, y.size)
        result = Array("%result", 0, y.size)
        totals = Array("%totals", 0, constants.size)
        found = pull_back(zip(self.ode.field, weights, strict=False), {*y, *constants})
        with self.module.function([y.pointer, weights.pointer, result.pointer, totals.pointer]) as code:
            code.assign(
                {place: found.get(own, 0.0) for place, own in zip(result, y, strict=True)}
                | {total: total + found.get(own, 0.0) for total, own in zip(totals, constants, strict=True)}
            )
        return code

    def _write_measure(self) -> Function:
        """Sets `ratio`: the largest error over what is allowed, or infinity if any is not a number."""
        errors = Array("%errors", 0, self.rows)
        ratios = [abs(error) / allowed for error, allowed in zip(errors, self.ode.tolerances, strict=True)]
        worst = ratios[0]
        check = ratios[0]
        for ratio in ratios[1:]:
            worst = most(worst, ratio)
            check = check + ratio
        with self.module.function([self.places.y.pointer, self.places.after.pointer, errors.pointer]) as code:
            code.assign({self.ratio: select(check < math.inf, worst, math.inf)})
        return code

    def _write_factor(self) -> Function:
        """Factors I - step * diagonal * J, for the blocks on J's diagonal at a state."""
        module = self.module
        lu = self.lu
        jacobian = self.ode.jacobian
        scaled = module.array(len(jacobian) + 1)
        sources = {key: index for index, key in enumerate(jacobian, start=1)}
        terms = [(lu.places[row, row], 0) for row in range(self.rows)]
        terms += [(lu.places[row, column], sources[key]) for row, column, key in self.ode.couplings]
        tables = [module.table(column) for column in zip(*terms, strict=True)]
        with module.function([self.places.y.pointer]) as code:
            weight = self.step * -IMPLICIT.diagonal
            code.assign(dict(zip(scaled, [1.0, *(weight * each for each in jacobian.values())], strict=True)))
            code.assign_rows(lu.entries.size, lambda row: {row(lu.entries): 0.0})
            with code.loop(0, len(terms)) as index:
                entry, term = (
                    code.at(x, code.look_up(table, index))[0]
                    for x, table in zip((lu.entries, scaled), tables, strict=True)
                )
                code.assign({entry: entry + term})
            code.call(lu.factor)
        return code

    def _at_stage(self, code: Function, tableau: Tableau, stage: int) -> None:
        code.assign({self.places.elapsed: self.done + tableau.nodes[stage] * self.step})

    def _evaluate(self, code: Function, tableau: Tableau, stage: int, state: Array | None = None) -> None:
        self._at_stage(code, tableau, stage)
        code.call(self.field, state or self.states[stage], self.derivatives[stage])

    def _advance(
        self, code: Function, weights: Sequence[float], target: Array, wanted: Container[int] | None = None
    ) -> None:
        def rule(row: Callable[[Array], Node]) -> dict[Node, Value]:
            return {row(target): row(self.y) + _combination(row, weights, self.derivatives, self.step)}

        code.assign_rows(self.rows, rule, wanted)

    def _write_explicit_stages(self, states: Sequence[Array]) -> Function:
        """From the first derivative to the sixth state, which is as far as the transpose needs them."""
        used = set(ancestors(self.ode.field))  # no derivative depends on an integral
        wanted = {row for row, place in enumerate(self.places.y) if place in used}
        with self.module.function() as code:
            for stage, state in enumerate(states, start=1):
                self._advance(code, EXPLICIT.rows[stage], state, wanted)
                if stage < 5:
                    self._evaluate(code, EXPLICIT, stage, state)
        return code

    def _write_implicit_stages(self) -> Function:
        """Each stage solves z = base + step * diagonal * f(z) by Newton's method.

        Sets `is_solved`.
        """
        weight = self.step * IMPLICIT.diagonal
        z = Array("%z", 0, self.rows)
        derivative = Array("%derivative", 0, self.rows)
        is_open = (self.ratio > _NEWTON_TOLERANCE) & self.is_solved
        with self.module.function([z.pointer, derivative.pointer]) as newton:
            newton.call(self.factor, z)
            newton.assign({self.ratio: select(self.step > 0, 1.0, 0.0)})
            with newton.loop_while(is_open, _MOST_NEWTON_ROUNDS):
                newton.call(self.field, z, derivative)
                newton.assign_rows(
                    self.rows, lambda row: {row(self.work): row(self.base) + weight * row(derivative) - row(z)}
                )
                newton.call(self.lu.solve, self.work)
                newton.assign_rows(self.rows, lambda row: {row(z): row(z) + row(self.work)})
                newton.call(self.measure, self.y, z, self.work)
                newton.assign({self.is_solved: self.is_solved & (self.ratio < math.inf)})
            newton.assign({self.is_solved: self.is_solved & ~is_open})
            # From the equation, and not from the field, which would magnify Newton's error by the
            # stiffness.
            inverse = select(self.step > 0, 1.0 / weight, 0.0)
            newton.assign_rows(self.rows, lambda row: {row(derivative): (row(z) - row(self.base)) * inverse})
        with self.module.function() as code:
            code.assign({self.is_solved: 1.0, self.places.share: (self.done + self.step) / self.length})
            self._evaluate(code, IMPLICIT, 0)
            for stage in range(1, len(IMPLICIT.rows)):
                self._advance(code, IMPLICIT.rows[stage], self.base)
                self._guess(code, stage)
                self._at_stage(code, IMPLICIT, stage)
                code.call(newton, self.states[stage], self.derivatives[stage])
        return code

    def _guess(self, code: Function, stage: int) -> None:
        """By the polynomial through the nearest earlier stages' states.

        Their derivatives are too rough when stiff.
        """
        nodes = IMPLICIT.nodes
        near = sorted(range(stage), key=lambda other: abs(nodes[other] - nodes[stage]))[:3]
        weights = [math.prod((nodes[stage] - nodes[j]) / (nodes[i] - nodes[j]) for j in near if j != i) for i in near]
        states = [self.states[index] for index in near]
        code.assign_rows(self.rows, lambda row: {row(self.states[stage]): _combination(row, weights, states)})

    def _estimate_error(self, code: Function, tableau: Tableau) -> Array:
        """It replaces a derivative that is no longer needed, and is still in the cache."""
        errors = self.derivatives[1]
        code.assign_rows(
            self.rows, lambda row: {row(errors): _combination(row, tableau.error, self.derivatives, self.step)}
        )
        return errors

    def _attempt(self, code: Function, tableau: Tableau) -> None:
        """One step, kept in the lanes where it is accurate enough."""
        last = len(tableau.rows) - 1
        if tableau is IMPLICIT:
            code.call(self.implicit_stages)
            errors = self._estimate_error(code, tableau)
            code.call(self.lu.solve, errors)  # or it would count stiff parts that the method damps (Shampine, 1984)
        else:
            code.call(self.explicit_stages)
            self._evaluate(code, tableau, last - 1, self.states[last])
            self._advance(code, tableau.rows[last], self.states[last])
            self._evaluate(code, tableau, last)
            errors = self._estimate_error(code, tableau)
        code.assign({self.places.share: (self.done + self.step) / self.length})
        code.call(self.measure, self.y, self.states[last], errors)
        ratio = select(self.is_solved, self.ratio, 2.0**tableau.order) if tableau is IMPLICIT else self.ratio
        is_moving = self.step > 0
        is_good = ratio <= 1.0
        factor = least(
            most(_SAFETY * rough_power(least(most(ratio, 1e-9), 1e9), -1 / tableau.order), _LEAST_FACTOR), _MOST_FACTOR
        )
        # A last step that was cut short says nothing against the longer one that was proposed.
        kept = select(is_good & (self.step >= self.left) & (self.step < self.proposal), self.proposal, 0.0)
        code.assign({
            self.is_accepted: is_good & is_moving,
            self.step: select(is_good, self.step, 0.0),
            self.proposal: select(is_moving, most(self.step * factor, kept), self.proposal),
        })  # fmt: skip
        with code.when(code.anywhere(self.is_accepted)):
            self.tape.record(code, [self.y, self.span], lambda code: self._transpose(code, tableau))
            pairs = (self.y, self.states[last]), (self.derivatives[0], self.derivatives[last])
            code.assign_rows(
                self.rows, lambda row: {row(old): select(self.is_accepted, row(new), row(old)) for old, new in pairs}
            )
            code.assign({self.done: self.done + self.step, self.left: self.left - self.step})

    def _write_solve(self) -> Function:
        jacobian = self.ode.jacobian
        fastest: Value = 0.0
        for (row, column), entry in jacobian.items():
            fastest = most(fastest, -entry) if row == column else fastest
        # A delay's states have diagonal entries far above any eigenvalue, whose squares sum to the trace of J^2.
        squares: Any = sum(entry * jacobian.get((column, row), 0.0) for (row, column), entry in jacobian.items())
        fastest = least(fastest, apply("sqrt", abs(squares)))
        threshold = least(self.most_steps * 0.5, _LIFETIMES_FOR_EQUAL_STEPS * self._cost_of_implicit_step())
        with self.module.function([self.places.y.pointer]) as look:
            look.assign({self.is_stiff: self.is_stiff | (fastest * self.left > threshold)})
        is_under_way = (self.left > 0) & (self.proposal > _SMALLEST_SHARE * self.done)
        with self.module.function() as code:
            code.assign({
                self.left: select((self.length > 0) & ~is_nan(self.y[0]), self.length, 0.0),
                self.proposal: select(self.proposal > 0, self.proposal, FIRST_SHARE * self.length),
                **dict.fromkeys([self.done, self.step, self.is_stiff], 0.0),
            })  # fmt: skip
            self._evaluate(code, EXPLICIT, 0)
            with code.loop_while(is_under_way, first_lane(code, self.most_steps)) as attempt:
                with code.when(code.whole("icmp eq", code.whole("urem", attempt, _STIFFNESS_INTERVAL), 0)):
                    code.call(look, self.y)
                # Even steps are as few as full ones with a short last one, and are refused less
                # often.
                count = most(apply("ceil", self.left / (1.01 * self.proposal)), 1.0)
                code.assign({self.step: select(is_under_way, self.left / count, 0.0)})
                is_stiff = code.anywhere(self.is_stiff & is_under_way)
                with code.when(is_stiff):
                    self._attempt(code, IMPLICIT)
                    self._refresh_first_derivative(code)
                with code.when(code.let(f"xor i1 {is_stiff}, true")):
                    self._attempt(code, EXPLICIT)
            with code.when(code.anywhere(self.left > 0)):
                self.tape.record(code, [self.y], lambda code: None)
                code.assign_rows(self.rows, lambda row: {row(self.y): select(self.left > 0, math.nan, row(self.y))})
        return code

    def _refresh_first_derivative(self, code: Function) -> None:
        """For the other lanes' explicit steps, once the stiff ones have arrived."""
        with code.when(code.anywhere(self.is_stiff & (self.left <= 0))):
            self._evaluate(code, EXPLICIT, 0)

    def _cost_of_implicit_step(self) -> float:
        """In explicit ones.

        Five stages each factor and take three rounds. An operation from a table counts six.
        """
        field = len(ancestors(self.ode.field)) + 8 * self.rows
        return 5 * (6 * self.lu.operations + 3 * (field + 6 * self.lu.entries.size)) / (6 * field)

    def _transpose(self, code: Function, tableau: Tableau) -> None:
        """The stages are made again.

        Then each one's adjoint replaces its derivative, from the last to the first.
        """
        count = self.ode.active_rows
        last = len(tableau.rows) - 1
        adjoint = self.tape.adjoint(self.y)
        totals = self.tape.adjoint(self.ode.constants)
        if tableau is IMPLICIT:
            code.call(self.implicit_stages)
        else:
            self._evaluate(code, tableau, 0)
            code.call(self._write_explicit_stages(self.states[1:6]))
        adjoints = self.derivatives[: last + 1] if tableau is IMPLICIT else [*self.derivatives[:last], adjoint]
        for stage in reversed(range(last + (tableau is IMPLICIT))):
            weights = [row[stage] for row in tableau.rows[stage + 1 :]]
            later = adjoints[stage + 1 :]
            assign: Any = lambda row, w=weights, x=later: {row(self.base): _combination(row, w, x, self.step)}  # noqa: E731
            code.assign_rows(count, assign)
            self._at_stage(code, tableau, stage)
            if tableau is IMPLICIT and stage:
                self._transpose_implicit_stage(code, stage, adjoint if stage == last else None)
            else:
                code.call(self.field_back, self.states[stage], self.base, adjoints[stage], totals)
        code.assign_rows(count, lambda row: {row(adjoint): sum(map(row, adjoints))})

    def _transpose_implicit_stage(self, code: Function, stage: int, given: Array | None) -> None:
        """Solves u = given + J' (base + step * diagonal * u).

        With triangular blocks, two rounds are exact.
        """
        count = self.ode.active_rows
        u = self.derivatives[stage]
        z = self.states[stage]
        weights = self.derivatives[6]
        totals = self.tape.adjoint(self.ode.constants)
        unused = self.module.array(self.ode.constants.size)

        def pull_back_field(totals: Array) -> None:
            code.assign_rows(count, lambda row: {row(weights): row(self.base) + self.step * IMPLICIT.diagonal * row(u)})
            code.call(self.field_back, z, weights, self.work, totals)

        code.call(self.factor, z)
        code.assign_rows(self.rows, lambda row: {row(u): 0.0, row(self.work): 0.0})
        with code.loop(0, 2 if self.ode.is_triangular else _MOST_NEWTON_ROUNDS):
            pull_back_field(unused)
            code.assign_rows(
                count, lambda row: {row(self.work): row(self.work) - row(u) + (row(given) if given else 0.0)}
            )
            code.call(self.lu.solve_transposed, self.work)
            code.assign_rows(count, lambda row: {row(u): row(u) + row(self.work)})
        pull_back_field(totals)
