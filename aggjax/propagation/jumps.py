"""When jumps are due, and what they do to a Gaussian state.

A jump is expanded about the state's anchor, as the rates are, so one that is affine keeps the moments exact. In a
lineage, the state's last rows hold the sisters who wait: see `data/pedigree.py`.
"""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import sympy as sp
from jaxtyping import Array, Bool

from ..data.events import DIVISION
from ..data.schedule import Kin
from ..model.jumps import Jump, expand_jump
from ..model.laws import Formulas
from ..model.rounding import NEGLIGIBLE_AMOUNT
from ..model.scope import Scope, Value
from .integrals import count_accumulators
from .lanes import total
from .state import Context, Moments

# Takes the state's rows, and each outcome's new row. Returns the new state's rows.
Placing = Callable[[Array, Mapping[int, Array]], Array]


class Due(NamedTuple):
    jump: Jump
    where: Bool[Array, " lanes"]
    time: Value

    def scope(self, context: Context, x: Any, drawn: Mapping[sp.Expr, Value] | None = None) -> Scope:
        """`x` is the state before it."""
        event = context.segment.events.get(self.jump.name)
        own = {} if event is None or event.value is None else {sp.Symbol(self.jump.name): event.value}
        time = jnp.reshape(self.time, (*context.segment.start.shape[:-1], -1))
        return context._replace(held={**own, **(drawn or {})}, closure=None).scope(time, x)


def find_lead(context: Context) -> Array:
    """Some ticks of the clock, by which a switch or a jump is taken off a segment's edge.

    On the edge, the derivative in its time would be lost. Far from the clock's origin, where ticks are long, they are
    fewer.
    """
    segment = context.segment
    tick = jnp.finfo(segment.start.dtype).eps * (jnp.abs(segment.start) + segment.length)
    return jnp.clip(1e-7 * segment.length, 8 * tick, 32 * tick)


def list_opening_jumps(context: Context) -> list[Due]:
    """Those as the segment starts: a division first, and then the others in the order of the text."""
    segment = context.segment
    jumps = sorted(context.equations.jumps, key=lambda each: each.name != DIVISION)
    if segment.kin is not None and not any(jump.name == DIVISION for jump in jumps):
        jumps.insert(0, Jump(DIVISION))
    found = []
    for jump in jumps:
        if jump.name in segment.events:
            found.append(Due(jump, segment.events[jump.name].is_due != 0, segment.start))
        elif jump.time is not None and not jump.is_strict:
            gap = jnp.abs(context.scope(segment.start)(jump.time) - segment.start)
            found.append(Due(jump, (segment.is_first != 0) & (gap <= find_lead(context)), segment.start))
    return found


def find_where_due(context: Context, dues: Iterable[Due]) -> Any:
    """The lanes whose state changes as the segment starts."""
    resumes = context.segment.kin.resumes if context.segment.kin else ()
    return functools.reduce(jnp.logical_or, [*(due.where for due in dues), *(each != 0 for each in resumes)])


def make_room(context: Context, state: Moments, has_path: bool) -> Moments:
    """An initial state with rows for the accumulators and for the sisters who wait, and with a path if it is to."""
    species = len(context.equations.species)
    waiting = species * len(context.segment.kin.stores) if context.segment.kin else 0
    path = jnp.pad(state.mean[:species], ((0, waiting), (0, 0))) if has_path else None
    return state.pad(count_accumulators(context) + waiting)._replace(path=path)


def choose(where: Array, chosen: Any, otherwise: Array) -> Array:
    """`jnp.where`, lane by lane."""
    return jnp.where(jnp.broadcast_to(where != 0, otherwise.shape), chosen, otherwise)


def hand_down(
    kin: Kin, divides: Array, own: Array, daughters: Sequence[Array], waiting: Sequence[Array]
) -> list[Array]:
    """The state of the cell that is visited next, and then those that wait."""
    visited = choose(kin.is_second, daughters[1], daughters[0])
    sister = choose(kin.is_second, daughters[0], daughters[1])
    for resumes, each in zip(kin.resumes, waiting, strict=True):
        own = choose(resumes, each, own)
    return [choose(divides, visited, own), *(choose(x, sister, y) for x, y in zip(kin.stores, waiting, strict=True))]


def jump_moments(context: Context, dues: Iterable[Due], state: Moments) -> Moments:
    species = context.equations.species
    count = len(species)
    kin = context.segment.kin
    for due in dues:
        place: Placing = functools.partial(place_outcomes, due.where)
        if kin is not None and due.jump.name == DIVISION:
            due = due._replace(jump=due.jump.for_sisters(species))
            place = functools.partial(_place_daughters, kin, due.where, count)
        state = apply_jump(context, due, state, list(state.anchor(count)), dict(enumerate(range(count))), place)
    return state


def place_outcomes(where: Array, rows: Array, outcomes: Mapping[int, Array]) -> Array:
    last = max(outcomes, default=-1) + 1
    changed = [choose(where, outcomes[row], rows[row]) if row in outcomes else rows[row] for row in range(last)]
    return jnp.concatenate([*(each[None] for each in changed), rows[last:]])


def _place_daughters(kin: Kin, divides: Array, count: int, rows: Array, outcomes: Mapping[int, Array]) -> Array:
    first = len(rows) - count * len(kin.stores)
    waiting = [rows[row : row + count] for row in range(first, len(rows), count)]
    own, *others = hand_down(kin, divides, rows[:count], jnp.split(jnp.stack(list(outcomes.values())), 2), waiting)
    return jnp.concatenate([own, rows[count:first], *others])


def apply_jump(
    context: Context, due: Due, state: Moments, anchor: Sequence[Value], rows: Mapping[int, int], place: Placing
) -> Moments:
    """`anchor` has every species, and `rows` says where the state holds each that is random.

    The mean is NaN where a random term is impossible.
    """
    equations = context.equations
    expansion = expand_jump(due.jump)
    scope = due.scope(context, anchor)
    means, jacobian = Formulas(equations.species, (), expansion.means, equations.start.counts).linearise(scope)
    jacobian = {(i, k): entry for (i, k), entry in jacobian.items() if k in rows}
    targets = [rows.get(target, target) for target, _ in due.jump.outcomes]

    def as_column(values: Iterable[Value], like: Array) -> Array:
        outcomes = (jnp.broadcast_to(jnp.asarray(value, float), like.shape[1:]) for value in values)
        return place(jnp.zeros_like(like), dict(zip(targets, outcomes, strict=True)))

    def linear(x: Array) -> Array:
        terms = [
            [jnp.broadcast_to(a, x.shape[1:]) * x[rows[k]] for (i, k), a in jacobian.items() if i == own]
            for own in range(len(targets))
        ]
        return place(
            x, {target: total(own or [jnp.zeros_like(x[0])]) for target, own in zip(targets, terms, strict=True)}
        )

    offsets = [
        mean - total(a * anchor[k] for (i, k), a in jacobian.items() if i == own) for own, mean in enumerate(means)
    ]
    for bound in expansion.bounds:
        offsets = [offset + jnp.where(scope(bound) < -NEGLIGIBLE_AMOUNT, jnp.nan, 0.0) for offset in offsets]
    moved = state.map(linear)
    cov = moved.cov
    for variance, loadings in zip(map(scope, expansion.variances), expansion.loadings, strict=True):
        column = as_column(map(scope, loadings), state.mean)
        cov += column[:, None] * (column * jnp.broadcast_to(jnp.where(variance > 0, variance, 0.0), column.shape))[None]
    path = None if state.path is None else linear(state.path) + as_column(offsets, state.path)
    return Moments(moved.mean + as_column(offsets, state.mean), cov, path, moved.transition)
