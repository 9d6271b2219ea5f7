"""Surrogate transitions (Liu 2001, section 9.4.3): a move on the surrogate, which one true value accepts or refuses.

The move is reversible for the surrogate, so the true posterior is invariant however poor the surrogate is.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .kernels import Density, Outcome, Point

Move = Callable[[PRNGKeyArray, Point, Density], tuple[Point, Outcome]]

# So often, a random walk on the true density follows. It leads into places that the surrogate rates too low, and out.
_WALKS_EVERY = 25
# True gradients take over if a chain accepts less than this in its first spells, or next to nothing in any one.
_LEAST_ACCEPTANCE = 0.5
_STUCK = 0.05
_SPELL = 50  # iterations


def is_too_poor(acceptances: Float[np.ndarray, "chains iterations"]) -> bool:
    """Once that holds, it holds for any longer run too. A chain sticks where the surrogate is far too low."""
    if acceptances.shape[1] < 2 * _SPELL:
        return False
    spells = np.lib.stride_tricks.sliding_window_view(acceptances, _SPELL, axis=1).mean(axis=2)
    return bool((spells < _STUCK).any() or (acceptances[:, : 2 * _SPELL].mean(axis=1) < _LEAST_ACCEPTANCE).any())


def repeat_move(move: Move, times: Array) -> Move:
    """A reversible move stays so when it is repeated. The true value that follows is then put to better use."""

    def repeated(key: PRNGKeyArray, point: Point, density: Density) -> tuple[Point, Outcome]:
        def add(index: Array, carry: tuple[Point, Outcome]) -> tuple[Point, Outcome]:
            point, outcome = move(jax.random.fold_in(key, index), carry[0], density)
            return point, carry[1].add(outcome)

        nothing = Outcome(*(jnp.zeros((), kind) for kind in (float, bool, int, int, float, int, float)))
        point, total = lax.fori_loop(0, times, add, (point, nothing))
        return point, total._replace(acceptance_rate=total.acceptance_rate / times)

    return repeated


def step_on_surrogate(
    move: Move,
    key: PRNGKeyArray,
    point: Point,
    densities: tuple[Density, Density],
    heat: Array,
    iteration: Array,
) -> tuple[Point, Outcome]:
    """A sampler's `move`, from a `point` with its true density. `densities` are the surrogate's and the true one.

    While the `heat` is above 1, the chain only roams on the surrogate.
    """
    move_key, key = jax.random.split(key)

    def tempered(position: Array) -> Array:
        return densities[0](position) / heat

    here = Point(point.position, *jax.value_and_grad(tempered)(point.position))
    moved, outcome = move(move_key, here, tempered)

    def correct(index: Array, carry: tuple[Point, Outcome]) -> tuple[Point, Outcome]:
        """The first is of that move, and a second of a walk. Both share one compiled likelihood."""
        point, outcome = carry
        step_key, size_key, accept_key = jax.random.split(jax.random.fold_in(key, index), 3)
        size = 2.38 / len(point.position) ** 0.5 * jnp.exp(jax.random.normal(size_key) / 2)
        walked = point.position + size * jax.random.normal(step_key, point.position.shape)
        position = jnp.where(index == 0, moved.position, walked)
        density = densities[1](position)
        log_ratio = density - point.logdensity - jnp.where(index == 0, moved.logdensity - here.logdensity, 0.0)
        chance = jnp.where(jnp.isnan(log_ratio), 0.0, jnp.exp(jnp.minimum(log_ratio, 0)))
        is_taken = jax.random.uniform(accept_key) < chance
        failures = outcome.failed_solves + ((index == 0) & ~jnp.isfinite(density))
        acceptance = jnp.where(index == 0, chance, outcome.surrogate_acceptance)
        point = point._replace(
            position=jnp.where(is_taken, position, point.position),
            logdensity=jnp.where(is_taken, density, point.logdensity),
        )
        return point, outcome._replace(failed_solves=failures, surrogate_acceptance=acceptance)

    start = point._replace(position=jnp.where(heat > 1, moved.position, point.position))
    corrections = jnp.where(heat > 1, 0, 1 + (iteration % _WALKS_EVERY == 0))
    outcome = outcome._replace(surrogate_acceptance=jnp.zeros(()))
    point, outcome = lax.fori_loop(0, corrections, correct, (start, outcome))
    # The move's kinetic energy, with the true potential of the state that was kept.
    return point, outcome._replace(energy=outcome.energy + moved.logdensity - point.logdensity)
