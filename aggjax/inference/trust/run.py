"""All the checks of an optimum."""

import numpy as np
from jaxtyping import PRNGKeyArray

from ...randomness import branch
from ..density.problem import Problem
from ..optimisation.optimum import Optimum
from .advice import check_bias
from .check import Check
from .estimate import Estimate
from .misfit import check_misfit
from .wall import check_stable_states, check_wall


def check_optimum(problem: Problem, optimum: Optimum, key: PRNGKeyArray) -> list[Check]:
    if not np.isfinite(optimum.losses).any():
        return []
    estimate = Estimate(problem, optimum)
    bias, simulated = check_bias(estimate, branch(key, "checks"))
    return [*bias, *check_misfit(estimate, simulated), check_wall(estimate), *check_stable_states(estimate)]
