"""What a jump does to simulated cells."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from ..data.events import DIVISION
from ..model.noise.poisson import draw_poisson
from ..model.rounding import NEGLIGIBLE_AMOUNT
from ..propagation.jumps import Due, hand_down, place_outcomes
from ..propagation.state import Context
from ..randomness import branch
from .walker import Fault, Limits, Walker


def jump_walker(context: Context, dues: Iterable[Due], walker: Walker, key: PRNGKeyArray, limits: Limits) -> Walker:
    kin = context.segment.kin
    for index, due in enumerate(dues):
        own_key = jax.random.fold_in(branch(key, "jumps"), index)
        due = due._replace(where=due.where & (walker.fault == 0))
        if kin is None or due.jump.name != DIVISION:
            walker, (x,) = _draw_states(context, due, 1, walker, own_key, limits)
            walker = walker._replace(x=x)
            continue
        due = due._replace(jump=due.jump.for_sisters(context.equations.species))
        walker, states = _draw_states(context, due, 2, walker, own_key, limits)
        own, structure = jax.tree.flatten((walker.x, walker.past))
        daughters = [[x, *own[1:]] for x in states]  # each takes her mother's memory
        leaves = zip(own, *daughters, *map(jax.tree.leaves, walker.waiting), strict=True)
        handed = [hand_down(kin, due.where, mine, (first, second), rest) for mine, first, second, *rest in leaves]
        (x, past), *waiting = (jax.tree.unflatten(structure, each) for each in zip(*handed, strict=True))
        walker = walker._replace(x=x, past=past, waiting=tuple(waiting))
    return walker


def _draw_states(
    context: Context, due: Due, cells: int, walker: Walker, key: PRNGKeyArray, limits: Limits
) -> tuple[Walker, list[Array]]:
    """The walker with any fault, and the state of each of the `cells` that the jump makes."""
    count = len(context.equations.species)
    is_count = context.equations.kinetics.find_counts()

    def draw() -> list[Array]:
        drawn: dict[Any, Array] = {}
        keys = iter(jax.random.split(key, len(due.jump.draws) + len(due.jump.outcomes)))
        for symbol, kind, trees in due.jump.draws:
            arguments = (due.scope(context, walker.x, drawn)(tree) + jnp.zeros_like(walker.t) for tree in trees)
            drawn[symbol] = _draw_term(next(keys), kind, bool(is_count.any()), *arguments)
        scope = due.scope(context, walker.x, drawn)
        outcomes: list[dict[int, Array]] = [{} for _ in range(cells)]
        for target, tree in due.jump.outcomes:
            value = scope(tree) + jnp.zeros_like(walker.t)
            cell, place = divmod(target, count)
            # Between two whole numbers it takes either, so that its mean is kept.
            whole = jnp.floor(value + jnp.clip(jax.random.uniform(next(keys), value.shape), 1e-6, 1 - 1e-6))
            outcomes[cell][place] = jnp.where(limits.is_whole & is_count[place], whole, value)
        return [place_outcomes(due.where, walker.x, own) for own in outcomes]

    states = lax.cond(due.where.any(), draw, lambda: [walker.x] * cells)
    for x in states:
        is_negative = (is_count[:, None] & (x[:count] < -NEGLIGIBLE_AMOUNT)).any(axis=0)
        walker = walker.flag(due.where & (is_negative | ~jnp.isfinite(x).all(axis=0)), Fault.BAD_JUMP)
    return walker, states


def _draw_term(key: PRNGKeyArray, kind: str, are_counts: bool, first: Array, second: Any = None) -> Array:
    """NaN where it is impossible. An SDE's variables are no counts, so their terms are Gaussian."""
    if kind == "fraction":
        size = first * (1 - first) / second**2 - 1
        alpha, beta = (jnp.where(size < jnp.inf, share * size, 1.0) for share in (first, 1 - first))
        drawn = jnp.where((size > 0) & (second > 0), jax.random.beta(key, alpha, beta), jnp.nan)
        return jnp.where(second == 0, first, drawn)
    is_possible = first >= 0 if kind == "poisson" else (second >= 0) & (second <= 1)
    if not are_counts:
        mean, variance = (first, first) if kind == "poisson" else (first * second, first * second * (1 - second))
        value = mean + jnp.sqrt(jnp.maximum(variance, 0)) * jax.random.normal(key, first.shape)
    elif kind == "poisson":
        value = draw_poisson(key, jnp.where(is_possible, first, 0.0))
    else:
        trials = jnp.floor(jnp.nan_to_num(first) + NEGLIGIBLE_AMOUNT)
        value = jax.random.binomial(key, trials, jnp.where(is_possible, second, 0.0)) + (first - trials) * second
    return jnp.where(is_possible, value, jnp.nan)
