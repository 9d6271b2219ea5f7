"""The filter on second-order moment closures.

The normal closure is due to Whittle (1957). With log-normal noise, the update is that of Huang and
others (2016).
"""

from typing import Any

import equinox as eqx

from ..errors import ModelError, quote
from ..model.closures import CLOSURES, is_polynomial
from ..model.equations import Equations
from ..model.memory import DELAY_STATES
from ..propagation.driver import Cells
from .gaussian.filter import Filter
from .gaussian.method import ATOL, MAX_STEPS, RTOL, GaussianMethod, check_effort
from .method import Method


class MomentClosure(GaussianMethod):
    """Like the restarting `LNA`, but the covariance acts on the mean, which matters for nonlinear rates at low counts.

    `closure` gives the higher moments as those of a `"normal"` or `"lognormal"` distribution. The
    normal closure is exact for polynomial rates and of second order for others; the log-normal one
    needs a network with polynomial rates. For first-order networks both equal the `LNA`. The other
    arguments are those of `LNA`.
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
        delay_states: int = DELAY_STATES,
    ) -> None:
        if closure not in CLOSURES:
            raise ModelError(f"closure must be one of {quote(CLOSURES)}, not {closure!r}.")
        self.closure = closure
        self.effort = check_effort(solver, rtol, atol, max_steps, backend, delay_states)

    def make_filter(self, equations: Equations) -> Filter:
        return Filter(closure=self.closure)

    @classmethod
    def offer_replacement(cls, method: Method, failure: str, equations: Equations, cells: Cells) -> str | None:
        is_apt = equations.kinetics.is_typed and not equations.kinetics.is_affine and equations.has_gaussian_noise
        if failure == "bias" and is_apt and getattr(method, "restart", False):
            return "MomentClosure(), which lets fluctuations act on the mean"
        return None

    def check(self, equations: Equations) -> None:
        super().check(equations)
        if not equations.kinetics.is_typed:
            raise ModelError(
                "MomentClosure is derived from the model's text. For a model from a function, use aj.LNA()."
            )
        if self.closure == "lognormal" and equations.has_memory:
            raise ModelError("The log-normal closure takes no delay and nothing fluctuating. Use closure='normal'.")
        trees = [tree for law in (*equations.flow_laws, equations.snapshots) for tree in law.trees]
        if self.closure == "lognormal" and not (
            equations.kinetics.is_network and all(is_polynomial(x, equations.species) for x in trees)
        ):
            raise ModelError(
                "The log-normal closure needs a network whose rates and signals are polynomials. Use closure='normal'."
            )
