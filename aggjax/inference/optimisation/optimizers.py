"""Optimisers that users choose in place of L-BFGS."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...errors import ModelError
from ...progress import show_count
from .lbfgs import Evaluate
from .objective import Joint, Losses, Members, Objective, Points
from .scales import measure_scales

_OPTAX_STEPS = 5000
_PATIENCE = 300
_LONGEST_PAUSE = 50
# For each parameter. The simplex begins near the optimum, and ends far inside a standard error.
_SIMPLEX_STEPS = 500
_SIMPLEX_OPTIONS = {"xatol": 1e-5, "fatol": 1e-7, "adaptive": True}


def check_optimizer(optimizer: Any) -> None:
    is_optax = callable(getattr(optimizer, "init", None)) and callable(getattr(optimizer, "update", None))
    if not (optimizer is None or is_optax or (isinstance(optimizer, str) and optimizer in ("lbfgs", "nelder-mead"))):
        raise ModelError(
            "optimizer must be None, 'lbfgs', 'nelder-mead' or one from optax, such as optax.adam(0.01), "
            f"not {optimizer!r}."
        )


def _measure(objective: Objective, starts: Points) -> Points:
    """These optimisers step alike along every coordinate, so they work in units of each one's scale."""
    return measure_scales(objective, starts, np.arange(len(starts))) @ objective.axes


def run_nelder_mead(objective: Objective, starts: Points) -> Points:
    from scipy.optimize import minimize

    scales = _measure(objective, starts)

    def one(member: int, start: np.ndarray) -> np.ndarray:
        def loss(point: np.ndarray) -> float:
            return objective(scales[member] * point[None], np.array([member]))[0][0]

        if not np.isfinite(loss(start)):
            return start
        simplex = np.vstack([start, start + 0.05 * np.eye(len(start))])
        options = {"initial_simplex": simplex, "maxfev": _SIMPLEX_STEPS * len(start), **_SIMPLEX_OPTIONS}
        return minimize(loss, start, method="Nelder-Mead", options=options).x

    return scales * np.stack([one(member, start) for member, start in enumerate(starts / scales)])


def run_optax(objective: Objective, starts: Points, optimizer: Any, steps: int | None = None) -> Points:
    scales = _measure(objective, starts)

    def evaluate(points: Points, members: Members) -> tuple[Losses, Points]:
        losses, gradients = objective(scales * points, members)
        return losses, scales * gradients

    def loss_for_line_search(point: jax.Array) -> jax.Array:
        if not isinstance(objective, Joint):
            raise ModelError(
                "An optax optimiser with a line search of its own cannot be used with pooled=False or a Population. "
                "Leave optimizer out to get L-BFGS."
            )
        return -objective.target.log_density(scales[0] * point, objective.jacobian)

    limits = steps or _OPTAX_STEPS, _PATIENCE, 1e-7
    return scales * follow_optax(evaluate, loss_for_line_search, starts / scales, optimizer, *limits)[0]


def follow_optax(
    evaluate: Evaluate,
    loss_for_line_search: Any,
    starts: Points,
    optimizer: Any,
    steps: int,
    patience: int,
    gain: float,
) -> tuple[Points, bool]:
    """The best point that each member visits, and whether it came to `patience` steps in which none had that `gain`."""
    import optax

    transformation = optax.with_extra_args_support(optimizer)
    members = np.arange(len(starts))

    def step(point: jax.Array, state: Any, loss: jax.Array, gradient: jax.Array) -> tuple[jax.Array, Any]:
        try:
            change, state = transformation.update(
                gradient, state, point, value=loss, grad=gradient, value_fn=loss_for_line_search
            )
        except ModelError:
            raise
        except (AttributeError, TypeError, ValueError) as error:
            raise ModelError(
                f"This optax optimiser needs more than a vector, its loss and its gradient ({error}). Choose another, "
                "or write your own loop on aj.Target."
            ) from error
        return point + change, state

    def step_all(*arguments: Any) -> Any:
        if len(starts) > 1:
            return jax.vmap(step)(*arguments)
        return jax.tree.map(lambda leaf: leaf[None], step(*jax.tree.map(lambda leaf: leaf[0], arguments)))

    advance = jax.jit(step_all)
    points = starts
    best = starts.copy()
    lowest = np.full(len(starts), np.inf)
    record = lowest  # at the last gain
    idle = still = 0
    state = jax.vmap(transformation.init)(jnp.asarray(starts))
    for index in range(steps):
        show_count(index, steps, "steps")
        losses, gradients = evaluate(points, members)
        # The first steps of most optimisers throw a good start away, so they are not held to it.
        idle = 0 if index < patience or (losses < record - gain).any() else idle + 1
        best[losses < lowest] = points[losses < lowest]
        lowest = np.minimum(lowest, losses)
        record = record if idle else lowest
        moved, state = advance(points, state, losses, gradients)
        moved = np.asarray(moved, float)
        # A schedule may begin at zero, and some optimisers move only every few steps.
        still = still + 1 if np.abs(moved - points).max() < 1e-9 else 0
        if idle > patience or still > _LONGEST_PAUSE or not np.isfinite(moved).any():
            return best, bool(np.isfinite(moved).any())
        points = moved
    return best, False
