"""Whether an approximation is good enough for the data at hand."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from ..data.arrays import spread_over
from ..data.data import Data, bring_to_host
from ..data.lineages import as_units
from ..data.schedule import arrange_series
from ..errors import ModelError, check_whole, warn
from ..findings.record import leave_out
from ..methods.comparison import compare_with_particles
from ..methods.method import Method, check_method
from ..methods.particle import Particle
from ..model.binding import bind, check_data, check_values, take_wholes, weigh_windows
from ..model.model import Model
from ..propagation.driver import Cells
from ..randomness import Seed, as_key, branch
from ..tracers import refuse_tracing
from .density.problem import Problem
from .diagnostics.method import check_bias
from .estimates import choose_method, list_parameter_sets
from .fit import Fit, list_estimates
from .optimisation.locate import resume_at
from .optimisation.optimum import assess, polish
from .results.result import Result, require_problem
from .uncertainty.estimate import Estimate
from .uncertainty.information import measure_fisher, smooth_over_kinks
from .uncertainty.replicates import simulate_replicates

# Times the cost that `fit` allows itself.
_EFFORT = 10.0
_WORST_DENSITY_ERROR = 0.15
_WORST_MEAN_ERROR = 0.2


@dataclasses.dataclass(frozen=True)
class ApproximationCheck:
    """True if `adequate`: if the method's estimates and their standard errors can be trusted.

    - `bias`, `spread`: the largest of each over the parameters, in standard errors, as in a result's `checks`.
    - `density_error`: in each reading's log density given the earlier ones, against the particle filter.
    - `mean_error`: in the filtered mean of the worst species, in standard deviations. Both are root mean squares over
      the readings, less the particles' own noise. They decide only where no cell can be simulated.
    - `message`: the verdict in words.
    """

    adequate: bool
    density_error: float
    mean_error: float
    message: str
    bias: float = math.nan
    spread: float = math.nan

    def __bool__(self) -> bool:
        return self.adequate

    def __repr__(self) -> str:
        return self.message


def check_approximation(
    model: Model,
    data: Data,
    params: Any,
    *,
    method: Method | None = None,
    particles: int = 2000,
    cells: int = 10,
    seed: Seed = 0,
) -> ApproximationCheck:
    """Measure the bias of `method` on simulated cells, as `fit` does but at any count, and warn if it is large.

    `params` is a `Fit` or a `Posterior`, whose inferred parameters are judged and whose method is the default. Or it
    holds values, and then all that are shared and not zero are judged, each as if known beforehand to a factor of e.
    The method is also compared with two runs of `particles` particles, on up to `cells` of the cells.
    """
    refuse_tracing("check_approximation", model, data, params)
    method = choose_method(params, method)
    key = as_key(seed)
    filters = [Particle(particles, each) for each in jax.random.split(key)]
    data = as_units(bring_to_host(check_data(data)))
    filled, given = take_wholes(model, list_parameter_sets(params, 1, data)[0])
    constrained, readings = bind(filled, data)
    check_method(method, constrained)
    values = check_values(constrained, given, data)
    schedule = weigh_windows(constrained, data).setup.schedule
    block = Cells(values, schedule, arrange_series(readings, schedule))
    block = block.take(spread_over(len(data), check_whole("cells", cells)))
    estimate = _estimate_at(model, data, params, values, method)
    bias = spread = leave_out("bias", "exact" if estimate else "no_parameter")
    if estimate and not method.is_exact:
        replicates = simulate_replicates(estimate, branch(key, "checks"), _EFFORT)
        bias, spread = check_bias(estimate, replicates, measure_fisher(estimate))
    density_error, mean_error = compare_with_particles(constrained, block, [*filters, method], key)
    is_close = density_error <= _WORST_DENSITY_ERROR and mean_error <= _WORST_MEAN_ERROR
    adequate = is_close if bias.status == "not made" else not (bias.has_failed or spread.has_failed)
    sentences = [f"{type(method).__name__} is {'' if adequate else 'not '}adequate for these data."]
    if adequate and not math.isnan(bias.figure):
        sentences.append(
            f"Its bias is up to {bias.figure:.1f} standard errors, and its real spread {spread.figure:.1f}."
        )
    else:
        sentences.append(spread.message if spread.has_failed and not bias.has_failed else bias.message)
    if not math.isnan(density_error):
        sentences.append(
            f"Against the particle filter, each reading's log density is off by {density_error:.2f}, and the hidden "
            f"species' means by {mean_error:.2f} sd."
        )
    check = ApproximationCheck(adequate, density_error, mean_error, " ".join(sentences), bias.figure, spread.figure)
    if not check:
        warn(check.message)
    return check


def _estimate_at(model: Model, data: Data, params: Any, values: dict[str, Any], method: Method) -> Estimate | None:
    from numpyro.distributions import LogNormal, Normal

    filled, given = take_wholes(model, list_parameter_sets(params, 1, data)[0])
    is_own = isinstance(params, Result) and params.problem.data.cells == data.cells and set(given) <= set(values)
    if is_own:
        problem = require_problem(params)._replace(model=params.problem.wholes.fill_in(model), data=data, method=method)
    else:
        judged = {name: x for name, x in values.items() if name in given and not np.ndim(x) and x != 0}
        priors = {name: LogNormal(np.log(x), 1.0) if x > 0 else Normal(x, -x) for name, x in judged.items()}
        if not priors:
            return None
        problem = Problem.of(filled, data, values | priors, method, True, 0)
    if is_own:  # with the levels and the populations' settings
        values = values | (
            list_estimates(params) if isinstance(params, Fit) else {k: x[0, 0] for k, x in params.draws.items()}
        )
    objective, points = resume_at(problem.make_smooth(), values, not (is_own and isinstance(params, Fit)))
    optimum = polish(objective, points) if is_own else assess(objective, points)
    if not np.isfinite(optimum.losses).any():
        raise ModelError("The likelihood of these data is -inf at these parameter values. Pass those of a fit.")
    return Estimate(problem, smooth_over_kinks(problem.make_smooth(), optimum))
