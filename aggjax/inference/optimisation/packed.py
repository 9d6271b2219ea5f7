"""The optimum of many weights: one descent from their start, with no search."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ...errors import ModelError
from ...progress import show_count
from ..density.packed import PackedDensity
from .lbfgs import minimise
from .objective import Losses, Members, Points
from .optimizers import follow_optax
from .scales import NEGLIGIBLE

_STEPS = 2000
# A network can always gain a little. It has arrived when so many steps gain less than so many log units.
_PATIENCE = 100
_LEAST_GAIN = 0.1


@jax.jit
def _evaluate(target: PackedDensity, vector: Array, jacobian: Array) -> tuple[tuple[Array, Array], Array]:
    return jax.value_and_grad(target.evaluate, has_aux=True)(vector, jacobian)


class PackedLoss:
    """Minus the log density, called as an `Objective` is. It counts its points, and those that fail."""

    batch_size = 1

    def __init__(self, target: PackedDensity, jacobian: float) -> None:
        self.target = target
        self.jacobian = float(jacobian)
        self.points = 0
        self.failures = 0

    def __call__(self, points: Points, members: Members | None = None) -> tuple[Losses, Points]:
        found = self.target.run_in_parallel(lambda point: _evaluate(self.target, point, self.jacobian), points)
        losses = -np.array([density for (density, _), _ in found], float)
        gradients = -np.array([gradient for _, gradient in found], float)
        is_usable = np.isfinite(losses) & np.isfinite(gradients).all(axis=1)
        self.points += len(points)
        self.failures += int((~is_usable).sum())
        return np.where(is_usable, losses, np.inf), np.where(is_usable[:, None], gradients, 0.0)


class Descent(NamedTuple):
    vector: Float[np.ndarray, " size"]
    log_likelihood: float
    has_arrived: bool  # before its steps ran out


def descend_packed(loss: PackedLoss, optimizer: Any = None, steps: int | None = None) -> Descent:
    """By an optax optimiser, or else by L-BFGS."""
    target = loss.target
    start = target.start[None]
    steps = steps or _STEPS
    if optimizer == "nelder-mead":
        raise ModelError(f"Nelder-Mead cannot take {start.size:,} parameters. Use an optax optimiser, or leave it out.")
    if np.isinf(loss(start)[0]).all():
        raise ModelError(
            "The likelihood is -inf where the weights and the other parameters begin, and no search is made with so "
            "many. Give starts at which the rates are positive and of about the right size."
        )
    if optimizer is None or optimizer == "lbfgs":
        records = [np.inf] * _PATIENCE

        def goes_on(spent: int, losses: Losses) -> np.ndarray:
            records.append(losses[0])
            show_count(spent, steps, "steps")
            return losses < records[-1 - _PATIENCE] - _LEAST_GAIN

        best, _ = minimise(loss, start, budget=steps, tolerance=NEGLIGIBLE / 200, reach=0.5, referee=goes_on)
        has_arrived = len(records) < _PATIENCE + steps
    else:
        best, has_arrived = follow_optax(
            loss, lambda x: -target.log_density(x, loss.jacobian), start, optimizer, steps, _PATIENCE, _LEAST_GAIN
        )
    (density, priors), _ = _evaluate(target, best[0], loss.jacobian)
    return Descent(best[0], float(density - priors), has_arrived)
