"""Where a segment is cut so that no switch falls inside a step and no pulse falls between two."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import sympy as sp
from jax import lax
from jaxtyping import Array, Float

from ..model.jumps import Jump
from ..model.landmarks import Landmarks, find_landmarks, ramp_symbols
from ..model.laws import Laws
from ..model.scope import Value
from .jumps import Due, find_lead
from .lanes import largest, rows
from .state import Context

# What cannot be solved for is looked at on this many points of each segment.
PROBE_POINTS = 1024


class Pieces(NamedTuple):
    context: Context
    landmarks: Landmarks  # as expressions
    switch_times: list[Value]  # each with the delay
    stops: Float[Array, "stops lanes"] | None  # the peaks and turns
    delay: Float[Array, " lanes"]  # of every switch, which takes it off a segment's edge
    jumps: list[tuple[Jump, Value]]  # each event at a time, with that time just off the edge on its own side

    @classmethod
    def of(cls, context: Context, x: Float[Array, "species lanes"], turn: Array | None = None) -> "Pieces | None":
        """None if the segment needs no cut. `x` is the state at its start.

        `turn` is the next time at which a watched curve turns, for a caller that finds them one by
        one.
        """
        if context.is_autonomous:
            return None
        segment = context.segment
        landmarks = landmarks_of(context)
        ramps = dict[sp.Expr, Value]()
        for name, slope in segment.slopes.items():
            ramps.update(zip(ramp_symbols(name), (segment.levels[name] - slope * segment.start, slope), strict=True))
        scope = context._replace(held=ramps).scope(segment.start)
        lanes = x.shape[1:]
        delay = find_lead(context)
        timed = [each for each in context.equations.jumps if each.time is not None]
        jumps = [(each, scope(each.time) + (delay if each.is_strict else -delay)) for each in timed]
        switch_times = [*(scope(time) + delay for time in landmarks.switch_times), *(time for _, time in jumps)]
        stops = [rows([scope(time)], lanes) for time in landmarks.peak_times]
        if has_watched_curves(context):
            turns = _find_turning_times(context, x) if turn is None else turn[None]
            stops.append(jnp.broadcast_to(turns, (len(turns), *lanes)))
        if not stops and not landmarks.switches:
            return None
        all_stops = lax.stop_gradient(jnp.concatenate(stops)) if stops else None
        return cls(context, landmarks, switch_times, all_stops, delay, jumps)

    def list_due(self, start: Array, end: Array) -> list[Due]:
        """The jumps at the far end of a piece, which may run backwards."""
        return [Due(jump, (time == end) & (start != end), end) for jump, time in self.jumps]

    def tighten(self, rtol: Array) -> Array:
        """A step that begins on a pulse's tail has its error underestimated: the first stage has little weight."""
        return rtol if self.stops is None else rtol / 10

    def after(self, t: Float[Array, " lanes"], sign: int = 1) -> tuple[Float[Array, " lanes"], Context]:
        """The far end of the piece that begins at `t`, and the context with each switch held as it is in that piece.

        With a `sign` of -1, time runs backwards.
        """
        segment = self.context.segment
        now = sign * t
        end = jnp.broadcast_to(segment.end if sign > 0 else -segment.start, t.shape)
        if self.stops is not None:
            end = jnp.minimum(
                end, -largest(jnp.where(sign * self.stops > now[None], -sign * self.stops, -jnp.inf), (0,))
            )
        for time in self.switch_times:
            end = jnp.where((sign * time > now) & (sign * time <= end), sign * time, end)
        inside = self.context.scope(lax.stop_gradient((t + sign * end) / 2 - self.delay))
        return sign * end, self.context._replace(held={switch: inside(switch) for switch in self.landmarks.switches})


def landmarks_of(context: Context) -> Landmarks:
    trees = tuple(tree for law in context.equations.flow_laws for tree in law.trees)
    return find_landmarks(trees, context.equations.species, tuple(context.segment.slopes))


def _coded_laws(context: Context) -> list[Laws]:
    return [law for law in context.equations.flow_laws if law.uses_time and not law.trees]


def has_watched_curves(context: Context) -> bool:
    return not context.is_autonomous and bool(_coded_laws(context) or landmarks_of(context).unsolved)


def grid_time(context: Context, index: Float[Array, "points lanes"]) -> Float[Array, "points lanes"]:
    return context.segment.start[None] + index / (PROBE_POINTS - 1) * context.segment.length[None]


def evaluate_watched_curves(
    context: Context, x: Array, t: Float[Array, "points lanes"]
) -> list[Float[Array, "points lanes"]]:
    """The functions of time whose peaks cannot be solved for."""
    scope = context.spread().scope(t, x[:, None] + 1)  # one more molecule, so that a zero factor hides no pulse
    typed = [scope(tree) for tree in landmarks_of(context).unsolved]
    return lax.stop_gradient(typed + [value for law in _coded_laws(context) for value in law.values(scope)])


def direction_of(before: Array, after: Array) -> Array:
    """1 for a rise and -1 for a fall, unless it is no more than rounding."""
    noise = 64 * jnp.finfo(after.dtype).eps * jnp.abs(after)
    return jnp.where(after - before > noise, 1.0, jnp.where(before - after > noise, -1.0, 0.0))


def _find_turning_times(context: Context, x: Array) -> Float[Array, "points lanes"]:
    """The grid times at which a function of time turns, and infinity for the others.

    Between two of them it only rises or only falls, so a step's ends show all that it does.
    """
    grid = grid_time(context, jnp.arange(float(PROBE_POINTS))[:, None])
    directions = [direction_of(curve[:-1], curve[1:]) for curve in evaluate_watched_curves(context, x, grid)]
    turns = functools.reduce(jnp.logical_or, (each[1:] != each[:-1] for each in directions))
    return jnp.where(turns, grid[1:-1], jnp.inf)
