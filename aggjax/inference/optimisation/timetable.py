"""From a point to the times at which its rates switch, and back."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp
from jaxtyping import Array, Float

from ...model.scope import Scope
from ...model.stages import Stage, find_switching
from ..density.unknowns import Unknown
from .objective import Objective, Points
from .scales import DECADE

Times = Float[np.ndarray, "points times"]

# Gauss-Newton steps, of at most a decade in a logarithm or logit, come back even from a bound.
_STEPS = 30
# Where a parameter sets several times and not all can be met, one that is to stay counts this little.
_STAYING_WEIGHT = 1e-2


class _Level(NamedTuple):
    """A stage, by the column of the one parameter that is its own, and the places of its times."""

    column: int
    starts: list[int]
    ends: list[int]


class Timetable:
    """`movable` are the places of the times that depend on inferred parameters, and `columns` those parameters'."""

    def __init__(self, objective: Objective) -> None:
        target = objective.target
        switching = find_switching(objective.target.equations)
        self.symbols = tuple(map(sp.Symbol, objective.shared))
        self.unknowns = [target.layout.unknowns[name] for name in objective.shared]
        self.fixed = target.cells.params
        self.clock = objective.clock
        known = {*self.symbols, *map(sp.Symbol, self.fixed)}
        self.trees = tuple(time for time in switching.times if time.free_symbols <= known)
        self.movable = [place for place, time in enumerate(self.trees) if time.has(*self.symbols)]
        self.columns = [i for i, symbol in enumerate(self.symbols) if any(time.has(symbol) for time in self.trees)]
        places = {self.trees[place]: place for place in self.movable}
        self.pairs = [[places[a], places[b]] for a, b in switching.pairs if a in places and b in places]
        self.sequences = [self._find_levels(stages) for stages in switching.sequences]

    def _find_levels(self, stages: tuple[Stage, ...]) -> list[_Level]:
        levels = []
        for stage in stages:
            others = [*(each.value for each in stages if each is not stage), *self.trees]
            own = stage.value.free_symbols.intersection(self.symbols).difference(*(x.free_symbols for x in others))
            if len(own) == 1 and set(stage.starts + stage.ends) <= set(self.trees):
                starts, ends = (list(map(self.trees.index, times)) for times in (stage.starts, stage.ends))
                levels.append(_Level(self.symbols.index(own.pop()), starts, ends))
        return levels

    def has_order(self, one: int, other: int) -> bool:
        return [one, other] in self.pairs or [other, one] in self.pairs

    def read(self, points: Points) -> Times:
        return np.array(_read(self.trees, self.symbols, self.unknowns, self.fixed, points), float)

    def move(self, points: Points, times: Times) -> Points:
        """The points with their switches at `times`, put in order. Each stage takes the level that was there before."""
        before = self.read(points)
        times = times.copy()
        for pair in self.pairs * len(self.movable):
            times[:, pair] = np.sort(times[:, pair], axis=1)
        moved = np.array(_place(self.trees, self.symbols, self.unknowns, self.fixed, points, times), float)
        for column in self.columns:
            if self.unknowns[column].is_proper:  # a time that the prior rules out becomes the nearest that it allows
                low, high = np.asarray(self.unknowns[column].quantiles)[[0, -1]]
                here = points[:, column]
                moved[:, column] = np.clip(moved[:, column], np.minimum(low, here), np.maximum(high, here))
        after = self.read(moved)

        def extent(level: _Level, times: Times) -> tuple[np.ndarray, np.ndarray]:
            return times[:, level.starts].max(axis=1, initial=self.clock.first), times[:, level.ends].min(
                axis=1, initial=self.clock.last
            )

        for levels in filter(None, self.sequences):
            values = np.stack([self.unknowns[each.column].transform(points[:, each.column]) for each in levels])
            starts, ends = np.stack([extent(each, before) for each in levels], axis=1)
            for level in levels:
                start, end = extent(level, after)
                overlaps = np.minimum(ends, end) - np.maximum(starts, start)
                inherited = values[overlaps.argmax(axis=0), np.arange(len(points))]
                positions = np.asarray(self.unknowns[level.column].transform.inv(jnp.asarray(inherited)))
                moved[:, level.column] = np.where(np.isfinite(positions), positions, points[:, level.column])
        return np.where(np.isfinite(moved), moved, points)


def _evaluate(
    trees: tuple[sp.Expr, ...], symbols: tuple[sp.Symbol, ...], unknowns: list[Unknown], fixed: dict, point: Array
) -> Float[Array, " times"]:
    values = {symbol: each.transform(x) for symbol, each, x in zip(symbols, unknowns, point, strict=True)}
    scope = Scope({sp.Symbol(name): jnp.mean(value) for name, value in fixed.items()} | values)
    return jnp.stack([scope(tree) for tree in trees])


@functools.partial(jax.jit, static_argnums=(0, 1))
def _read(
    trees: tuple[sp.Expr, ...], symbols: tuple[sp.Symbol, ...], unknowns: list[Unknown], fixed: dict, points: Array
) -> Float[Array, "points times"]:
    return jax.vmap(functools.partial(_evaluate, trees, symbols, unknowns, fixed))(points)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _place(
    trees: tuple[sp.Expr, ...],
    symbols: tuple[sp.Symbol, ...],
    unknowns: list[Unknown],
    fixed: dict,
    points: Array,
    times: Array,
) -> Float[Array, "points size"]:
    """By Gauss-Newton, since a time may be any expression, such as a start plus a duration."""
    evaluate = functools.partial(_evaluate, trees, symbols, unknowns, fixed)
    longest = np.array([np.inf if each.is_real else DECADE for each in unknowns])

    def one(start: Array, wanted: Array) -> Array:
        weights = jnp.where(jnp.isclose(evaluate(start), wanted, rtol=1e-12, atol=0), _STAYING_WEIGHT, 1.0)

        def step(_: Array, point: Array) -> Array:
            gradients = jnp.nan_to_num(weights[:, None] * jax.jacfwd(evaluate)(point))
            sizes = jnp.abs(gradients).max(axis=0)
            sizes = jnp.where(sizes > 0, sizes, jnp.inf)
            change = jnp.linalg.lstsq(gradients / sizes[None], jnp.nan_to_num(weights * (wanted - evaluate(point))))[0]
            return point + jnp.clip(change / sizes, -longest, longest)

        return jax.lax.fori_loop(0, _STEPS, step, start)

    return jax.vmap(one)(points, times)
