"""Whether cells differ more than the model allows: a score test for neglected heterogeneity (Chesher 1984)."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ...findings.record import KINDS, Finding, judge
from ..density.groups import strip_level
from ..uncertainty.estimate import Estimate, Series
from ..uncertainty.information import Fisher, follow_shared
from ..uncertainty.replicates import Replicates
from .chance import CHANCE, find_largest, weigh_variance
from .residuals import Residuals, Stack


@np.errstate(all="ignore")
def _sum_by_cell(stack: Stack, is_centred: bool) -> Float[np.ndarray, "... channels cells"]:
    """Standard normal, if the errors are. Centring takes out an error that all cells share, which is no difference."""
    sums, counts = np.nansum([stack, np.isfinite(stack)], axis=-3)
    mean = sums.sum(axis=-1, keepdims=True) / counts.sum(axis=-1, keepdims=True)
    return (sums - is_centred * mean * counts) / np.sqrt(counts)


def _standardise_gradients(
    estimate: Estimate, fisher: Fisher, gradients: Float[np.ndarray, "copies cells names"]
) -> dict[str, Float[np.ndarray, "copies cells"]]:
    """Under the right model, a gradient's variance is the information. The levels of one parameter share an entry."""
    following = follow_shared(estimate)
    members = estimate.members[:, : following.shape[2]]
    counts = np.maximum(members.sum(axis=0), 1)
    gradients = np.einsum("rcn,cns->rcs", gradients, following)
    gradients -= np.nansum(gradients * members, axis=1, keepdims=True) / counts
    information = np.einsum("cns,cns->cs", following, fisher @ following)
    # A likelihood that is not Gaussian holds more than the Fisher information, and its curvature shows how much.
    curvature = np.square(np.linalg.inv(estimate.root.shared[0])).sum(axis=0) * len(members) / estimate.layout.cells
    variances = np.maximum(information, np.maximum(information.sum(axis=0), curvature) / counts)
    standardised = np.where(members, gradients / np.sqrt(variances), 0.0)
    stems = np.array([strip_level(name) for name in estimate.layout.shared])
    return {str(stem): standardised[..., stems == stem].sum(axis=2) for stem in dict.fromkeys(stems)}


def check_cells(
    estimate: Estimate, residuals: Residuals, series: Series, fisher: Fisher | None, replicates: Replicates | None
) -> list[Finding]:
    """By each cell's summed residuals, and by its gradient in each shared parameter. Row 0 is real, the rest null."""
    limit = KINDS["cells_alike"].limit
    cells = estimate.cells.count
    is_centred = estimate.problem.pooled and cells > 1
    offsets = _sum_by_cell(np.concatenate([residuals.real[None], residuals.null]), is_centred)
    rows: dict[Any, np.ndarray] = dict(enumerate(offsets.swapaxes(0, 1)))
    # An approximation's gradients vary more than its information says, by how much only replicates can tell.
    if (
        fisher is not None
        and estimate.layout.shared
        and (estimate.problem.method.is_exact or not residuals.has_own_tails)
    ):
        gradients = [estimate.compute_gradients(series), *(replicates.gradients if replicates else ())]
        rows |= _standardise_gradients(estimate, fisher, np.array(gradients))
    # Errors that are too large throughout a channel make cells look unlike.
    channels = zip(np.moveaxis(residuals.real, 1, 0), np.moveaxis(residuals.null, 2, 0), strict=True)
    excess = max(1, *(weigh_variance(real**2, null**2, False)[0] for real, null in channels))
    tests = {}
    for key, row in rows.items():
        is_gradient = isinstance(key, str)  # that in a variance is a sum of squares, and so is no Gaussian
        kurtosis = is_gradient * 12 * cells / np.isfinite(residuals.real).sum()
        tests[key] = weigh_variance(
            row[0] ** 2 / excess ** (1 + is_gradient), row[1:] ** 2, residuals.has_own_tails, kurtosis
        )
    ratios = {key: np.sqrt(ratio) for key, (ratio, _) in tests.items()}
    failing = [key for key, (_, chance) in tests.items() if ratios[key] > limit and chance < CHANCE / len(tests)]
    # A few cells among many hardly change those ratios.
    sizes = np.nan_to_num(np.abs(offsets[0])) / np.sqrt(excess)
    is_far = sizes > max(KINDS["worst_reading"].limit, 2 * find_largest(offsets[1:]))
    is_far &= sizes > np.sqrt(np.isfinite(residuals.real).sum(axis=0)) / 2
    is_unlike = bool(failing) and cells > 1
    weights = np.nansum([rows[key][0] ** 2 for key in failing] if is_unlike else is_far * sizes**2, axis=0)
    named = [estimate.cell_names[cell] for cell in np.argsort(-weights) if weights[cell] > weights.max() / 3][:3]
    # A noise level comes last, since a cell that differs in anything else has a gradient in it too.
    suspects = [key for key in rows if isinstance(key, str) and ratios[key] > limit]
    suspects.sort(key=lambda name: (name in estimate.equations.list_noise_levels(), -ratios[name]))
    facts: dict[str, Any] = {
        "suspect": estimate.problem.pooled and (suspects[:1] or "a rate or the gain"),
        "others": suspects[1:],
        "can_be_robust": bool(estimate.layout.shared) and cells > 1,
        "is_separate": not estimate.problem.pooled,
    }
    finding = judge("cells_alike", named, max(ratios.values()), parameters=suspects, cells=named, **facts)
    return [finding] if cells > 1 or finding.has_failed else []  # one cell can fail it, but has none to be like
