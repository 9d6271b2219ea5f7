"""Crossing a segment with the solver: leg by leg, between its switches and peaks."""

import functools
import math
import operator
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array as JaxArray

from ..propagation.jumps import Due
from ..propagation.leg import Leg
from ..propagation.moment_system import MomentSystem
from ..propagation.pieces import (
    PROBE_POINTS,
    Pieces,
    direction_of,
    evaluate_watched_curves,
    grid_time,
    has_watched_curves,
)
from ..propagation.state import Context
from .compiler.graph import Node, Value, is_nan, select, substitute
from .compiler.node_arrays import Nodes, as_nodes, flat
from .compiler.writer import Array, Function
from .setting import Setting, column, lane
from .steps import Ode, Places, Stepper

# Every leg ends at a later landmark or grid point than the last, so no segment has as many as this.
_MOST_LEGS = 2**20


class Legs:
    """`y` holds the moments, and then the probes."""

    def __init__(self, setting: Setting, system: MomentSystem, example: Context) -> None:
        tape = setting.tape
        module = setting.tape.module
        count = system.row_count
        self.setting = setting
        self.system = system
        rows = count + system.species + Leg.count_forced(example)
        self.y = tape.register(rows)
        (self.t,) = tape.register(1)
        self.turn, length = tape.register(2, has_adjoint=False)
        self.moments = self.y[:count]
        self.has_turns = has_watched_curves(example)
        places = Places(Array("%y", 0, rows), Array("%after", 0, rows), module.number(), module.number())
        given = (column(self.moments), *map(lane, (self.t, self.turn, places.elapsed, places.share)))
        end, span, first, field, tolerances, jacobian, are_due = setting.evaluate(
            self._leg, *given, column(places.y), column(places.after), as_nodes(setting.rtol), as_nodes(setting.atol)
        )
        self.is_cut = end is not None
        jacobian = {key: entry for key, value in jacobian.items() if (entry := flat(value)[0]) != 0}
        changing = [*places.y, *places.after, places.elapsed, places.share]
        values, constants, active = tape.hoist([*flat(field), *flat(tolerances), *jacobian.values()], changing)
        self.preparation = constants | dict(zip(self.y, flat(first), strict=True)) | {length: span[0]}
        self.preparation |= {self.t: end[0]} if self.is_cut else {}
        self.are_due = tape.register(len(are_due), has_adjoint=False)  # each jump at a time, as the leg ends
        self.preparation |= dict(zip(self.are_due, flat(are_due), strict=True))
        entries = dict(zip(jacobian, values[2 * rows :], strict=True))
        couplings = list(system.couplings(jacobian))
        ode = Ode(values[:rows], values[rows : 2 * rows], entries, couplings, setting.closure is None, count, active)
        self.solve = Stepper(tape, ode, places, self.y, length, setting.most_steps).solve

    def _leg(self, context: Context, *arguments: JaxArray) -> tuple[Any, ...]:
        """In JAX. The solver counts time as it is, so the derivative in a switch's time enters by rescaling it."""
        moments, start, turn, elapsed, share, y, after, rtol, atol = arguments
        x = self.system.anchor(moments)
        end = None
        time_scale: Any = 1.0
        are_due = []
        if (pieces := Pieces.of(context, x, turn)) is None:
            start = context.segment.start
            span = context.segment.length
        else:
            end, context = pieces.after(start)
            are_due = [due.where for due in pieces.list_due(start, end)]
            span = end - start
            rtol = pieces.tighten(rtol)
            time_scale = jnp.where(span > 0, span / lax.stop_gradient(span), 1.0) if pieces.switch_times else 1.0
        leg = Leg.of(self.system, context, start, span, moments, x, rtol, atol)
        t = start + elapsed * time_scale
        field = leg.field(t, y) * jnp.reshape(time_scale, (1, -1))
        jacobian = self.system.local(context, t, y).jacobian
        return end, span, leg.first, field, leg.tolerances(y, after, share), jacobian, are_due

    def _jump(self, context: Context, moments: JaxArray, t: JaxArray, are_due: JaxArray) -> JaxArray:
        timed = (each for each in context.equations.jumps if each.time is not None)
        return self.system.jump(context, [Due(x, due != 0, t) for x, due in zip(timed, are_due, strict=True)], moments)

    def cross(self, code: Function, opened: list[Value]) -> list[Value]:
        tape = self.setting.tape
        segment = self.setting.segment
        before = dict(zip(self.moments, opened, strict=True))
        if not self.is_cut:
            tape.assign(code, dict(zip(self.preparation, substitute(self.preparation.values(), before), strict=True)))
            code.call(self.solve)
            return list(self.moments)
        tape.assign(code, before | {self.t: segment.start[0]})
        find_turn = self._begin_watching(code) if self.has_turns else None
        with code.loop_while((self.t < segment.start[0] + segment.length[0]) & ~is_nan(self.y[0]), _MOST_LEGS):
            if find_turn:
                code.call(find_turn[0])
                tape.assign(code, {self.turn: find_turn[1]})
            tape.assign(code, self.preparation)
            code.call(self.solve)
            if self.are_due.size:
                jumped = self.setting.evaluate(self._jump, column(self.moments), lane(self.t), column(self.are_due))
                with code.when(code.anywhere(functools.reduce(operator.or_, self.are_due))):
                    tape.assign(code, dict(zip(self.moments, flat(jumped), strict=True)))
        return list(self.moments)

    def _begin_watching(self, code: Function) -> tuple[Function, Node]:
        """A function that walks the segment's grid to the first turn after `t`, and where it leaves that time."""
        setting = self.setting
        module = self.setting.tape.module
        index, turn = module.array(2)

        def look(context: Context, moments: JaxArray, index: JaxArray) -> tuple[JaxArray, list[JaxArray]]:
            times = grid_time(context, index[None] + jnp.array([[0.0], [1.0]]))
            return times[0], evaluate_watched_curves(context, self.system.anchor(moments), times[1:])

        time, curves = setting.evaluate(look, column(self.moments), lane(index))
        values, constants, _ = setting.tape.hoist([time[0], *flat(curves)], [index])
        heights, directions = (module.array(len(values) - 1) for _ in range(2))
        found: Nodes = setting.evaluate(lambda _, a, b: direction_of(a, b), column(heights), column(values[1:]))
        has_turned: Value = 0.0
        for old, new in zip(directions, flat(found), strict=True):
            has_turned = (old < new) | (old > new) | has_turned
        turned_at = select(has_turned & (index >= 1.0), values[0], -math.inf)
        moved = {index: index + 1.0, turn: select(index >= PROBE_POINTS - 1, math.inf, turned_at)}
        moved |= dict(zip([*heights, *directions], [*values[1:], *flat(found)], strict=True))
        with module.function() as walk, walk.loop_while(turn <= self.t, PROBE_POINTS + 1):
            walk.assign({place: select(turn <= self.t, value, place) for place, value in moved.items()})
        code.assign(constants | {index: -1.0, turn: -math.inf})
        return walk, turn
