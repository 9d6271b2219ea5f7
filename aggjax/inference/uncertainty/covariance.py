"""The estimates' covariance, from the curvature or as a sandwich, and on the natural scale."""

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...compiling import brief_jit
from ...model.binding import Params
from ..density.density import TargetDensity
from ..optimisation.curvature import CovarianceRoot
from ..optimisation.marginal import Marginal
from ..optimisation.optimum import PROBE, RESOLVED, Optimum
from .estimate import Estimate
from .information import follow_shared, measure_fisher

# An estimate's error is its row times standard normal variables: first those that all cells share, then its cell's.
CovarianceFactor = dict[str, Float[np.ndarray, "*cells variables"]]


@brief_jit
def _push_to_natural_scale(target: TargetDensity, vector: Array, columns: Array) -> Params:
    rows = jax.vmap(lambda column: jax.jvp(target.constrain, (vector,), (column,))[1], 1, -1)(columns)
    return {name: rows[name] for name in target.layout.inferred}


def factor_covariance(optimum: Optimum, root: CovarianceRoot | None = None) -> CovarianceFactor:
    """By the delta method. Without a `root`, it is that of the inverse curvature."""
    objective = optimum.objective
    root = root or optimum.joint_curvature.invert(RESOLVED)
    _, cells, local, shared = root.mode_sensitivity.shape
    top = np.pad(root.shared, ((0, 0), (0, 0), (0, local)))
    rest = np.concatenate([root.mode_sensitivity @ root.shared[:, None], root.local], axis=3).swapaxes(1, 2)
    columns = np.concatenate([top, rest.reshape(len(top), local * cells, shared + local)], axis=1)
    columns = columns.swapaxes(0, 1).reshape(-1, shared + local)
    return jax.device_get(_push_to_natural_scale(objective.target, objective.vector(optimum.points), columns))


def estimate_sandwich(
    estimate: Estimate, clusters: Int[np.ndarray, " cells"]
) -> tuple[CovarianceRoot, Bool[np.ndarray, " shared"]]:
    """The cluster-robust covariance, and which of the shared values rest on a single cluster and so have none.

    It is the jackknife's, with one scoring step in place of each refit: CR3 of Bell and McCaffrey (2002). No direction
    is given less than its model-based variance, since priors and few clusters can leave a sandwich near zero.
    """
    objective = estimate.optimum.objective
    root = estimate.optimum.joint_curvature.invert(RESOLVED)
    whitening = follow_shared(estimate) @ root.shared[0]
    if isinstance(objective, Marginal):
        gradients = -objective.evaluate_cells(estimate.optimum.points[0])[1] @ root.shared[0]
    else:
        gradients = np.einsum("cn,cns->cs", estimate.compute_gradients(estimate.cells.series), whitening)
    totals = np.zeros((clusters.max() + 1, gradients.shape[1]))
    hat_matrices = np.zeros((*totals.shape, totals.shape[1]))
    np.add.at(totals, clusters, gradients)
    np.add.at(hat_matrices, clusters, whitening.mT @ measure_fisher(estimate) @ whitening)
    leverages, axes = np.linalg.eigh(_scale_to_shares(hat_matrices))
    is_alone = leverages > 1 - PROBE
    shifts = np.einsum("gij,gkj,gk,gj->gi", axes, axes, totals, ~is_alone / np.maximum(1 - leverages, PROBE))
    variances, directions = np.linalg.eigh(len(shifts) * np.atleast_2d(np.cov(shifts.T, ddof=0)))
    rows = root.shared[0] / np.linalg.norm(root.shared[0], axis=1, keepdims=True)
    unchecked_share = np.einsum("gij,gj->i", np.square(rows @ axes), is_alone)
    return root._replace(shared=root.shared @ (directions * np.sqrt(np.maximum(variances, 1)))), unchecked_share > 0.5


def _scale_to_shares(hat_matrices: Float[np.ndarray, "clusters n n"]) -> Float[np.ndarray, "clusters n n"]:
    """Under a wrong model the Fisher information can exceed the curvature, though shares of it must not exceed 1."""
    totals, axes = np.linalg.eigh(hat_matrices.sum(axis=0))
    shrinkage = axes / np.sqrt(np.maximum(totals, 1)) @ axes.T
    return shrinkage @ hat_matrices @ shrinkage
