"""All the checks of a model at its optimum, in an order in which each cause is removed before the next is sought."""

from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ...data.arrays import spread_over
from ...errors import ModelError
from ...findings.record import KINDS, Finding, excuse, judge
from ...methods.method import Request
from ...methods.stand_in import choose_stand_in
from ...model.binding import bind
from ...propagation.negative_rates import describe_negative_rates, list_suspects
from ...randomness import as_key, branch
from ...simulation.simulate import choose_simulator, simulate_cells
from ...simulation.walker import Limits
from ..density.density import TargetDensity
from ..density.problem import Problem
from ..optimisation.objective import is_costly
from ..uncertainty.estimate import MOST_CHECKED, Estimate, arrange_cells
from ..uncertainty.information import measure_fisher
from ..uncertainty.replicates import Replicates, count_fewest_molecules, is_gaussian, simulate_replicates
from .cells import check_cells
from .method import check_bias, check_gaussian_start_and_delays, check_own_doubts
from .optimum import check_feasibility
from .outliers import check_readings
from .residuals import (
    Residuals,
    check_channels,
    check_correlation,
    check_independence,
    check_spread,
    gather_residuals,
    standardise,
)

Check = bool | Literal["quick"]


def read_check(check: Any) -> Check:
    if type(check).__name__ != "bool" and not (isinstance(check, str) and check == "quick"):  # NumPy's bool too
        raise ModelError(f"check must be true or false, without quotation marks, or 'quick', not {check!r}.")
    return check


def rehearse_checks(problem: Problem, target: TargetDensity, check: Check) -> None:
    """Compile the programs that the checks of a slow likelihood will need, which is most of their time."""
    method = problem.method
    equations = bind(problem.model, problem.data)[0]
    is_slow = choose_stand_in(method, equations) is not method or is_costly(target)
    if not is_slow or method.is_random or problem.data.setup.shards:
        return
    values = target.constrain_parameters(np.zeros(target.layout.size))
    # Impossible parameters end every solve and simulation at once.
    cells = arrange_cells(problem, jax.tree.map(lambda value: np.full_like(value, np.nan), values))
    if check is True and not method.is_exact:
        limits = Limits(0.0, 0.0, False)  # type: ignore[arg-type]
        simulator = choose_simulator(equations, None)
        simulate_cells(
            equations, problem.data, cells.params, np.zeros(1, int), simulator, as_key(0), limits, quiet=True
        )
    method.find_paths(equations, cells.take(spread_over(cells.count, MOST_CHECKED)), Request(False), as_key(0))


def check_model(estimate: Estimate, key: PRNGKeyArray, check: Check) -> list[Finding]:
    """The method's own doubts are heard even with no `check`."""
    method = estimate.problem.method
    if not estimate.chosen.size:
        return []
    doubts = check_own_doubts(estimate)
    if list_suspects(*(setting := (estimate.equations, estimate.cells.params, estimate.cells.schedule))):
        doubts += describe_negative_rates(*setting, estimate.filtered.mean, is_noisy=True)
    if not check:
        return doubts
    reason = "exact" if method.is_exact else "quick" if check == "quick" else ""
    if not method.is_exact and not method.list_counted_species(estimate.equations) and is_gaussian(estimate):
        reason = "constraints" if estimate.problem.data.constraints else "gaussian"
    simulated = reason or simulate_replicates(estimate, branch(key, "checks"))
    replicates = None if isinstance(simulated, str) else simulated
    fisher = None if method.is_random else measure_fisher(estimate)
    residuals = gather_residuals(estimate, replicates, reason == "gaussian")
    misfits = _check_misfit(estimate, residuals, replicates, fisher, doubts)
    findings = [
        *check_bias(estimate, simulated, fisher),
        *misfits,
        check_feasibility(estimate.problem, estimate.optimum),
        *check_gaussian_start_and_delays(estimate),
    ]
    if simulated in ("too_long", "faulty", "unsolved") and not method.list_counted_species(estimate.equations):
        fewest = count_fewest_molecules(estimate)
        findings.append(judge("unmeasured_bias", fewest < KINDS["unmeasured_bias"].limit, fewest))
    # Whoever counts a reaction's firings means molecules, however few.
    may_be_concentrations = estimate.equations.kinetics.is_network and not estimate.equations.firings.trees
    if may_be_concentrations and any(finding.has_failed for finding in misfits):
        most = np.max(estimate.filtered.mean)
        findings.append(judge("concentrations", most < KINDS["concentrations"].limit, most))
    return findings


def _check_misfit(
    estimate: Estimate, residuals: Residuals, replicates: Replicates | None, fisher: Any, doubts: list[Finding]
) -> list[Finding]:
    """With the method's `doubts`, since a bad reading can cause those too."""
    if not np.isfinite(residuals.real).any():
        return doubts
    outliers = check_readings(estimate, residuals)
    if outliers.findings[0].has_failed:
        residuals = residuals._replace(real=standardise(estimate, outliers.series))
    shared = outliers.findings[1:] or check_independence(residuals, estimate.equations.is_stationary)
    whole_cells = check_cells(estimate, residuals, outliers.series, fisher, replicates)
    patterns = _check_patterns(estimate, residuals)
    # A pattern that goes with each time's mean, or each cell's, is only theirs.
    for causes, axis in ((shared, 2), (whole_cells, 0)):
        if any(cause.has_failed for cause in causes):
            counts = np.maximum(np.isfinite(residuals.real).sum(axis=axis, keepdims=True), 1)
            centred = residuals.real - np.nansum(residuals.real, axis=axis, keepdims=True) / counts
            left = _check_patterns(
                estimate,
                residuals._replace(real=centred, fitted_share=min(residuals.fitted_share + np.mean(1 / counts), 0.5)),
            )
            patterns = [x if y.has_failed else excuse(x, causes[0].code) for x, y in zip(patterns, left, strict=True)]
    findings = [*shared, *whole_cells, *patterns, *doubts]
    return [outliers.findings[0], *(excuse(x, "worst_reading") if outliers.is_influential else x for x in findings)]


def _check_patterns(estimate: Estimate, residuals: Residuals) -> list[Finding]:
    return [
        check_spread(residuals),
        check_correlation(residuals),
        *check_channels(residuals, is_conditional=estimate.filtered.earlier_channels is not None),
    ]
