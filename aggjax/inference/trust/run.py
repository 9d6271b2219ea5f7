"""All the checks of an optimum."""

import jax
from jaxtyping import PRNGKeyArray

from ...methods.gaussian.method import GaussianMethod
from ...methods.method import Method, word_concerns
from ...methods.stand_in import choose_stand_in
from ...propagation.negative_rates import describe_negative_rates, list_suspects
from ...randomness import branch
from .advice import check_bias
from .check import Check
from .delays import check_delays
from .estimate import Estimate
from .misfit import check_misfit
from .wall import check_stable_states, check_wall
from .whole import warn_of_peaks

_HARDLY_ANY = 2.0
_NOT_COUNTS = (
    "But no species ever reaches two molecules. If the amounts are concentrations, write rate equations instead: "
    "aj.SDE, or drift in a study file."
)


def check_optimum(estimate: Estimate, key: PRNGKeyArray) -> list[Check]:
    if not estimate.chosen.size:
        return []
    bias, simulated = check_bias(estimate, branch(key, "checks"))
    checks = [
        *bias,
        *check_misfit(estimate, simulated),
        check_wall(estimate),
        *check_stable_states(estimate),
        *check_delays(estimate),
    ]
    first = next((check for check in checks if check.passed is False), None)
    if first and estimate.equations.kinetics.is_network and (estimate.filtered.mean < _HARDLY_ANY).all():
        checks[checks.index(first)] = first._replace(message=f"{first.message} {_NOT_COUNTS}")
    return checks


def list_method_concerns(estimate: Estimate) -> list[str]:
    return _list_negative_rates(estimate) + _list_own_concerns(estimate)


def _list_negative_rates(estimate: Estimate) -> list[str]:
    setting = estimate.equations, estimate.cells.params, estimate.cells.schedule
    if not estimate.chosen.size or not list_suspects(*setting):
        return []
    return describe_negative_rates(*setting, estimate.filtered.mean, is_noisy=True)


def _list_own_concerns(estimate: Estimate) -> list[str]:
    """The method's own doubts, such as a truncation or an iteration that does not settle."""
    method = estimate.problem.method
    only_bends = type(method).list_concerns is GaussianMethod.list_concerns
    has_none = type(method).list_concerns is Method.list_concerns
    if has_none or (only_bends and estimate.equations.has_linear_signals) or not estimate.chosen.size:
        return []
    is_slow = choose_stand_in(method, estimate.equations) is not method
    paths = estimate.filtered if is_slow or only_bends else estimate.run_filter(estimate.cells.series, smooth=True)
    cells = [estimate.problem.data.cells[index] for index in estimate.chosen]
    return word_concerns(method.list_concerns(jax.device_get(paths.diagnostics or {})), cells) + warn_of_peaks(estimate)
