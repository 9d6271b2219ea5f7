"""Many L-BFGS runs side by side (Liu and Nocedal 1989).

optax gives the directions. The line search is ours and runs outside compiled code, so that a finished run costs
nothing and the likelihood is not compiled a second time.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...compiling import brief_jit, quick_jit
from ...progress import show_count
from .objective import Losses, Members, Points

# Takes points and the runs that they belong to.
Evaluate = Callable[[Points, Members], tuple[Losses, Points]]
# Takes the evaluations so far and each run's loss, and says which runs may go on.
Referee = Callable[[int, Losses], np.ndarray]

_MEMORY = 12
_RUNS_PER_CALL = 32
_BRIEF_ENTRIES = 512  # in all runs' points, up to which optimised code saves less time than it takes to compile
_MOST_BACKTRACKS = 8
# The usual constants of Wolfe's conditions (Nocedal and Wright 2006, section 3.1), which are not tuned.
_ARMIJO = 1e-4
_WOLFE = 0.9
_STEP_FACTORS = (0.1, 0.5, 3.0)  # the least and the most by which a step shrinks, and by which it grows


def _remember(memory: Any, points: Array, gradients: Array, moved: Array, forget: Array) -> tuple[Any, Array]:
    import optax

    transformation = optax.scale_by_lbfgs(_MEMORY)

    def one(old: Any, point: Array, gradient: Array, moved: Array, forget: Array) -> tuple[Any, Array]:
        state = jax.tree.map(lambda a, b: jnp.where(forget, a, b), transformation.init(point), old)
        direction, new = transformation.update(gradient, state, point)
        return jax.tree.map(lambda a, b: jnp.where(moved, a, b), new, old), -direction

    return jax.vmap(one)(memory, points, gradients, moved, forget)


_remember_few = brief_jit(_remember)
_remember_many = quick_jit(_remember)


class _Directions:
    """Runs are padded to a few sizes, so that few versions are compiled."""

    def __init__(self, runs: int, size: int) -> None:
        import optax

        self.padding = (0, _RUNS_PER_CALL * 4 ** int(np.ceil(np.log2(-(-runs // _RUNS_PER_CALL)) / 2)) - runs)
        shapes = jax.eval_shape(optax.scale_by_lbfgs(_MEMORY).init, np.zeros(size))
        self.remember = _remember_few if (runs + self.padding[1]) * size <= _BRIEF_ENTRIES else _remember_many
        self.memory = jax.tree.map(lambda leaf: np.zeros((runs + self.padding[1], *leaf.shape), leaf.dtype), shapes)

    def __call__(self, *arrays: np.ndarray) -> Points:
        padded = (np.concatenate([each, np.zeros((self.padding[1], *each.shape[1:]), each.dtype)]) for each in arrays)
        self.memory, directions = self.remember(self.memory, *padded)
        return np.asarray(directions, float)[: len(arrays[0])]


@np.errstate(all="ignore")
def minimise(
    evaluate: Evaluate, starts: Points, *, budget: int, tolerance: float, reach: float, referee: Referee | None = None
) -> tuple[Points, Losses]:
    """Each run ends once its loss stops falling by `tolerance`, or after `budget` evaluations.

    The first try in a new direction moves no coordinate by more than `reach`.
    """
    points = np.array(starts, float)
    runs = len(starts)
    losses, gradients = evaluate(points, np.arange(runs))
    directions = _Directions(*points.shape)
    active = np.isfinite(losses)
    turning, forget, is_steepest = np.ones((3, runs), bool)
    direction = np.zeros_like(points)
    line_gradients = gradients.copy()
    line_losses = np.full(runs, np.inf)
    step = np.ones(runs)
    backtracks, quiet = np.zeros((2, runs), int)
    for spent in range(budget):
        if referee:
            active &= referee(spent, losses)
        if (turning := turning & active).any():
            forget |= turning & ~(np.vecdot(gradients - line_gradients, direction) > 0)  # it must curve upwards
            direction[turning] = directions(points, gradients, turning, forget)[turning]
            is_quiet = (line_losses - losses < tolerance) & ~(-np.vecdot(gradients, direction) > tolerance)
            quiet[turning] = ((quiet + 1) * is_quiet)[turning]
            line_gradients[turning] = gradients[turning]
            line_losses[turning] = losses[turning]
            step[turning] = np.minimum(1, reach / np.abs(direction).max(axis=1))[turning]
            backtracks[turning] = 0
            is_steepest[turning] = forget[turning]
            forget[turning] = False
            active &= (quiet < 2) & np.isfinite(direction).all(axis=1) & direction.any(axis=1)
        show_count(runs - int(active.sum()), runs, "descents")
        if not active.any():
            break
        trials = points + step[:, None] * direction
        trial_losses = losses.copy()
        trial_gradients = gradients.copy()
        trial_losses[active], trial_gradients[active] = evaluate(trials[active], np.flatnonzero(active))
        expected = step * np.vecdot(gradients, direction)
        better = active & (trial_losses < losses) & (trial_losses <= losses + _ARMIJO * expected)
        parabola = np.nan_to_num(-expected / (2 * (trial_losses - losses - expected)), nan=0.0)
        points[better] = trials[better]
        losses[better] = trial_losses[better]
        gradients[better] = trial_gradients[better]
        is_steep = np.vecdot(gradients, direction) < _WOLFE * np.vecdot(line_gradients, direction)
        extend = better & is_steep & (backtracks == 0)
        backtracks += active & ~better
        has_moved = losses < line_losses
        stalled = active & ~has_moved & ((backtracks >= _MOST_BACKTRACKS) | ~(-expected > tolerance / 10))
        active &= ~(stalled & ((quiet > 0) | is_steepest))  # to forget again would repeat the same line
        quiet[stalled] = 1
        forget[stalled] = True
        turning = (has_moved & ~extend) | stalled
        step *= np.where(extend, _STEP_FACTORS[2], np.clip(parabola, *_STEP_FACTORS[:2]))
    show_count(runs, runs, "descents")
    return points, losses
