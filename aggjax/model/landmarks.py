"""The times at which typed expressions switch or peak, found symbolically."""

import functools
import itertools
from typing import NamedTuple

import sympy as sp

from .symbols import TIME, Cos, Exp, Log, Power, Sin, Step, Tanh

_MOST_NESTED_SWITCHES = 4


class Landmarks(NamedTuple):
    """The times are expressions of the parameters. One that does not exist evaluates to NaN."""

    switches: tuple[sp.Expr, ...]  # conditions that change only at `switch_times`
    switch_times: tuple[sp.Expr, ...]
    peak_times: tuple[sp.Expr, ...]  # centres and flanks of pulses and sigmoids
    unsolved: tuple[sp.Expr, ...]  # functions of time whose peaks have to be looked for numerically


def ramp_symbols(name: str) -> tuple[sp.Symbol, sp.Symbol]:
    """Within a segment, a linear input is the first plus the second times the time."""
    return sp.Symbol(f"intercept {name}"), sp.Symbol(f"slope {name}")


@functools.lru_cache(maxsize=256)
def find_landmarks(trees: tuple[sp.Expr, ...], species: tuple[str, ...], ramps: tuple[str, ...]) -> Landmarks:
    """`ramps` are the linear inputs."""
    lines = {sp.Symbol(name): ramp_symbols(name)[0] + ramp_symbols(name)[1] * TIME for name in ramps}
    found = _solve_landmarks(trees, frozenset(map(sp.Symbol, species + ramps)))
    if not ramps:
        return found
    steps = {node.xreplace(lines): node for tree in trees for node in tree.atoms(Step)}
    solved = _solve_landmarks(tuple(sorted(steps, key=sp.default_sort_key)), frozenset(map(sp.Symbol, species)))
    return found._replace(switches=tuple(steps[node] for node in solved.switches), switch_times=solved.switch_times)


def _solve_landmarks(trees: tuple[sp.Expr, ...], moving: frozenset[sp.Symbol]) -> Landmarks:
    """`moving` are the symbols other than time that change within a segment."""
    timed = dict.fromkeys(node for tree in trees for node in sp.postorder_traversal(tree) if node.has(TIME))
    nodes = [node for node in timed if not node.free_symbols & moving]
    switches: dict[sp.Expr, list[sp.Expr]] = {}
    peaks: list[sp.Expr] = []
    for node in nodes:
        if isinstance(node, Step) and (cases := _list_polynomial_cases(node.args[0], switches)):
            switches[node] = [time for case in cases for time in _find_crossings(case)]
        elif isinstance(node, Exp | Tanh):
            cases = _list_polynomial_cases(node.args[0], switches)
            peaks += [time for case in cases for level in (-1, 1) for time in _find_crossings(case - level)]
            peaks += [time for case in cases for time in _centre(case)]
        elif node.is_Pow or isinstance(node, Power):
            peaks += [time for case in _list_polynomial_cases(node.args[0], switches) for time in _centre(case)]
    switch_times = dict.fromkeys(time for times in switches.values() for time in times)

    def is_unsolved(node: sp.Expr) -> bool:
        return any(part.has(TIME) and part not in switches for part in node.atoms(Sin, Cos, Log, Power, Step))

    inner = {part for node in nodes for part in node.args}
    unsolved = [node for node in nodes if (node not in inner or node in trees) and is_unsolved(node)]
    peak_times = dict.fromkeys(time for time in peaks if time not in switch_times)
    return Landmarks(tuple(switches), tuple(switch_times), tuple(peak_times), tuple(unsolved))


def _list_polynomial_cases(tree: sp.Expr, switches: dict[sp.Expr, list[sp.Expr]]) -> list[sp.Expr]:
    """`tree` for each setting of the switches in it, if all of those are at most quadratic in time."""
    steps = sorted((node for node in tree.atoms(Step) if node.has(TIME)), key=sp.default_sort_key)
    if len(steps) > _MOST_NESTED_SWITCHES or any(node not in switches for node in steps):
        return []
    settings = itertools.product((sp.Integer(0), sp.Integer(1)), repeat=len(steps))
    cases = [tree.xreplace(dict(zip(steps, setting, strict=True))) for setting in settings]
    return cases if all(case.is_polynomial(TIME) and _differentiate(case, 3) == 0 for case in cases) else []


def _differentiate(tree: sp.Expr, order: int) -> sp.Expr:
    for _ in range(order):
        tree = tree.diff(TIME)
    return tree


def _coefficients(tree: sp.Expr) -> list[sp.Expr]:
    return [_differentiate(tree, order).xreplace({TIME: sp.Integer(0)}) / max(order, 1) for order in range(3)]


def _centre(tree: sp.Expr) -> list[sp.Expr]:
    """The root of a line, or the vertex of a parabola."""
    constant, linear, quadratic = _coefficients(tree)
    if not quadratic.is_zero:
        return [-linear / (2 * quadratic)]
    return [] if linear.is_zero else [-constant / linear]


def _find_crossings(tree: sp.Expr) -> list[sp.Expr]:
    constant, linear, quadratic = _coefficients(tree)
    if quadratic.is_zero:
        return _centre(tree)
    (vertex,) = _centre(tree)
    half_width = Power(-tree.xreplace({TIME: vertex}) / quadratic, sp.Rational(1, 2))
    # A coefficient that is a parameter may be given the value zero.
    may_be_a_line = not (linear.is_zero or vertex.is_Number or quadratic.is_Number) and vertex.has(quadratic)
    return [vertex - half_width, vertex + half_width, *([-constant / linear] if may_be_a_line else [])]
