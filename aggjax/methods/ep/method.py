"""Expectation propagation for diffusions.

EP is due to Minka (2001), and its form in continuous time to Cseke, Schnoerr, Opper and
Sanguinetti.
"""

from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import numpy as np

from ...errors import ModelError, check_positive, check_whole
from ...model.equations import Equations
from ...model.memory import DELAY_STATES, approximate_memory
from ...modules import replace_fields
from ...propagation.driver import Cells
from ..gaussian.filter import Filter
from ..gaussian.method import ATOL, MAX_STEPS, RTOL, GaussianMethod, check_effort
from ..gaussian.smoother import keep
from ..method import Method, Precision
from .loss_terms import split_losses
from .sites import update_by_assumed_density, update_sites
from .sweeps import Sweeps

_FINE_ACCURACY = 1000  # differences of gradients magnify what the sweeps leave unsettled


class EP(GaussianMethod):
    """Expectation propagation on the normal moment closure, for non-Gaussian noise and for constraints.

    - `iterations`: the most sweeps after the first. With 0 it is assumed-density filtering and its
      smoother. `filter` always is the former, since later sweeps look ahead.
    - `damping`: the share of each update that is taken. It is lowered where the sweeps oscillate.
    - `tolerance`: it has converged when no site's mean or sd moves by more than this many sd.

    The log-likelihood is EP's estimate of the evidence. `diagnostics` has `iterations`, `change`
    and `converged`. The other arguments are those of `LNA`.
    """

    iterations: Any
    damping: Any
    tolerance: Any
    _is_single_pass: bool = eqx.field(static=True)  # no iterations, which then compiles a simpler program

    def __init__(
        self,
        iterations: int = 100,
        damping: float = 0.7,
        tolerance: float = 1e-4,
        *,
        solver: Any = None,
        rtol: float = RTOL,
        atol: float = ATOL,
        max_steps: int = MAX_STEPS,
        delay_states: int = DELAY_STATES,
    ) -> None:
        self.iterations = check_whole("iterations", iterations, least=0)
        self._is_single_pass = not self.iterations
        self.damping = check_positive("damping", damping)
        self.tolerance = check_positive("tolerance", tolerance)
        if self.damping > 1:
            raise ModelError(f"damping is the share of an update that is taken, so at most 1, not {damping}.")
        self.effort = check_effort(solver, rtol, atol, max_steps, delay_states=delay_states)

    def check(self, equations: Equations) -> None:
        equations = approximate_memory(equations, self.effort.delay_states)
        split_losses(equations.losses.trees, equations.species)

    def make_filter(self, equations: Equations) -> Sweeps:
        closure = "normal" if equations.kinetics.is_typed else None
        maths = Filter(closure=closure, update=update_sites, record=keep, with_transitions=True)
        is_single = self._is_single_pass and not equations.losses.trees
        single_pass = Filter(closure=closure, update=update_by_assumed_density) if is_single else None
        return Sweeps(maths, self.iterations, self.damping, self.tolerance, single_pass)

    def list_concerns(self, diagnostics: Mapping[str, np.ndarray]) -> list[tuple[np.ndarray, str]]:
        text = (
            f"EP did not converge: its last sweep still moved a site by {np.max(diagnostics['change']):.2g} "
            "sd. Raise iterations, or lower damping."
        )
        return [(diagnostics["change"] > self.tolerance, text)]

    @classmethod
    def offer_replacement(cls, method: Method, failure: str, equations: Equations, cells: Cells) -> str | None:
        is_of_the_restart = failure == "bias" and equations.kinetics.is_affine and getattr(method, "restart", True)
        if equations.has_gaussian_noise or is_of_the_restart or method.list_counted_species(equations):
            return None
        return None if isinstance(method, cls) else "EP(iterations=0), which uses the noise's whole density"

    def retune(self, precision: Precision) -> Self:
        if precision == "fine":
            return replace_fields(super().retune(precision), tolerance=self.tolerance / _FINE_ACCURACY)
        return replace_fields(super().retune(precision), iterations=0, _is_single_pass=True)
