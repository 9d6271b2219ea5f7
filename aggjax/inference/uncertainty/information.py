"""Each cell's Fisher information, and how its gradient moves the estimates."""

import numpy as np
from jaxtyping import Float

from ..density.problem import Problem
from ..optimisation.curvature import measure_curvature, measure_roughness
from ..optimisation.optimum import PROBE, Optimum, measure_decrement, settle
from .estimate import Estimate

Fisher = Float[np.ndarray, "cells names names"]


@np.errstate(all="ignore")
def measure_fisher(estimate: Estimate) -> Fisher:
    """From the derivatives of each reading's predicted mean and variance (Harvey 1989, section 3.4.6).

    A parameter's levels, or its values in all cells, move in one pass, since each cell meets only its own. These are
    first differences, which a kink hardly disturbs. A likelihood that is not Gaussian holds more information than this.
    """
    layout = estimate.layout
    curvature = estimate.optimum.joint_curvature
    steps = np.fmin(PROBE * curvature.spans, curvature.largest_diagonals() ** -0.5)
    counts = [layout.cells if estimate.problem.pooled and name in layout.local else 1 for name in layout.inferred]
    stem_of = layout.stem_of
    mean, variance = estimate.filtered.conditional_moments

    def measure_change(stem: int) -> list[np.ndarray]:
        offset = np.repeat(steps * (stem_of == stem), counts, axis=1).T.ravel()
        moved_mean, moved_variance = estimate.move(offset).filtered.conditional_moments
        with np.errstate(all="ignore"):  # each thread has its own
            return [(moved_mean - mean) / np.sqrt(variance), np.log(moved_variance / variance) / np.sqrt(2)]

    changes = estimate.target.run_in_parallel(measure_change, range(len(layout.stems)))
    standardised = np.where(np.isfinite(estimate.cells.series) & np.isfinite(changes), changes, 0.0)
    by_stem = np.einsum("iktjc,lktjc->cil", standardised, standardised, optimize=True)
    per_step = estimate.members / np.broadcast_to(steps, (len(estimate.problem.data), len(counts)))[estimate.chosen]
    return by_stem[:, stem_of][:, :, stem_of] * per_step[:, None] * per_step[:, :, None]


def follow_shared(estimate: Estimate) -> Float[np.ndarray, "cells names shared"]:
    """How all of a cell's values change with the shared ones, where its own stay at their conditional mode."""
    layout = estimate.layout
    split = len(layout.shared)
    jacobians = np.tile(np.eye(len(layout.inferred), split), (len(estimate.chosen), 1, 1))
    if split and layout.local:
        jacobians[:, split:] = estimate.root.mode_sensitivity[0, estimate.chosen]
    return jacobians


def measure_influence(estimate: Estimate) -> Float[np.ndarray, "cells names names"]:
    """The map from a cell's gradient to how far one Newton step moves each estimate, in standard errors."""

    def standardise(root: np.ndarray) -> np.ndarray:
        return root @ root.mT / np.linalg.norm(root, axis=-1, keepdims=True)

    root = estimate.root
    split = len(estimate.layout.shared)
    influence = np.zeros((len(estimate.chosen), *[len(estimate.layout.inferred)] * 2))
    if split:
        influence[:, :split] = standardise(root.shared[0]) @ follow_shared(estimate).mT
    if estimate.layout.local:
        own = root.local[0] if estimate.problem.pooled else root.shared
        influence[:, split:, split:] = standardise(own[estimate.chosen])
    return influence


def smooth_over_kinks(problem: Problem, optimum: Optimum) -> Optimum:
    """With the Fisher information and the priors' precision in place of a Hessian that holds only between kinks.

    The loss has kinks wherever a filtered mean meets zero, or a switch meets a reading.
    """
    objective = optimum.objective
    placement = objective.target.cells.placement
    if objective.local or not objective.has_exact_gradient or (placement and placement.hosts > 1):
        return optimum
    is_rough = measure_roughness(objective, optimum.points, optimum.curvature)
    if not is_rough.any():
        return optimum
    estimate = Estimate(problem, optimum, is_whole=not problem.pooled)
    expected = measure_curvature(objective.read(objective.target.cells.series * np.nan), optimum.points).shared
    expected[~np.isfinite(expected)] = 0  # a closure can diverge with no readings
    members = 0 * estimate.chosen if problem.pooled else estimate.chosen
    share = len(estimate.chosen) / estimate.layout.cells if problem.pooled else 1
    np.add.at(expected, members, measure_fisher(estimate) / share)
    hessians = np.where(is_rough[:, None, None], expected, optimum.curvature.shared)
    optimum = optimum._replace(curvature=optimum.curvature._replace(shared=hessians))
    return measure_decrement(objective, settle(optimum, np.flatnonzero(is_rough)), optimum.curvature)
