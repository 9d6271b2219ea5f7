"""What a jump does to a distribution on a lattice: a sum over every value of its random terms."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import sympy as sp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from ...errors import ModelError
from ...model.equations import Equations
from ...model.jumps import Draw, Jump
from ...propagation.jumps import Due, choose
from ...propagation.state import Context
from .lattice import Lattice, find_conservation_laws, list_known_amounts

_MOST_TERMS = 2e8  # states times outcomes
_OTHERS = "Use method=aj.LNA() or aj.Particle(...)."


class Stage(NamedTuple):
    """Outcomes that share no random term and no species with the others, and so can be taken on their own."""

    outcomes: tuple[tuple[int, sp.Expr], ...]
    draws: tuple[Draw, ...]
    rounded: tuple[int, ...]  # the species whose outcomes may lie between two counts, and are shared between them
    ranges: tuple[int, ...]  # how many values each draw can take, and then each rounding


def list_symbols(jump: Jump, trees: Sequence[sp.Expr]) -> set[sp.Symbol]:
    """Those that the trees depend on, through their random terms too."""
    found = set[sp.Symbol]().union(*(tree.free_symbols for tree in trees))
    for each in reversed(jump.draws):
        found.update(*(tree.free_symbols for tree in each.arguments if each.symbol in found))
    return found


def plan_stages(equations: Equations, jump: Jump, lattice: Lattice, counted: Sequence[int]) -> list[Stage]:
    """For the outcomes that set the `counted` species, which are the lattice's."""
    symbols = list(map(sp.Symbol, equations.species))
    outcomes = [each for each in jump.outcomes if each[0] in counted]
    drawn = {each.symbol for each in jump.draws}
    links = drawn | {symbols[place] for place, _ in outcomes}
    tied = {symbols[place] for place in np.flatnonzero(equations.kinetics.find_tied())}
    groups: list[tuple[set[sp.Symbol], list[Any]]] = []
    for place, tree in outcomes:
        touched = (list_symbols(jump, [tree]) & links) | {symbols[place]} | (tied if symbols[place] in tied else set())
        joined = [each for each in groups if each[0] & touched]
        groups = [each for each in groups if each not in joined]
        groups.append((touched.union(*(x for x, _ in joined)), [*(y for _, x in joined for y in x), (place, tree)]))
    most = dict(zip((symbols[place] for place in counted), lattice.states.max(axis=1).tolist(), strict=True))
    stages = []
    for touched, own in groups:
        draws = tuple(each for each in jump.draws if each.symbol in touched)
        whole = (*most, *drawn)
        rounded = tuple(i for i, x in own if not (x.is_polynomial(*whole) and sp.Poly(x, *whole).domain.is_ZZ))
        reach = 1 + max(most[each] for each in (list_symbols(jump, [x for _, x in own]) | touched) & most.keys())
        stages.append(Stage(tuple(own), draws, rounded, (*[reach] * len(draws), *[2] * len(rounded))))
    return stages


def check_jumps(equations: Equations, lattice: Lattice, counted: Sequence[int]) -> None:
    symbols = sp.Matrix([sp.Symbol(equations.species[place]) for place in counted])
    known = tuple(list_known_amounts(equations)[place] for place in counted)
    laws, totals = find_conservation_laws(equations.network.stoichiometry[list(counted)], known, np.zeros(len(counted)))
    conserved = (
        sp.Matrix(laws).applyfunc(sp.nsimplify) * symbols - sp.Matrix(totals).applyfunc(sp.nsimplify)
        if len(laws)
        else []
    )
    for jump in equations.jumps:
        after = {sp.Symbol(equations.species[place]): tree for place, tree in jump.outcomes}
        if any(
            sp.expand(law.xreplace(after).xreplace(sp.solve(conserved, list(symbols), dict=True)[0])) != 0
            for law in conserved
        ):
            raise ModelError(
                f"{jump.text!r} changes a total that the reactions conserve, which a lattice cannot. {_OTHERS}"
            )
        for stage in plan_stages(equations, jump, lattice, counted):
            if any(each.kind == "fraction" for each in stage.draws):
                raise ModelError(f"{jump.text!r} draws a fraction for a species on the lattice. {_OTHERS}")
            if math.prod(stage.ranges) * lattice.states.shape[1] > _MOST_TERMS:
                raise ModelError(f"{jump.text!r} has too many outcomes on this lattice. Tighten the bounds. {_OTHERS}")


def move_mass(
    context: Context,
    due: Due,
    lattice: Lattice,
    counted: Sequence[int],
    values: Float[Array, "... states lanes"],
    sign: int,
) -> Float[Array, "... states lanes"]:
    """`context` is spread. With a `sign` of -1, the transpose. What leaves the lattice is lost."""
    stages = plan_stages(context.equations, due.jump, lattice, counted)[::sign]
    take = functools.partial(_take_stage, context, due, lattice, counted, sign)
    return lax.cond(
        due.where.any(), lambda: choose(due.where, functools.reduce(take, stages, values), values), lambda: values
    )


def _take_stage(
    context: Context, due: Due, lattice: Lattice, counted: Sequence[int], sign: int, values: Array, stage: Stage
) -> Array:
    sizes = lattice.states.max(axis=1) + 1
    strides = np.cumprod([1, *sizes[:-1]])
    own_keys = strides @ lattice.states
    order = np.argsort(own_keys)
    counts = dict(zip(counted, jnp.asarray(lattice.states, float)[..., None], strict=True))
    x = [counts.get(place, 0.0) for place in range(len(context.equations.species))]
    zeros = jnp.zeros(values.shape[-2:])
    lanes = np.arange(values.shape[-1])[None]

    def add(moved: Array, choice: Array) -> tuple[Array, None]:
        scope = due.scope(context, x, {each.symbol: k for each, k in zip(stage.draws, choice, strict=False)})
        probability = zeros + 1
        for each, k in zip(stage.draws, choice, strict=False):
            probability *= _find_probability(each.kind, k, *(scope(tree) + zeros for tree in each.arguments))
        ups = dict(zip(stage.rounded, choice[len(stage.draws) :], strict=True))
        keys = own_keys[:, None] + zeros.astype(int)
        for place, tree in stage.outcomes:
            count = scope(tree) + zeros
            if place in ups:
                below = jnp.floor(count + 1e-9)
                probability *= jnp.where(ups[place] > 0, count - below, 1 - (count - below))
                count = below + ups[place]
            row = counted.index(place)
            probability = jnp.where((count < 0) | (count >= sizes[row]), 0.0, probability)
            keys += strides[row] * (jnp.clip(count, 0, sizes[row]) - x[place]).astype(int)
        found = jnp.minimum(jnp.searchsorted(own_keys[order], keys), len(order) - 1)
        probability = jnp.where(jnp.asarray(own_keys[order])[found] == keys, probability, 0.0)
        probability = jnp.broadcast_to(probability, values.shape)
        index = jnp.asarray(order)[found]
        if sign > 0:
            return moved.at[..., index, lanes].add(probability * values), None
        return moved + probability * values[..., index, lanes], None

    choices = jnp.array(list(itertools.product(*map(range, stage.ranges))), float)
    return lax.scan(add, jnp.zeros_like(values), choices)[0]


def _find_probability(kind: str, k: Array, first: Array, second: Any = None) -> Array:
    """NaN where the term is impossible. The edges are avoided, where logarithms have no derivative."""
    if kind == "poisson":
        mean = jnp.where(first < 0, jnp.nan, first + 1e-30)
        return jnp.exp(k * jnp.log(mean) - mean - gammaln(k + 1))
    chance = jnp.where((second < 0) | (second > 1), jnp.nan, 1e-14 + (1 - 2e-14) * second)
    trials = jnp.maximum(jnp.round(first), k)
    ways = gammaln(trials + 1) - gammaln(k + 1) - gammaln(trials - k + 1)
    return jnp.where(k < first + 0.5, jnp.exp(ways + k * jnp.log(chance) + (trials - k) * jnp.log1p(-chance)), 0.0)
