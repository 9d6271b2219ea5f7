"""Maximum likelihood and MAP estimates."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array

from ..compiling import brief_jit, run_meanwhile
from ..data.data import Data
from ..data.labels import find_levels
from ..errors import ModelError, check_whole
from ..findings.record import judge
from ..io.files import PathLike
from ..methods.lna import DEFAULT_METHOD
from ..methods.method import Method
from ..model.binding import Params
from ..model.model import Model
from ..model.oversights import warn_of_oversights
from ..progress import begin_stage, show_progress
from ..randomness import Seed, as_key, make_generator
from ..tracers import refuse_tracing
from ..workers import spare_cores
from .density.density import TargetDensity
from .density.packed import PackedDensity
from .density.problem import Problem
from .diagnostics.optimum import Identifiability, check_optimum, examine
from .diagnostics.run import Check, check_model, read_check, rehearse_checks
from .optimisation.locate import find_start, resume_at
from .optimisation.objective import Objective, Points
from .optimisation.optimizers import check_optimizer, run_nelder_mead, run_optax
from .optimisation.optimum import Optimum, assess, polish
from .optimisation.packed import PackedLoss, descend_packed
from .results.derived import Quantities, propagate_errors
from .results.result import Result, conclude, describe_findings, require_problem
from .results.storage import save_result
from .results.tables import describe_table, tabulate_summary
from .uncertainty.covariance import CovarianceFactor, estimate_sandwich, factor_covariance
from .uncertainty.estimate import Estimate
from .uncertainty.information import smooth_over_kinks
from .uncertainty.profile import Profile, compute_profile

if TYPE_CHECKING:
    import pandas as pd

Values = dict[str, Any]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """The result of `fit`. Values are floats, or `(cells,)` arrays for what differs between cells.

    - `params`: every parameter, the fixed ones too. It can be passed on to any verb. A grouped one is there by cell,
      and by level as in `d[control]`. One that a function takes whole is a module or a `Shared`.
    - `standard_errors`: of the inferred ones. NaN on a bound, and infinite along a flat direction. A vector's are
      there by entry, as in `w[0]`, and under its own name as an array.
    - `log_likelihood`: without the priors. With a `Population`, the cells' own values are integrated out.
    - `converged`: whether one more Newton step would gain next to nothing. By cell, like the above, if not pooled.
    - `failed_solves`: how many of the points tried had a likelihood of -inf. A wide search always meets some.
    - `warnings`: the text of each `InferenceWarning` that was raised.
    - `model`, `data`, `priors`, `method`: what was fitted.
    """

    params: Values
    standard_errors: Values
    log_likelihood: Any
    converged: Any
    failed_solves: int
    _covariance_factor: CovarianceFactor | None = None  # a file of version 1 has none
    _robust_over: str | None = None  # what the errors take as independent, if they are a sandwich's

    def __post_init__(self) -> None:
        object.__setattr__(self, "standard_errors", self.problem.wholes.index(self.standard_errors))

    def summary(self) -> "pd.DataFrame":
        """The estimate and standard error of each inferred parameter."""
        values = list_estimates(self)
        estimates = {name: values[name] for name in self.standard_errors}
        return tabulate_summary(
            {"estimate": estimates, "standard_error": self.standard_errors}, self.problem.data.cells
        )

    def derive(self, **expressions: str) -> "pd.DataFrame":
        """The estimate and standard error of each expression, as in `fold="d[drug]/d[control]"`, by the delta method.

        An expression may use the names in `summary()`, fixed parameters, numeric labels, the model's shorthands and
        the expressions before it. If it uses a parameter that differs between groups or cells, it has a row for each.
        """
        return propagate_errors(
            Quantities(self.problem, expressions),
            list_estimates(self),
            self.standard_errors,
            find_covariance_factor(self),
        )

    def profile(self, name: str, *, level: float = 0.95, cell: str | int | None = None) -> Profile:
        """The profile likelihood of `name`, with its interval. One cell's own value is `"A[a]"`, or has `cell=`."""
        base, _, tag = str(name).removesuffix("]").partition("[")
        if cell is None and name not in self.standard_errors and base in self.standard_errors and tag:
            name = base
            cell = tag
        return compute_profile(require_problem(self), list_estimates(self), name, level, cell)

    def robust(self, by: str | None = None) -> "Fit":
        """The same fit with sandwich standard errors, which hold even where cells differ or readings are not Gaussian.

        They take the cells as independent, or the levels of the label `by`, such as dishes. Ten or more are wanted.
        None is smaller than before, and that of a value which rests on one cell or level alone is NaN.
        """
        problem = require_problem(self)
        clusters = find_clusters(problem, by)
        estimate = Estimate(problem, _assess_again(self), is_whole=True)
        root, is_alone = estimate_sandwich(estimate, clusters)
        factor = factor_covariance(estimate.optimum, root)
        marks = self.standard_errors | dict.fromkeys(np.array(estimate.layout.shared)[is_alone].tolist(), np.nan)
        errors = _measure_errors(factor, marks)
        over = f"{clusters.max() + 1} {'cells' if by is None else f'levels of {by!r}'}"
        return dataclasses.replace(self, standard_errors=errors, _covariance_factor=factor, _robust_over=over)

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, which `aj.load` opens."""
        outcome = {"log_likelihood": self.log_likelihood, "converged": self.converged}
        groups = {"estimates": list_estimates(self), "standard_errors": self.standard_errors, "fit_stats": outcome}
        details = {
            "failed_solves": self.failed_solves,
            "robust_over": self._robust_over,
            "loadings": self._covariance_factor and jax.tree.map(np.ndarray.tolist, self._covariance_factor),
        }
        save_result(path, "fit", self.problem, describe_findings(self) | details, groups)

    def __repr__(self) -> str:
        state = "converged" if np.all(self.converged) else "not converged"
        title = f"Fit: log-likelihood {np.nansum(self.log_likelihood):.3f}, {state}"
        title += f"; {self.failed_solves} failed solve(s) on the way{describe_errors(self)}"
        return describe_table(title, self.summary(), self.warnings)


def list_estimates(fit: Fit) -> Values:
    """Its `params`, with the entries of vectors and modules one by one."""
    return fit.problem.wholes.scatter(fit.params)


def find_covariance_factor(fit: Fit) -> CovarianceFactor:
    if fit.problem.wholes.is_packed:
        return {name: np.zeros((*np.shape(error), 0)) for name, error in fit.standard_errors.items()}
    return fit._covariance_factor or factor_covariance(_assess_again(fit))


def describe_errors(fit: Fit) -> str:
    return f". The standard errors are robust, over {fit._robust_over}." if fit._robust_over else ""


def _assess_again(fit: Fit) -> Optimum:
    objective, points = resume_at(require_problem(fit), list_estimates(fit))
    return smooth_over_kinks(fit.problem, assess(objective, points, assess(objective, points).curvature))


def find_clusters(problem: Problem, by: str | None) -> np.ndarray:
    """Which of the independent units each cell is in, for robust errors."""
    layout = problem.build_target().layout
    if not layout.shared or layout.cells != len(problem.data):
        raise ModelError("Robust errors need a parameter that cells share, with pooled=True and all cells on one host.")
    clusters = np.arange(layout.cells) if by is None else find_levels(problem.data.labels, by, problem.data.cells)[1]
    if not clusters.any():
        raise ModelError(f"Robust errors need several {'cells' if by is None else f'levels of {by!r}'}, not one.")
    return clusters


def restore_fit(problem: Problem, details: Mapping[str, Any], groups: Mapping[str, Values]) -> Fit:
    values, errors, outcome = (_to_plain(groups[title]) for title in ("estimates", "standard_errors", "fit_stats"))
    factor = {name: np.array(each) for name, each in (details.get("loadings") or {}).items()}
    outcome |= {
        "failed_solves": details["failed_solves"],
        "_covariance_factor": factor or None,
        "_robust_over": details.get("robust_over"),
    }
    return Fit(problem, tuple(details["warnings"]), problem.wholes.gather(values), errors, **outcome)


@spare_cores
def fit(
    model: Model,
    data: Data,
    params: Mapping[str, Any],
    *,
    method: Method = DEFAULT_METHOD,
    optimizer: Any = None,
    pooled: bool = True,
    seed: Seed = 0,
    search: bool = True,
    check: Check = True,
    progress: bool | None = None,
    steps: int | None = None,
) -> Fit:
    """Maximise the likelihood times the priors, on the parameters' natural scale.

    `params` gives each parameter a number, a NumPyro prior, a `Free`, a `ByGroup`, a `PerCell` or a `Population`.
    A wide search, which `seed` fixes, finds where to start. `optimizer` takes over from there: L-BFGS by default,
    `"nelder-mead"`, or any optax optimiser. With `pooled=False` every cell is fitted on its own.

    `search=False` begins at each `Free`'s start or prior's median alone, for when those are known to be close.
    `check=False` skips the checks of the method's bias and the model's fit, which `.checks` lists.
    `check="quick"` makes those that need no simulation.
    `progress` says whether to show the stage, and a bar where there is a count. By default it does so in a terminal.

    A model `from_function` also takes a module or a `Shared`, a `Free` of one, or a prior with an event shape. With
    over 48 such entries to infer, `optimizer` runs from their start, and a warning says that there is no search, no
    check and no standard error. `steps` is the most that it then takes (2,000), or that one from optax does (5,000).
    """
    refuse_tracing("fit", model, data, params)
    steps = None if steps is None else check_whole("steps", steps)
    check_optimizer(optimizer)
    check = read_check(check)
    problem = Problem.of(model, data, params, method, pooled, seed)
    key = as_key(seed)
    target = problem.build_target()
    if method.is_random:
        raise ModelError(
            f"{type(method).__name__}'s likelihood is too noisy to maximise. Fit with method=aj.LNA(), or "
            "use sample(sampler='mh')."
        )
    slips = warn_of_oversights(problem.model, problem.data)
    if isinstance(target, PackedDensity):
        with show_progress(progress, "Descending"):
            return _fit_packed(problem, target, optimizer, steps, slips)
    with show_progress(progress, "Searching"), run_meanwhile(lambda: rehearse_checks(problem, target, check)):
        objective, points, rivals = find_start(problem, target, False, make_generator(key) if search else None)
        begin_stage("Refining the optimum")
        optimum = smooth_over_kinks(problem, _refine(objective, points, optimizer, steps))
        begin_stage("Checking")
        verdict = examine(optimum)
        findings = check_optimum(problem, optimum, verdict, rivals)
        result = _build_fit(problem, optimum, verdict)
        findings += check_model(Estimate(problem, optimum), key, check)
    return conclude(result, slips, findings)


def _fit_packed(problem: Problem, target: PackedDensity, optimizer: Any, steps: int | None, slips: Any) -> Fit:
    if target.layout.populations:
        raise ModelError(
            "A fit integrates a Population out by the curvature, which is not measured with so many weights. Use "
            "aj.PerCell or aj.ByGroup with a prior, or aj.sample."
        )
    loss = PackedLoss(target, 0.0)
    descent = descend_packed(loss, optimizer, steps)
    values = jax.device_get(target.constrain(descent.vector))
    wholes = {each.name: each.unflatten(values.pop(each.name)) for each in problem.wholes.templates}
    errors = {name: np.nan * values[name] for name in target.layout.inferred}
    errors = _to_plain(errors) | dict.fromkeys(problem.wholes.entries, np.nan)
    estimates = _to_plain(values) | problem.wholes.known | wholes
    result = Fit(problem, (), estimates, errors, descent.log_likelihood, descent.has_arrived, loss.failures)
    facts = {"is_fit": True, "is_unfinished": not descent.has_arrived}
    return conclude(result, slips, [judge("many_parameters", True, len(problem.wholes.entries), **facts)])  # type: ignore[arg-type]


def _refine(objective: Objective, points: Points, optimizer: Any, steps: int | None) -> Optimum:
    if optimizer is None or optimizer == "lbfgs":
        return polish(objective, points)
    if isinstance(optimizer, str):
        points = run_nelder_mead(objective, points)
    else:
        points = run_optax(objective, points, optimizer, steps)
    return assess(objective, points, assess(objective, points).curvature)


@brief_jit
def _to_natural_scale(target: TargetDensity, vector: Array) -> tuple[Params, Array]:
    """The values, and each cell's share of the users' priors."""
    priors: Any = sum(target.log_priors(target.layout.spread(vector), 0.0, populations=False).values())
    return target.constrain(vector), priors


def _measure_errors(factor: CovarianceFactor, marks: Values) -> Values:
    """A mark that is NaN or infinite stands in place of its error."""
    errors = {name: np.linalg.norm(factor[name], axis=-1) for name in marks}
    return _to_plain({name: np.where(np.isfinite(marks[name]), x, marks[name]) for name, x in errors.items()})


def _build_fit(problem: Problem, optimum: Optimum, verdict: Identifiability) -> Fit:
    objective = optimum.objective
    layout = objective.target.layout
    usable = np.isfinite(optimum.losses)
    vector = objective.vector(np.where(usable[:, None], optimum.points, np.nan))
    values, priors = jax.device_get(_to_natural_scale(objective.target, vector))
    factor = factor_covariance(optimum)
    marks = np.where(verdict.on_bound | ~usable[:, None], np.nan, np.where(verdict.endless, np.inf, 0.0)).T.ravel()
    marked = layout.split(np.pad(marks, (0, layout.size - len(marks))), np)
    integral = np.log(2 * np.pi / layout.data_precision).sum() / 2  # the rest of Laplace's term for populations' levels
    likelihoods = np.where(usable, integral - optimum.losses - (priors.sum() if problem.pooled else priors), -np.inf)
    names = [name for name in values if name in problem.params or name not in objective.target.equations.parameters]
    estimates = problem.wholes.gather(
        _to_plain({name: values[name] for name in dict.fromkeys([*problem.params, *names])})
    )
    likelihood, converged = (x[0].item() if problem.pooled else x for x in (likelihoods, optimum.converged))
    return Fit(
        problem, (), estimates, _measure_errors(factor, marked), likelihood, converged, objective.tally.failures, factor
    )


def _to_plain(values: Values) -> Values:
    return {name: np.array(value) if np.ndim(value) else value.item() for name, value in values.items()}
