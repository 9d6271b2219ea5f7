"""Maximum likelihood and MAP estimates."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array

from ..compiling import quick_jit
from ..data.data import Data
from ..errors import ModelError, check_flag, warn
from ..io.files import PathLike
from ..methods.lna import DEFAULT_METHOD
from ..methods.method import Method
from ..model.binding import Params
from ..model.model import Model
from ..model.oversights import warn_of_oversights
from ..randomness import Seed, as_key, make_generator
from .density.density import TargetDensity
from .density.problem import Problem
from .optimisation.concerns import list_concerns
from .optimisation.identifiability import Verdict, examine
from .optimisation.locate import find_start, resume_at
from .optimisation.optimizers import check_optimizer, run_nelder_mead, run_optax
from .optimisation.optimum import RESOLVED, Optimum, assess, polish
from .optimisation.profile import Profile, compute_profile
from .results.derived import Loadings, Quantities, propagate_errors
from .results.result import Result, describe_verdict, require_problem
from .results.storage import save_result
from .results.tables import describe_table, tabulate_summary
from .trust.check import list_failures
from .trust.estimate import Estimate
from .trust.run import check_optimum, list_method_concerns

if TYPE_CHECKING:
    import pandas as pd

Values = dict[str, Any]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """The result of `fit`. Values are floats, or `(cells,)` arrays for what differs between cells.

    - `params`: every parameter, the fixed ones too. It can be passed on to any verb. A grouped one is there by cell,
      and by level as in `d[control]`.
    - `standard_errors`: of the inferred ones. NaN on a bound, and infinite along a flat direction.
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
    _loadings: Loadings | None = None  # a file of version 1 has none

    def summary(self) -> "pd.DataFrame":
        """The estimate and standard error of each inferred parameter."""
        estimates = {name: self.params[name] for name in self.standard_errors}
        return tabulate_summary({"estimate": estimates, "standard_error": self.standard_errors}, self.data.cells)

    def derive(self, **expressions: str) -> "pd.DataFrame":
        """The estimate and standard error of each expression, as in `fold="d[drug]/d[control]"`, by the delta method.

        An expression may use the names in `summary()`, fixed parameters, numeric labels, the model's shorthands and
        the expressions before it. If it uses a parameter that differs between groups or cells, it has a row for each.
        """
        return propagate_errors(
            Quantities(self.problem, expressions), self.params, self.standard_errors, find_loadings(self)
        )

    def profile(self, name: str, *, level: float = 0.95, cell: str | int | None = None) -> Profile:
        """The profile likelihood of `name`, with its interval. One cell's own value is `"A[a]"`, or has `cell=`."""
        base, _, tag = str(name).removesuffix("]").partition("[")
        if cell is None and name not in self.standard_errors and base in self.standard_errors and tag:
            name, cell = base, tag
        return compute_profile(require_problem(self), self.params, name, level, cell)

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, which `aj.load` opens."""
        outcome = {"log_likelihood": self.log_likelihood, "converged": self.converged}
        groups = {"estimates": self.params, "standard_errors": self.standard_errors, "fit_stats": outcome}
        details = {
            "failed_solves": self.failed_solves,
            "loadings": self._loadings and jax.tree.map(np.ndarray.tolist, self._loadings),
        }
        save_result(path, "fit", self.problem, describe_verdict(self) | details, groups)

    def __repr__(self) -> str:
        state = "converged" if np.all(self.converged) else "not converged"
        title = f"Fit: log-likelihood {np.nansum(self.log_likelihood):.3f}, {state}"
        return describe_table(
            f"{title}; {self.failed_solves} failed solve(s) on the way", self.summary(), self.warnings
        )


def find_loadings(fit: Fit) -> Loadings:
    return fit._loadings or _measure_loadings(assess(*resume_at(require_problem(fit), fit.params)))


def restore_fit(problem: Problem, details: Mapping[str, Any], groups: Mapping[str, Values]) -> Fit:
    values, errors, outcome = (_to_plain(groups[title]) for title in ("estimates", "standard_errors", "fit_stats"))
    loadings = {name: np.array(each) for name, each in (details.get("loadings") or {}).items()}
    outcome |= {"failed_solves": details["failed_solves"], "_loadings": loadings or None}
    return Fit(problem, tuple(details["warnings"]), values, errors, **outcome)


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
    check: bool = True,
) -> Fit:
    """Maximise the likelihood times the priors, on the parameters' natural scale.

    `params` gives each parameter a number, a NumPyro prior, a `Free`, a `ByGroup`, a `PerCell` or a `Population`.
    A wide search, which `seed` fixes, finds where to start. `optimizer` takes over from there: L-BFGS by default,
    `"nelder-mead"`, or any optax optimiser. With `pooled=False` every cell is fitted on its own.

    `search=False` begins at each `Free`'s start or prior's median alone, for when those are known to be close.
    `check=False` skips the checks of the method's bias and the model's fit, which `.checks` lists.
    """
    check_optimizer(optimizer)
    check = check_flag("check", check)
    problem = Problem.of(model, data, params, method, pooled, seed)
    key = as_key(seed)
    target = problem.build_target()
    if method.is_random:
        raise ModelError(
            f"{type(method).__name__}'s likelihood is too noisy to maximise. Fit with method=aj.LNA(), or "
            "use sample(sampler='mh')."
        )
    slips = warn_of_oversights(model, data)
    objective, points, rivals = find_start(problem, target, False, make_generator(key) if search else None)
    if optimizer is None or optimizer == "lbfgs":
        optimum = polish(objective, points)
    else:
        is_optax = not isinstance(optimizer, str)
        points = run_optax(objective, points, optimizer) if is_optax else run_nelder_mead(objective, points)
        optimum = assess(objective, points, assess(objective, points).curvature)
    verdict = examine(optimum, rivals)
    concerns = list_concerns(optimum, verdict, data.cells, problem.pooled, is_fit=True)
    estimate = Estimate(problem, optimum)
    concerns += list_method_concerns(estimate)
    result = _build_fit(problem, optimum, verdict)
    checks = check_optimum(estimate, key) if check else []
    concerns += list_failures(checks)
    for concern in concerns:
        warn(concern)
    return dataclasses.replace(result, warnings=(*slips, *concerns), _checks=tuple(checks))


@quick_jit
def _to_natural_scale(target: TargetDensity, vector: Array) -> tuple[Params, Array]:
    """The values, and each cell's share of the users' priors."""
    return target.constrain(vector), target.score_priors(target.layout.split(vector), 0.0, populations=False)


@quick_jit
def _push_to_natural_scale(target: TargetDensity, vector: Array, columns: Array) -> Params:
    slopes = jax.vmap(lambda column: jax.jvp(target.constrain, (vector,), (column,))[1], 1, -1)(columns)
    return {name: slopes[name] for name in target.layout.inferred}


def _measure_loadings(optimum: Optimum) -> Loadings:
    objective, root = optimum.objective, optimum.joint_curvature.invert(RESOLVED)
    _, cells, local, shared = root.follow.shape
    top = np.pad(root.shared, ((0, 0), (0, 0), (0, local)))
    rest = np.concatenate([root.follow @ root.shared[:, None], root.local], axis=3).swapaxes(1, 2)
    columns = np.concatenate([top, rest.reshape(len(top), local * cells, shared + local)], axis=1)
    columns = columns.swapaxes(0, 1).reshape(-1, shared + local)
    return jax.device_get(_push_to_natural_scale(objective.target, objective.vector(optimum.points), columns))


def _build_fit(problem: Problem, optimum: Optimum, verdict: Verdict) -> Fit:
    objective, layout = optimum.objective, optimum.objective.target.layout
    usable = np.isfinite(optimum.losses)
    vector = objective.vector(np.where(usable[:, None], optimum.points, np.nan))
    values, priors = jax.device_get(_to_natural_scale(objective.target, vector))
    loadings = _measure_loadings(optimum)
    # Zero where an error can be believed.
    marks = np.where(verdict.on_bound | ~usable[:, None], np.nan, np.where(verdict.endless, np.inf, 0.0)).T.ravel()
    marked = jax.device_get(layout.split(np.pad(marks, (0, layout.size - len(marks)))))
    errors = {name: np.where(x == 0, np.linalg.norm(loadings[name], axis=-1), x) for name, x in marked.items()}
    integral = (
        np.log(2 * np.pi / layout.sharpness).sum() / 2
    )  # what is left of Laplace's term for a population's levels
    likelihoods = np.where(usable, integral - optimum.losses - (priors.sum() if problem.pooled else priors), -np.inf)
    outcome: Values = {"log_likelihood": likelihoods, "converged": optimum.converged}
    names = [name for name in values if name in problem.params or name not in objective.target.equations.parameters]
    estimates = _to_plain({name: values[name] for name in dict.fromkeys([*problem.params, *names])})
    standard_errors = _to_plain({name: errors[name] for name in layout.inferred})
    outcome = _to_plain({name: value[0] if problem.pooled else value for name, value in outcome.items()})
    outcome |= {"failed_solves": objective.tally.failures, "_loadings": loadings}
    return Fit(problem, (), estimates, standard_errors, **outcome)


def _to_plain(values: Values) -> Values:
    return {name: np.array(value) if np.ndim(value) else value.item() for name, value in values.items()}
