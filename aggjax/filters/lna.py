"""The Kalman filter on the linear noise approximation."""

import functools
from typing import Any, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..errors import ModelError, positive_number, whole_number
from ..model.binding import Params
from ..model.model import Model
from ..propagation.driver import Cells, Effort, over_cells
from ..propagation.state import Propagator
from .method import Method, Paths
from .scan import run_filter
from .sensitivities import forward_differentiable
from .smoother import gaussian_paths


class LNA(Method):
    """The linear noise approximation, with a Kalman filter that knows that readings are aggregated.

    - `restart`: expand about the filtered mean after each reading. Otherwise about one deterministic path.
    - `solver`: an adaptive diffrax solver to use for every model. By default, affine models are solved in closed
      form, and others by an explicit method that hands stiff cells to an implicit one.
    - `rtol`: the error allowed in one step, as a fraction of the state's standard deviation. `atol`: a floor on it,
      in the state's unit. A `solver` of your own measures against the values themselves, and gets `rtol / 100`.
    - `max_steps`: how many steps a solver may take between two window edges before the solve counts as failed.
    """

    restart: bool = eqx.field(static=True)
    _effort: Effort

    def __init__(
        self,
        restart: bool = True,
        solver: Any = None,
        rtol: float = 2e-4,
        atol: float = 1e-10,
        *,
        max_steps: int = 2048,
    ) -> None:
        if not isinstance(restart, bool):
            raise ModelError(f"restart must be True or False, not {restart!r}.")
        if solver is not None and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            raise ModelError(f"solver must be an adaptive diffrax solver, such as diffrax.Kvaerno5(), not {solver!r}.")
        steps = whole_number("max_steps", max_steps)
        rtol, atol = positive_number("rtol", rtol), positive_number("atol", atol)
        self.restart = restart
        self._effort = Effort(rtol, atol, float(steps), float(steps), solver, 0 if solver is None else steps)

    def _scores(self, model: Model, cells: Cells, exhaustive: Array | bool) -> Float[Array, " cells"]:
        return _differentiable_scores(cells.params, (self, model, cells._replace(params={}), exhaustive))

    def _paths(self, model: Model, cells: Cells, smooth: bool) -> Paths:
        return _paths(self, model, cells, smooth)

    def _rough(self, stiff: bool) -> Self:
        effort = self._effort
        return self._with(max(effort.rtol, 1e-2), min(effort.explicit_steps, 64.0), min(effort.stiff_steps, 128.0) * stiff)

    def _fine(self) -> Self:
        effort, floor = self._effort, 1e3 * float(jnp.finfo(jnp.result_type(float)).eps)
        return self._with(max(effort.rtol / 100, floor), 4 * effort.explicit_steps, 4 * effort.stiff_steps)

    def _with(self, *effort: float) -> Self:
        return eqx.tree_at(lambda m: (m._effort.rtol, m._effort.explicit_steps, m._effort.stiff_steps), self, effort)

    def _arguments(self) -> dict[str, Any]:
        effort = self._effort
        tolerances = {"rtol": effort.rtol, "atol": effort.atol, "max_steps": int(effort.explicit_steps)}
        return {"restart": self.restart, "solver": effort.solver, **tolerances}


@jax.jit
def _scores(params: Params, rest: tuple[LNA, Model, Cells, Array]) -> Float[Array, " cells"]:
    method, model, cells, exhaustive = rest

    def run(propagator: Propagator, block: Cells) -> tuple[Array, Array]:
        scores, _, gave_up = run_filter(model, propagator, block, restart=method.restart)
        return scores, gave_up & ~jnp.isfinite(scores)  # giving up after a cell's last reading does no harm

    return over_cells(run, model, cells._replace(params=params), method._effort, exhaustive)


_differentiable_scores = forward_differentiable(_scores)


@functools.partial(jax.jit, static_argnames="smooth")
def _paths(method: LNA, model: Model, cells: Cells, smooth: bool) -> Paths:
    run = functools.partial(gaussian_paths, model, restart=method.restart, smooth=smooth)
    return over_cells(run, model, cells, method._effort)
