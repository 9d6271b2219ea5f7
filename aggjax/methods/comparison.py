"""How far a method's filter is from the particle filter."""

import math

import numpy as np
from jaxtyping import PRNGKeyArray

from ..errors import ModelError
from ..model.equations import Equations
from ..propagation.driver import Cells
from ..workers import run_in_parallel
from .method import Method, Request, check_method

# Two runs of the particle filter that differ by more log units than this have not caught a reading.
_MOST_DISAGREEMENT = 0.5


def compare_with_particles(
    equations: Equations, block: Cells, methods: list[Method], key: PRNGKeyArray
) -> tuple[float, float]:
    """The errors in the density and in the means; NaN if no particle can hit the readings.

    Our method comes last.
    """
    try:
        check_method(methods[0], equations)
    except ModelError:
        return math.nan, math.nan
    first, second, ours = run_in_parallel(lambda each: each.find_paths(equations, block, Request(False), key), methods)
    with np.errstate(all="ignore"):
        judged = ~np.isnan(block.series).all(axis=1) & (np.abs(first.scores - second.scores) < _MOST_DISAGREEMENT)
        # The product of two independent estimates of an error has its square as mean, whatever
        # their noise.
        densities = ((ours.scores - first.scores) * (ours.scores - second.scores))[judged]
        variances = np.diagonal(first.cov + second.cov, axis1=1, axis2=2) / 2
        means = ((ours.mean - first.mean) * (ours.mean - second.mean)).mT[judged]
        floor = 1e-2 if equations.kinetics.is_network else 1e-300  # a count that is read exactly has no spread
        errors = [densities.sum() / judged.sum(), np.max(means.sum(axis=0) / (variances[judged] + floor).sum(axis=0))]
    density_error, mean_error = np.sqrt(np.maximum(errors, 0)).tolist()
    return density_error, mean_error
