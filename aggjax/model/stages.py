"""The stages that a `piecewise` in time passes through, and the order of switch times that its text implies."""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import sympy as sp

from .equations import Equations
from .landmarks import find_landmarks
from .symbols import TIME, Step, Where

Times = tuple[sp.Expr, ...]


class Stage(NamedTuple):
    """`value` holds after all of `starts` and before all of `ends`."""

    value: sp.Expr
    starts: Times = ()
    ends: Times = ()


class Switching(NamedTuple):
    times: Times  # expressions of the parameters
    pairs: tuple[tuple[sp.Expr, sp.Expr], ...]  # earlier and later: the other way round, a branch is never taken
    sequences: tuple[tuple[Stage, ...], ...]  # the stages of each piecewise


def find_switching(equations: Equations) -> Switching:
    return _find_switching(tuple(tree for law in equations.flow_laws for tree in law.trees), equations.species)


@functools.lru_cache(maxsize=256)
def _find_switching(trees: tuple[sp.Expr, ...], species: tuple[str, ...]) -> Switching:
    times = find_landmarks(trees, species, ()).switch_times
    nodes = dict.fromkeys(node for tree in trees if times for node in sp.preorder_traversal(tree))
    branches = {branch for node in nodes if _is_piecewise(node) for branch in node.args[1:]}
    pairs: list[tuple[sp.Expr, sp.Expr]] = []
    sequences = []
    for node in nodes:
        if node.is_Mul:  # a pulse, such as (t > on)*(t < off)
            pairs += itertools.product(*_bound(node, times))
        elif _is_piecewise(node) and node not in branches:
            sequences.append(tuple(_unfold(Stage(node), times, pairs)))
    return Switching(times, _drop_circles(pairs), tuple(sequences))


def _is_piecewise(node: sp.Expr) -> bool:
    """`min`, `max` and `abs` are built from `Where` too, but a time out of order still means something in them."""
    if not isinstance(node, Where):
        return False
    condition, chosen, otherwise = node.args
    return condition not in (Step(chosen - otherwise), Step(otherwise - chosen), Step(chosen))


def _bound(condition: sp.Expr, times: Times, holds: bool = True) -> tuple[Times, Times]:
    """Which of `times` have passed, and which are still to come, where `condition` holds or where it does not."""
    if isinstance(condition, Where) and condition.args[1:] == (1, 0):
        return _bound(condition.args[0], times, holds)
    if condition.is_Add and isinstance(1 - condition, Step | Where):
        return _bound(1 - condition, times, not holds)
    if condition.is_Mul and holds:
        starts, ends = zip(*(_bound(factor, times) for factor in condition.args), strict=True)
        return sum(starts, ()), sum(ends, ())
    if isinstance(condition, Step) and (slope := condition.args[0].diff(TIME)).is_Number and slope:
        time = -condition.args[0].xreplace({TIME: sp.Integer(0)}) / slope
        if time in times:
            return ((time,), ()) if bool(slope > 0) == holds else ((), (time,))
    return (), ()


def _unfold(stage: Stage, times: Times, pairs: list[tuple[sp.Expr, sp.Expr]]) -> Iterator[Stage]:
    """The stages within `stage`. The orders that it meets on the way are added to `pairs`."""
    if not _is_piecewise(stage.value):
        yield stage
        return
    condition, *branches = stage.value.args
    for branch, holds in zip(branches, (True, False), strict=True):
        starts, ends = _bound(condition, times, holds)
        pairs += [*itertools.product(stage.starts, starts + ends), *itertools.product(starts + ends, stage.ends)]
        yield from _unfold(Stage(branch, stage.starts + starts, stage.ends + ends), times, pairs)


def _drop_circles(pairs: list[tuple[sp.Expr, sp.Expr]]) -> tuple[tuple[sp.Expr, sp.Expr], ...]:
    """Text that provides for both orders of two times implies neither."""
    implied = {pair for pair in pairs if pair[0] != pair[1]}
    while further := {(a, d) for (a, b), (c, d) in itertools.product(implied, repeat=2) if b == c} - implied:
        implied |= further
    return tuple(dict.fromkeys((a, b) for a, b in pairs if a != b and (b, a) not in implied))
