"""The Kalman filter on the linear noise approximation.

The filter for integrated readings is that of Folia and Rattray (2018). The restart follows
Fearnhead, Giagos and Sherlock (2014).
"""

from typing import Any

import equinox as eqx

from ..errors import ModelError
from ..model.equations import Equations
from ..model.memory import DELAY_STATES
from ..propagation.driver import Cells
from .gaussian.filter import Filter
from .gaussian.method import ATOL, MAX_STEPS, RTOL, GaussianMethod, check_effort
from .method import Method


class LNA(GaussianMethod):
    """The linear noise approximation, with a Kalman filter that knows that readings are aggregated.

    - `restart`: expand about the filtered mean after each reading. Otherwise about one
      deterministic path.
    - `solver`: an adaptive diffrax solver to use for every model. By default, affine models are
      solved in closed form, and others by an explicit method, or an implicit one where they are
      stiff.
    - `rtol`: the error allowed in one step, as a fraction of the state's standard deviation.
      `atol`: a floor on it, in the state's unit. A `solver` of your own measures against the values
      themselves, and gets `rtol / 100`.
    - `max_steps`: how many steps a solver may take between two window edges before the solve counts
      as failed.
    - `backend`: `"native"` is code generated for this model and CPU, and refuses what it cannot do.
      `"diffrax"` runs on any device. `"auto"` is the former wherever it can run.
    - `delay_states`: how many hidden states stand for each fixed delay. A lag of more than a period
      needs more.
    """

    restart: bool = eqx.field(static=True)

    def __init__(
        self,
        restart: bool = True,
        solver: Any = None,
        rtol: float = RTOL,
        atol: float = ATOL,
        *,
        max_steps: int = MAX_STEPS,
        backend: str = "auto",
        delay_states: int = DELAY_STATES,
    ) -> None:
        if not isinstance(restart, bool):
            raise ModelError(f"restart must be True or False, not {restart!r}.")
        self.restart = restart
        self.effort = check_effort(solver, rtol, atol, max_steps, backend, delay_states)

    def make_filter(self, equations: Equations) -> Filter:
        return Filter(restart=self.restart)

    @classmethod
    def offer_replacement(cls, method: Method, failure: str, equations: Equations, cells: Cells) -> str | None:
        restarts = getattr(method, "restart", True)
        if failure == "bias" and equations.kinetics.is_affine and restarts:
            return "LNA(restart=False), whose means and covariances are exact for this model"
        if not equations.kinetics.is_affine and not restarts:
            return "LNA(), which follows each cell away from the mean path"
        return None


DEFAULT_METHOD = LNA()
