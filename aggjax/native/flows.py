"""Crossing a segment of an affine model in closed form, by the steps of `propagation.exact`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array as JaxArray

from ..propagation.exact import (
    MOST_DOUBLINGS,
    TAYLOR_TERMS,
    Flow,
    add_term,
    apply_flow,
    build_generator,
    count_doublings,
    double,
    scale_down,
)
from ..propagation.moment_system import MomentSystem
from ..propagation.state import Context
from .compiler.buffers import first_lane
from .compiler.graph import Node, Value, apply, load, select
from .compiler.node_arrays import as_nodes, flat
from .compiler.tracing import evaluate, trace
from .compiler.writer import Function
from .setting import Setting, column, lane


class Flows:
    """As `Exact` does, it keeps the flows of the two latest kinds of segment: one in `current`, one in `spare`."""

    def __init__(self, setting: Setting, system: MomentSystem) -> None:
        tape = setting.tape
        self.setting = setting
        self.system = system
        self.moments = tape.register(system.row_count)
        self.slot, self.term, self.doublings = tape.register(3, has_adjoint=False)
        self.wanted = tape.module.number()  # the doublings that the most demanding lane needs

        def prepare(context: Context, doublings: JaxArray) -> tuple[Flow, JaxArray, JaxArray]:
            generator = build_generator(context)
            length = context.segment.length
            needed = count_doublings(generator, length)
            return generator, needed, scale_down(length, needed, doublings)

        generator, needed, step = setting.evaluate(prepare, lane(self.doublings))
        self.needed = needed[0]
        add = trace(add_term, generator, step, as_nodes(self.term), generator)[0]
        self.add: Callable[[Flow], Flow] = lambda flow: add(generator, step, as_nodes(self.term), flow)
        self.double = trace(double, generator)[0]
        self.places = self._find_entries(generator)
        count = max(flat(self.places)) + 1
        self.current = tape.register(count)
        self.spare = tape.register(count)
        self.flow = self._fill(self.places, self.current.__getitem__)

    def _find_entries(self, generator: Flow) -> Flow:
        """A number for each entry that can be other than zero, and -1 elsewhere.

        The noise is symmetric.
        """
        places = jax.tree.map(lambda each: np.full(each.shape, -1), generator)
        while True:
            flow = self._fill(places, lambda number: load("%entry", number))
            reached = jax.tree.map(
                lambda *each: (np.stack(each) != 0).any(axis=0), flow, self.add(flow), self.double(flow)
            )
            if sum(flat(reached)) == sum(each >= 0 for each in flat(places)):
                return places
            upper = reached.noise & np.triu(np.ones(reached.noise.shape[1:3], bool))[..., None]
            change = np.where(reached.change, reached.change.cumsum().reshape(reached.change.shape) - 1, -1)
            noise = np.where(upper, upper.cumsum().reshape(upper.shape) + change.max(), -1)
            places = Flow(change, np.maximum(noise, noise.swapaxes(1, 2)))  # type: ignore[arg-type]

    @staticmethod
    def _fill(places: Flow, entry: Callable[[int], Node]) -> Flow:
        return jax.tree.map(lambda x: as_nodes([0.0 if n < 0 else entry(int(n)) for n in x.flat], x.shape), places)

    def _assignments(self, flow: Flow) -> dict[Node, Value]:
        return {self.current[int(n)]: x for n, x in zip(flat(self.places), flat(flow), strict=True) if n >= 0}

    def cross(self, code: Function, opened: list[Value]) -> list[Value]:
        tape = self.setting.tape
        segment = self.setting.segment
        system = self.system
        is_same = apply("equal", segment.slot[0], self.slot)
        with code.when(code.anywhere(~is_same)):
            pairs = [*zip(self.current, self.spare, strict=True), *zip(self.spare, self.current, strict=True)]
            tape.assign(code, {own: select(is_same, own, other) for own, other in pairs} | {self.slot: segment.slot[0]})
        with code.when(code.anywhere(segment.is_new[0])):
            self._renew(code)

        def move(y: Any, flow: Flow) -> JaxArray:
            return system.pack(apply_flow(system.unpack(y), flow))

        return flat(evaluate(move, column(opened), self.flow))

    def _renew(self, code: Function) -> None:
        tape = self.setting.tape
        code.assign({self.wanted: 0.0})
        with code.loop_while(self.wanted < self.needed, MOST_DOUBLINGS):
            code.assign({self.wanted: self.wanted + 1.0})
        tape.assign(code, dict.fromkeys([*self.current, self.term], 0.0) | {self.doublings: self.wanted})
        term = self._assignments(self.add(self.flow))
        values, constants, _ = tape.hoist(list(term.values()), [*self.current, self.term])
        tape.assign(code, constants)
        with code.loop(0, TAYLOR_TERMS):
            tape.assign(code, dict(zip(term, values, strict=True)) | {self.term: self.term + 1.0})
        with code.loop(0, first_lane(code, self.wanted)):
            tape.assign(code, self._assignments(self.double(self.flow)))
