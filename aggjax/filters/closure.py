"""The filter on second-order moment closures."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..errors import ModelError, listed
from ..model.closures import CLOSURES, is_polynomial
from ..model.model import Model
from ..propagation.driver import Cells
from .gaussian import ATOL, MAX_STEPS, RTOL, GaussianMethod, checked_effort
from .method import Paths
from .scan import Engine, Filter


class MomentClosure(GaussianMethod):
    """Like the restarting `LNA`, but the covariance acts on the mean, which matters for nonlinear rates at low counts.

    `closure` gives the higher moments as those of a `"normal"` or `"lognormal"` distribution. The normal closure is
    exact for polynomial rates and of second order for others; the log-normal one needs a network with polynomial
    rates. For first-order networks both equal the `LNA`. The other arguments are those of `LNA`.
    """

    closure: str = eqx.field(static=True)

    def __init__(
        self,
        closure: str = "normal",
        *,
        solver: Any = None,
        rtol: float = RTOL,
        atol: float = ATOL,
        max_steps: int = MAX_STEPS,
        backend: str = "auto",
    ) -> None:
        if closure not in CLOSURES:
            raise ModelError(f"closure must be one of {listed(CLOSURES)}, not {closure!r}.")
        self.closure = closure
        self._effort = checked_effort(solver, rtol, atol, max_steps, backend)

    def _filter(self, model: Model) -> Filter:
        return Filter(closure=self.closure)

    def _check(self, model: Model) -> None:
        super()._check(model)
        if not model.dynamics._is_typed:
            raise ModelError(
                "MomentClosure is derived from the model's text. For a model from a function, use aj.LNA()."
            )
        trees = [tree for law in (*model._flow_laws, model._snapshots) for tree in law.trees]
        if self.closure == "lognormal" and not (
            model.dynamics._counts and all(is_polynomial(x, model.species) for x in trees)
        ):
            raise ModelError(
                "The log-normal closure needs a network whose rates and signals are polynomials. Use closure='normal'."
            )

    def _block_paths(
        self, model: Model, smooth: bool, engine: Engine, cells: Cells
    ) -> tuple[Paths, Bool[Array, " cells"]]:
        paths, gave_up = super()._block_paths(model, smooth, engine, cells)
        # A closure can imply a noise that is not positive, and the smoother then subtracts too much.
        cov = jnp.moveaxis(paths.cov, -1, 1)
        values, vectors = jnp.linalg.eigh(jnp.nan_to_num(cov))
        cov -= (vectors * jnp.minimum(values, 0)[..., None, :]) @ vectors.mT
        return paths._replace(cov=jnp.moveaxis(cov, 1, -1)), gave_up

    def _arguments(self) -> dict[str, Any]:
        return {"closure": self.closure, **super()._arguments()}
